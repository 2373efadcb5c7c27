//! `walnode tail`.

use std::thread;
use std::time::Duration;

use serde_json::json;

use super::go_betweens::{Cutter, Puppet};
use super::{parse, run};
use crate::common::{Sandbox, append, number, request};
use crate::rig::{Cluster, Port, STEADY, Server};

#[test]
fn it_prints_what_dump_prints_across_cut_connections() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--sync none");
    let cutter = Cutter::start(&server.address, 0, 1500);
    let mut tail = sandbox.walnode(&format!("tail --to 59 --server {}", cutter.address));
    let (mut writer, mut printed) = (server.connect(), Vec::new());
    for round in 0..20 {
        writer.all_ok([
            append(format!("\u{1b}[2J\u{9b} {round}")),
            json!({"type": "wal_append", "payload_base64": "AP8="}),
            json!({"type": "write", "key": "k", "value": round}),
        ]);
        printed.extend((0..3).map(|_| tail.line().unwrap()));
    }
    assert_eq!(tail.wait().code, Some(0));
    assert!(cutter.connections() > 3);
    assert_eq!(printed, run(&sandbox, "dump walnode-data").stdout);
}

#[test]
fn it_starts_at_the_first_entry_that_is_kept_or_waits_for_the_one_asked_for() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut writer = server.connect();
    writer.all_ok([append("0"), append("1"), request("wal_compact"), append("2")]);
    let tail = |flags| sandbox.walnode(&format!("tail --server {} {flags}", server.address));
    let (mut from_first, mut from_later) = (tail(""), tail("--from 5 --to 5"));
    assert_eq!(from_first.reply(), json!({"offset": 2, "payload": "2"}));

    let exit = tail("--from 1").wait();
    assert_eq!((exit.code, exit.stdout.len()), (Some(1), 0));
    assert!(exit.stderr.contains("offsets 1 to 1 were compacted"), "{exit:?}");

    let exit = tail("--to 1").wait();
    assert!(exit.stdout.is_empty() && exit.stderr.contains("starts at offset 2"), "{exit:?}");

    writer.all_ok(["3", "4", "5", "6"].map(append));
    assert_eq!(from_later.wait().stdout, [r#"{"offset":5,"payload":"5"}"#]);
}

#[test]
fn it_stops_at_a_log_that_was_replaced_by_a_shorter_or_a_longer_one() {
    for (others, why) in [(1, "now ends at 1"), (5, "what was printed for offset 1")] {
        let (sandbox, port) = (Sandbox::new(), Port::free());
        let start =
            |data| Server::start(&sandbox, &format!("--listen {} --data-dir {data}", port.address));
        let server = start("other");
        server.connect().all_ok(vec![append("other"); others]);
        drop(server);
        let server = start("first");
        server.connect().all_ok(["0", "1"].map(append));
        let mut tail = sandbox.walnode(&format!("tail --timeout 2m --server {}", port.address));
        assert!(tail.reply()["offset"] == 0 && tail.reply()["offset"] == 1);
        drop(server);
        let _other = start("other");
        let exit = tail.wait();
        assert!(
            exit.code == Some(1) && exit.stdout.is_empty() && exit.stderr.contains(why),
            "{exit:?}"
        );
    }
}

#[test]
fn it_ends_quietly_when_its_reader_leaves() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    server.connect().ok(append("only"));
    let script = format!("(walnode tail --server {}; echo $? >&2) | head -n 1", server.address);
    let exit = sandbox.shell(&script).finish();
    assert_eq!((exit.stdout.len(), &*exit.stderr), (1, "0\n"));
}

#[test]
fn a_slow_reader_is_not_held_against_a_server_that_has_compacted_the_last_entry() {
    let (sandbox, mut puppet) = (Sandbox::new(), Puppet::start());
    let page = |offset: u64, payload: &str| {
        let entry = json!({"offset": offset, "payload": payload});
        json!({"entries": [entry], "next_offset": offset + 1})
    };
    let command = format!("walnode tail --to 2 --timeout 5s --server {}", puppet.address);
    // The reader starts only once the test has sent a line.
    let mut tail = sandbox.shell(&format!("exec 3<&0; {command} | (read -r line <&3; cat)"));
    assert_eq!(puppet.request()["offset"], 0);
    puppet.answer("wal_scan_ok", page(0, "first"));
    assert_eq!(puppet.request()["offset"], 1);
    puppet.hang_up();
    assert_eq!(puppet.request()["offset"], 1);
    puppet.answer("wal_scan_ok", page(1, &"more than a pipe holds".repeat(100_000)));
    assert_eq!(puppet.request()["offset"], 0);
    puppet.refuse(20, json!({"first_offset": 1}));

    thread::sleep(Duration::from_secs(6));
    tail.send_bytes(b"\n");
    assert_eq!(puppet.request()["offset"], 2);
    // An answer that came at once could beat a deadline that has passed.
    thread::sleep(Duration::from_millis(100));
    puppet.answer("wal_scan_ok", page(2, "last"));
    let exit = tail.finish();
    assert_eq!((exit.stdout.len(), exit.stderr.lines().count()), (3, 1), "{exit:?}");
    assert!(exit.stderr.contains("whether this is still the same log"), "{exit:?}");
}

#[test]
fn it_gets_compacted_entries_from_another_member_for_as_long_as_one_has_them() {
    let cluster = Cluster::start(3, STEADY);
    let mut writer = cluster.sandbox.walnode(&format!("connect --server {}", cluster.addresses()));
    let offset = number(&writer.ok(append("kept")), "offset");
    let first = &cluster.servers[0].address;
    let tail = format!("tail --from {offset} --to {offset} --server {first}");
    for index in 0..3 {
        let exit = run(&cluster.sandbox, &tail);
        assert_eq!(exit.code, Some(0), "{exit:?}");
        assert_eq!(parse(&exit.stdout[0])["payload"], "kept");

        cluster.await_serving(index);
        let compacted = cluster.servers[index].connect().ok(request("wal_compact"));
        assert!(number(&compacted, "snapshot_offset") > offset);
    }
    let exit = run(&cluster.sandbox, &tail);
    assert!(exit.code == Some(1) && exit.stderr.contains("were compacted"), "{exit:?}");
}
