//! Servers as members of a cluster.

mod dialling;
mod members;

use serde_json::{Value, json};

use crate::common::{Sandbox, append, eventually, number, request};
use crate::connections::{check_order, check_waits};
use crate::rig::{Cluster, Port, STEADY, Server};
use crate::stopping::stop_under_load;

fn member(status: &Value, name: &str) -> Value {
    let mut members = status["members"].as_array().into_iter().flatten();
    members.find(|member| member["name"] == name).cloned().unwrap_or_default()
}

#[test]
fn a_connection_keeps_its_promises_on_every_member() {
    let cluster = Cluster::start(3, STEADY);
    let leader = cluster.leader(0);
    let [first, second] = [1, 2].map(|step| &cluster.servers[(leader + step) % 3]);
    std::thread::scope(|scope| {
        for server in &cluster.servers {
            scope.spawn(|| check_order(&mut server.connect(), &server.address));
        }
    });
    check_waits(first.connect(), second.connect());

    let mut client = first.connect();
    for _ in 0..20 {
        let replies = client.all_ok([append("x"), request("wal_info")]);
        assert_eq!(number(&replies[1], "next_offset"), number(&replies[0], "offset") + 1);
    }
    let replies = client.all_ok([append("last"), request("wal_compact")]);
    assert_eq!(number(&replies[1], "snapshot_offset"), number(&replies[0], "offset") + 1);
}

#[test]
fn pipelined_writes_enter_the_log_in_order_through_any_member() {
    let cluster = Cluster::start(3, STEADY);
    let payloads = |from: usize| (0..10_000).map(move |index| format!("{from} {index}"));
    std::thread::scope(|scope| {
        for (from, server) in cluster.servers.iter().enumerate() {
            scope.spawn(move || server.connect().all_ok(payloads(from).map(append)));
        }
    });
    let stored = cluster.servers[1].connect().payloads(0);
    for from in 0..3 {
        let own = stored.iter().filter(|payload| payload.starts_with(&from.to_string()));
        assert!(own.cloned().eq(payloads(from)), "the writes through member {from}");
    }
}

#[test]
fn a_leader_that_gets_sigterm_transfers_leadership_and_answers_what_it_took() {
    let mut cluster = Cluster::start(3, STEADY);
    let leader = cluster.leader(0);
    let acknowledged = stop_under_load(&mut cluster.servers[leader]);
    let other = (leader + 1) % 3;
    assert!(cluster.servers[other].connect().payloads(0) == acknowledged);
    assert_ne!(cluster.leader(other), leader);
}

#[test]
fn killed_members_come_back_without_their_flags_and_at_another_address() {
    let mut cluster = Cluster::start(3, "");
    eventually("a write is taken", || {
        let write =
            json!({"type": "wal_append", "payload": "kept", "producer": "p", "sequence": 0});
        cluster.servers[0].connect().ask(write)["type"] != "error"
    });
    // Until then a founder does not know the others' addresses from its log.
    cluster.await_serving(2);
    cluster.servers.iter_mut().for_each(Server::kill);
    cluster.servers[..2].iter_mut().for_each(Server::restart);
    cluster.servers[2] = Server::start(&cluster.sandbox, "--name n3");
    cluster.await_serving(2);
    let mut client = cluster.servers[0].connect();
    eventually("the others know its new address", || {
        let n3 = member(&client.ask(request("cluster_status")), "n3");
        n3["address"] == *cluster.servers[2].address && n3["health"] == "healthy"
    });
    assert_eq!(cluster.servers[2].connect().payloads(0), ["kept"]);
}

#[test]
fn a_joiner_takes_over_and_the_removed_founder_says_so_and_exits() {
    // A sole founder first listens for longer than its election timeout.
    let flags = "--election-timeout 3s";
    let mut cluster = Cluster::start(1, flags);
    cluster.servers[0].connect().ok(append("from the founder"));
    let joiner = cluster.join("n2", 0, flags);
    let mut admin = cluster.servers[joiner].connect();
    eventually("the joiner votes", || {
        let n2 = member(&admin.ask(request("cluster_status")), "n2");
        n2["role"] == "follower" && n2["health"] == "healthy"
    });
    assert_eq!(admin.ask(json!({"type": "member_lead", "name": "n9"}))["code"], 20);
    admin.ok(json!({"type": "member_lead", "name": "n2"}));
    assert_eq!(cluster.leader(joiner), joiner);
    admin.ok(json!({"type": "member_remove", "name": "n1"}));
    assert_eq!(cluster.servers[0].wait(), Some(3));
    assert!(cluster.servers[0].log().contains("removed"));
    let returned = cluster.sandbox.walnode("serve --listen 127.0.0.1:0").finish();
    assert!(returned.code == Some(3) && returned.stderr.contains("removed"), "{returned:?}");
    let inspected = cluster.sandbox.walnode("inspect --json walnode-data/n2").reply();
    assert_eq!((&inspected["node"], &inspected["members"]), (&json!("n2"), &json!([])));
    admin.ok(append("from the joiner"));
    assert_eq!(admin.payloads(0), ["from the founder", "from the joiner"]);
}

