//! `walnode backup`, from servers that go on working or fail half-way.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc;
use std::thread;

use serde_json::{Value, json};

use crate::common::{PATIENCE, Sandbox, append, eventually, request};
use crate::rig::{Cluster, Port, Server};

/// Runs a command that must exit with `code`, and gives all that it printed.
#[track_caller]
pub fn run(sandbox: &Sandbox, arguments: &str, code: i32) -> String {
    let exit = sandbox.walnode(arguments).finish();
    assert_eq!(exit.code, Some(code), "walnode {arguments}: {exit:?}");
    exit.stdout.join("\n") + &exit.stderr
}

/// Entries that take several parts of a backup.
fn bulk() -> impl Iterator<Item = Value> {
    (0..30).map(|index| append(format!("set k{index}={}", "v".repeat(100_000))))
}

/// Passes the connections to `unix:relay` on to `server`. Before each request for a part of a backup
/// it calls `meddle`, with the part's number and the client's connection.
fn relay(
    sandbox: &Sandbox,
    server: &Server,
    mut meddle: impl FnMut(u64, &UnixStream) + Send + 'static,
) {
    let listener = UnixListener::bind(sandbox.path("relay")).unwrap();
    let mut upstream = server.connect();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            for line in BufReader::new(&client).lines().map_while(Result::ok) {
                let request: Value = line.parse().unwrap();
                if let Some(part) = request["part"].as_u64() {
                    meddle(part, &client);
                }
                let _ = (&client).write_all(format!("{}\n", upstream.ask(request)).as_bytes());
            }
        }
    });
}

#[test]
fn a_backup_is_a_directory_that_the_tools_take_and_no_server_starts_on() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut client = server.connect();
    client.all_ok(bulk().chain([append("x".repeat(3 << 20))]));
    client.ok(json!({"type": "wal_compact", "snapshot_at_offset": 10}));
    client.ok(request("wal_snapshot"));
    client.ok(append("set last=1"));

    let report = run(&sandbox, &format!("backup copy/n1 --server {}", server.address), 0);
    assert!(report.contains("22 entries, offsets 10 to 31"), "{report}");
    run(&sandbox, "verify copy", 0);
    assert!(run(&sandbox, "inspect copy", 0).contains("a backup"));
    for dump in ["dump", "dump --state"] {
        let [copy, original] =
            ["copy", "walnode-data"].map(|it| run(&sandbox, &format!("{dump} {it}"), 0));
        assert!(copy == original, "{dump} differs");
    }
    let port = Port::free();
    for flags in ["copy", &format!("copy --cluster n1={}", port.address), "copy/n1"] {
        let refusal =
            run(&sandbox, &format!("serve --listen {} --data-dir {flags}", port.address), 1);
        assert!(refusal.contains("`walnode restore"), "{refusal}");
    }
    for occupied in ["copy/n1", "walnode-data", "walnode-data/n1"] {
        let refusal = run(&sandbox, &format!("backup {occupied} --server {}", server.address), 1);
        assert!(refusal.contains("is not empty"), "{refusal}");
    }
}

#[test]
fn a_followers_backup_holds_all_that_was_acknowledged_while_retention_and_writes_go_on() {
    let cluster = Cluster::start(3, "--retain-entries 50 --max-segment-bytes 16KiB");
    let leader = cluster.leader(0);
    let follower = &cluster.servers[(leader + 1) % 3];
    let (acknowledged, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    let write = || {
        let mut client = cluster.servers[leader].connect();
        // The bound ends the writes if the test fails, and keeps the state small on a slow machine.
        for key in (0..2000).take_while(|_| !is_done.load(Ordering::SeqCst)) {
            let write = json!({"type": "write", "key": key, "value": "v".repeat(1000)});
            eventually("a write is stored", || client.ask(write.clone())["type"] == "write_ok");
            acknowledged.store(key + 1, Ordering::SeqCst);
        }
    };
    thread::scope(|scope| {
        scope.spawn(write);
        let mut client = follower.connect();
        eventually("retention cuts", || {
            client.ask(request("wal_info"))["first_offset"].as_u64() > Some(0)
        });
        for name in ["first", "second", "third"] {
            let count = acknowledged.load(Ordering::SeqCst);
            run(&cluster.sandbox, &format!("backup {name} --server {}", follower.address), 0);
            let state = run(&cluster.sandbox, &format!("dump --state {name}"), 0);
            let key = |line: &str| line.parse::<Value>().unwrap()["key"].as_u64().unwrap();
            let mut keys: Vec<_> = state.lines().map(key).collect();
            keys.sort_unstable();
            assert!(keys.len() as u64 >= count && keys.iter().copied().eq(0..keys.len() as u64));
        }
        is_done.store(true, Ordering::SeqCst);
    });
}

#[test]
fn a_backup_that_is_killed_passes_for_none_and_can_be_run_again() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    server.connect().all_ok(bulk());
    let (sender, stopped) = mpsc::channel();
    relay(&sandbox, &server, move |part, _| {
        if part == 1 {
            sender.send(()).unwrap();
            thread::sleep(PATIENCE);
        }
    });
    let mut backup = sandbox.walnode("backup copy --server unix:relay --timeout 10m");
    stopped.recv_timeout(PATIENCE).unwrap();
    backup.kill();
    for tool in ["verify copy", "dump copy", "repair --apply copy", "restore copy --data-dir new"] {
        assert!(run(&sandbox, tool, 1).contains("has not finished"), "{tool}");
    }
    let report = run(&sandbox, &format!("backup copy --server {}", server.address), 0);
    assert!(report.contains("30 entries"), "{report}");
}

