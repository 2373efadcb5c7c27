//! Clusters that `walnode restore` founds, and that others then join.

use std::fs;

use serde_json::{Value, json};

use crate::backup::run;
use crate::common::{Sandbox, append, eventually, number, request};
use crate::rig::{Cluster, Port, Server};

/// Requests that show keys, topics, committed offsets and a producer, with the replies that they got.
struct Transcript(Vec<(Value, Value)>);

impl Transcript {
    /// Writes some of everything, and compacts in the middle of that if `compacts`.
    fn record(server: &Server, compacts: bool) -> Self {
        let mut client = server.connect();
        let writes = (0..40).flat_map(|index| {
            [
                append(format!("set k{index}={index}")),
                json!({"type": "send", "key": "t", "msg": index}),
                json!({"type": "commit_offsets", "offsets": {"t": index}}),
            ]
        });
        let mut requests = Vec::new();
        for (sequence, mut write) in writes.enumerate() {
            (write["producer"], write["sequence"]) = (json!("p"), json!(sequence));
            assert_ne!(client.insist(&write)["type"], "error");
            requests.push(write);
            match sequence {
                30 if compacts => _ = client.insist(&request("wal_compact")),
                60 => _ = client.insist(&request("wal_snapshot")),
                _ => {}
            }
        }
        // The writes are repeated, and must get their first replies.
        let first_offset = number(&client.insist(&request("wal_info")), "first_offset");
        let scan = client.insist(&json!({"type": "wal_scan", "offset": first_offset}));
        let offsets = scan["entries"].as_array().unwrap().iter().map(|entry| &entry["offset"]);
        requests.extend(offsets.map(|offset| json!({"type": "wal_read", "offset": offset})));
        requests.extend((0..40).map(|index| json!({"type": "read", "key": format!("k{index}")})));
        requests.push(json!({"type": "poll", "offsets": {"t": 15}}));
        requests.push(json!({"type": "list_committed_offsets", "keys": ["t"]}));
        let with_reply = |request| {
            let reply = client.insist(&request);
            assert_ne!(reply["type"], "error", "{request}: {reply}");
            (request, reply)
        };
        Self(requests.into_iter().map(with_reply).collect())
    }

    fn check(&self, server: &Server) {
        let mut client = server.connect();
        for (request, expected) in &self.0 {
            assert_eq!(client.insist(request), *expected, "{request} at {}", server.address);
        }
    }
}

/// Restores `from` as `n1` at the first of `addresses`, and has a member join at each other one.
fn found_anew(sandbox: &Sandbox, from: &str, addresses: [&str; 3]) -> (String, Vec<Server>) {
    let seed = addresses[0];
    let report = run(sandbox, &format!("restore {from} --data-dir new --cluster n1={seed}"), 0);
    let start = |(address, number): (&str, u32)| {
        let origin = if number == 1 { String::new() } else { format!("--join {seed}") };
        let flags = format!("--data-dir new --name n{number} --listen {address} {origin}");
        Server::start(sandbox, &flags)
    };
    let servers: Vec<_> = addresses.into_iter().zip(1..).map(start).collect();
    let mut client = servers[0].connect();
    eventually("all three vote", || {
        let status = client.ask(request("cluster_status"));
        let members = status["members"].as_array().into_iter().flatten();
        members.filter(|it| it["role"] != "learner" && it["health"] == "healthy").count() == 3
    });
    (report.replace('\n', " "), servers)
}

/// Every member has it all, and the two that joined go on without the one that was restored.
fn check_cluster(servers: &mut [Server], transcript: &Transcript) {
    servers.iter().for_each(|server| transcript.check(server));
    servers[0].kill();
    let write =
        json!({"type": "write", "key": "after", "value": 1, "producer": "p", "sequence": 120});
    assert_eq!(servers[1].connect().insist(&write)["type"], "write_ok");
    servers[0].restart();
    servers[2].restart();
    for server in servers {
        let read = server.connect().insist(&json!({"type": "read", "key": "after"}));
        assert_eq!(read["value"], 1);
    }
}

#[test]
fn a_lone_nodes_backup_becomes_a_cluster_of_three_by_log_or_by_snapshot() {
    for compacts in [false, true] {
        let sandbox = Sandbox::new();
        let lone = Server::start(&sandbox, "");
        let transcript = Transcript::record(&lone, compacts);
        run(&sandbox, &format!("backup copy --server {}", lone.address), 0);
        drop(lone);

        let ports = [(); 3].map(|()| Port::free());
        let addresses = ports.each_ref().map(|port| &*port.address);
        let (report, mut servers) = found_anew(&sandbox, "copy", addresses);
        assert!(!report.contains("Warning"), "{report}");
        let stats = servers[2].connect().ok(request("wal_stats"));
        assert_eq!(number(&stats, "snapshots_installed") > 0, compacts);
        check_cluster(&mut servers, &transcript);
    }
}

#[test]
fn a_cluster_that_lost_two_disks_is_brought_back_from_the_third() {
    let mut old = Cluster::start(3, "");
    let transcript = Transcript::record(&old.servers[2], true);
    let old_identity = old.servers[2].connect().ok(request("wal_stats"))["cluster_id"].take();
    old.servers.iter_mut().for_each(Server::kill);
    for lost in ["n1", "n2"] {
        fs::remove_dir_all(old.sandbox.path("walnode-data").join(lost)).unwrap();
    }

    let addresses = [0, 1, 2].map(|index| &*old.servers[index].address);
    let (report, mut servers) = found_anew(&old.sandbox, "walnode-data", addresses);
    assert!(
        report.contains("are lost") && report.contains("never have been committed"),
        "{report}"
    );
    let identity = servers[1].connect().ok(request("wal_stats"))["cluster_id"].take();
    assert!(identity.is_string() && identity != old_identity);
    check_cluster(&mut servers, &transcript);
}

#[test]
fn a_restored_member_has_nothing_to_do_with_the_cluster_that_it_came_from() {
    let mut old = Cluster::start(3, "");
    let write = |value| json!({"type": "write", "key": "x", "value": value});
    let read = json!({"type": "read", "key": "x"});
    old.servers[0].connect().insist(&write("before"));
    assert_eq!(old.servers[0].connect().insist(&read)["value"], "before");
    old.servers[0].stop();

    // Under the same name and address, so that the old members go on calling it.
    let address = &old.servers[0].address;
    run(&old.sandbox, &format!("restore walnode-data/n1 --data-dir new --cluster n1={address}"), 0);
    let new = Server::start(&old.sandbox, &format!("--data-dir new --listen {address}"));
    old.servers[1].connect().insist(&write("old"));
    new.await_log("refus");
    assert_eq!(new.connect().insist(&read)["value"], "before");
    new.connect().insist(&write("new"));
    assert_eq!(old.servers[2].connect().insist(&read)["value"], "old");
    let status = new.connect().ok(request("cluster_status"));
    assert_eq!(status["members"].as_array().unwrap().len(), 1, "{status}");
}