#[test]
fn a_member_without_a_leader_answers_and_stops() {
    let sandbox = Sandbox::new();
    let (own, absent) = (Port::free(), Port::free());
    let list = format!("n1={},n2={}", own.address, absent.address);
    let flags = format!("--listen {} --cluster {list} --election-timeout 100ms", own.address);
    let mut server = Server::start(&sandbox, &flags);
    let mut client = server.connect();
    assert_eq!(client.ask(append("x"))["code"], 11);
    assert_eq!(client.ask(json!({"type": "read", "key": "x"}))["code"], 11);
    assert_eq!(client.ok(request("cluster_status"))["leader"], Value::Null);
    assert_eq!(client.ok(request("wal_stats"))["role"], "joining");
    let status = sandbox.walnode(&format!("status --server {}", server.address)).finish();
    assert!(status.code == Some(1) && status.stderr.contains("every listed member"), "{status:?}");
    server.stop();
}

#[test]
fn wiped_founders_that_are_a_majority_found_no_second_cluster() {
    let mut cluster = Cluster::start(3, "");
    let identity = |server: &Server| server.connect().ok(request("wal_stats"))["cluster_id"].take();
    eventually("n3 knows its cluster", || identity(&cluster.servers[2]).is_string());
    cluster.servers.iter_mut().for_each(Server::kill);
    for (index, name) in ["n1", "n2"].into_iter().enumerate() {
        std::fs::remove_dir_all(cluster.sandbox.path("walnode-data").join(name)).unwrap();
        cluster.servers[index].restart();
    }
    // Each refusal takes most of an election timeout.
    for server in [0, 1, 0, 1].map(|index| &cluster.servers[index]) {
        assert_eq!(server.connect().ask(append("astray"))["code"], 11);
        assert_eq!(identity(server), Value::Null);
    }
}

#[test]
fn members_reach_each_other_by_host_name_and_by_unix_socket() {
    let (sandbox, port) = (Sandbox::new(), Port::free());
    let named = port.address.replace("127.0.0.1", "localhost");
    let list = format!("--cluster n1={named},n2=unix:socket {STEADY}");
    let first = Server::start(&sandbox, &format!("--listen {named} {list}"));
    let _second = Server::start(&sandbox, &format!("--name n2 --listen unix:socket {list}"));
    let mut client = sandbox.walnode("connect --timeout 2m --server unix:socket");
    client.ok(append("x"));
    assert_eq!(first.connect().payloads(0), ["x"]);
}

#[test]
fn a_lone_server_tells_a_joiner_that_it_is_no_member() {
    let sandbox = Sandbox::new();
    let lone = Server::start(&sandbox, "");
    let joiner = Server::start(&sandbox, &format!("--name n2 --join {}", lone.address));
    joiner.await_log("this server is a lone node");
    lone.await_log("dials this lone node");
}

#[test]
fn a_member_that_meets_damage_heals_and_keeps_its_connections() {
    let cluster = Cluster::start(3, &format!("{STEADY} --scrub-rate 0"));
    let index = (cluster.leader(0) + 1) % 3;
    let (mut client, mut waiter) =
        (cluster.servers[index].connect(), cluster.servers[index].connect());
    let offset = number(&client.ok(append("precious")), "offset");
    // A later write in the same block would repair the file.
    client.ok(append("x".repeat(1 << 16)));
    let read = json!({"type": "wal_read", "offset": offset});
    client.ok(read.clone());
    waiter.send([json!({"type": "poll", "offsets": {"k": 0}, "wait_ms": 86_400_000})]);
    cluster.sandbox.damage(&format!("walnode-data/n{}/00000000.log", index + 1), "precious");
    eventually("the damage is met", || client.ask(read.clone())["checksum_valid"] != true);
    eventually("it is healed", || client.ask(read.clone())["payload"] == "precious");
    waiter.send([request("wal_stats")]);
    waiter.reply();
    assert_eq!(waiter.reply()["damage_healed"], 1);
}