#[test]
fn a_backup_starts_over_if_its_server_is_lost_half_way() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    server.connect().all_ok(bulk());
    let mut has_failed = false;
    relay(&sandbox, &server, move |part, client| {
        if part == 1 && !std::mem::replace(&mut has_failed, true) {
            client.shutdown(Shutdown::Both).unwrap();
        }
    });
    assert!(run(&sandbox, "backup copy --server unix:relay", 0).contains("starting over"));
    assert!(run(&sandbox, "dump copy", 0) == run(&sandbox, "dump walnode-data", 0));
}

#[test]
fn a_broken_pipe_to_the_server_is_not_taken_for_a_reader_that_has_left() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    server.connect().all_ok(bulk());
    // The next request then fails with EPIPE, as long as the connection is open.
    let mut deaf = Vec::new();
    relay(&sandbox, &server, move |_, client| {
        client.shutdown(Shutdown::Read).unwrap();
        deaf.push(client.try_clone().unwrap());
    });
    let failure = run(&sandbox, "backup copy --server unix:relay", 1);
    assert!(failure.contains("the backup into copy failed"), "{failure}");
}

#[test]
fn damage_on_the_server_fails_the_backup() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--scrub-rate 0");
    server.connect().all_ok(bulk());
    sandbox.damage("walnode-data/n1/00000000.log", "set k20=");
    let failure = run(&sandbox, &format!("backup copy --server {}", server.address), 1);
    assert!(failure.contains("damaged") && failure.contains("offset 20"), "{failure}");
    run(&sandbox, "verify copy", 1);
}

#[test]
fn with_tls_a_backup_takes_an_admin() {
    let sandbox = Sandbox::new();
    run(&sandbox, "certs certs --member n1=127.0.0.1 --admin ann --client app", 0);
    let tls =
        |it| format!("--tls-ca certs/ca.pem --tls-cert certs/{it}.pem --tls-key certs/{it}.key");
    let server = Server::start(&sandbox, &tls("n1"));
    let backup = |name| format!("backup copy --server {} {}", server.address, tls(name));
    assert!(run(&sandbox, &backup("app"), 1).contains("admin"));
    assert!(!fs::exists(sandbox.path("copy")).unwrap());
    assert!(run(&sandbox, &backup("ann"), 0).contains("no entries"));
}

#[test]
fn parts_are_given_in_order_and_only_of_a_backup_that_was_begun() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut client = server.connect();
    let read =
        |backup: &Value, part| json!({"type": "backup_read", "backup": backup, "part": part});
    assert_eq!(client.ask(request("backup_read"))["code"], 12);
    assert_eq!(client.ask(read(&json!(u64::MAX), 0))["code"], 20);
    let backup = client.ok(request("backup_begin"))["backup"].take();
    assert_eq!(client.ask(read(&backup, 1))["code"], 22);
    assert_eq!(client.ok(read(&backup, 0))["last"], true);
    assert_eq!(client.ask(read(&backup, 1))["code"], 20);
}

#[test]
fn a_destination_that_is_not_empty_is_refused_before_the_server_is_asked() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    fs::create_dir(sandbox.path("full")).unwrap();
    // A note of this name is not the marker of an interrupted backup.
    for name in ["INCOMPLETE", "20261224.log"] {
        fs::write(sandbox.path("full").join(name), "precious").unwrap();
    }
    for _ in 0..8 {
        let refusal = run(&sandbox, &format!("backup full --server {}", server.address), 1);
        assert!(refusal.contains("is not empty"), "{refusal}");
    }
    let mut client = server.connect();
    (0..8).for_each(|_| _ = client.ok(request("backup_begin")));
    assert_eq!(sandbox.files("full", ""), ["20261224.log", "INCOMPLETE"]);
}

#[test]
fn a_backup_names_its_member_and_one_that_holds_more() {
    let cluster = Cluster::start(3, "");
    let mut client = cluster.servers[0].connect();
    client.insist(&append("a"));
    client.insist(&request("wal_compact"));
    let backup = |index: usize| {
        let address = &cluster.servers[index].address;
        let report = run(&cluster.sandbox, &format!("backup copy{index} --server {address}"), 0);
        assert!(report.contains(&format!("copied from n{} at {address}", index + 1)), "{report}");
        report
    };
    assert!(!backup(1).contains("holds more"));
    cluster.servers[1].await_log("has ended: its last part is given out");
    // A member that is slow to answer is left out of the comparison.
    eventually("the backup warns", || {
        let _ = fs::remove_dir_all(cluster.sandbox.path("copy0"));
        backup(0).contains("holds more: its entries start at offset 0")
    });
}

#[test]
fn a_backup_logs_its_caller_and_holds_no_slot_once_that_has_left() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    for _ in 0..8 {
        let mut client = server.connect();
        let backup = client.ok(request("backup_begin"))["backup"].take();
        let address = client.stream().local_addr().unwrap().ip();
        server.await_log(&format!("backup {backup} has begun, for {address}"));
    }
    run(&sandbox, &format!("backup copy --server {}", server.address), 0);
    server.await_log("whose client has disconnected");
}
