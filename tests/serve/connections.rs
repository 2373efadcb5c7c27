//! What a connection promises to a client that behaves.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use crate::common::{Sandbox, append, init, number, request};
use crate::rig::{Client, Server};

/// Pipelines writes and all kinds of reads. Each must see just the writes before it.
pub fn check_order(client: &mut Client, key: &str) {
    let round = |value: u64| {
        [
            json!({"type": "write", "key": key, "value": value}),
            json!({"type": "read", "key": key}),
            json!({"type": "send", "key": key, "msg": value}),
            json!({"type": "echo", "echo": value}),
            json!({"type": "poll", "offsets": {key: value}}),
        ]
    };
    let replies = client.all_ok((0..40).flat_map(round));
    for (value, replies) in replies.chunks(5).enumerate() {
        assert_eq!(replies[0]["type"], "write_ok");
        assert_eq!(replies[1]["value"], value);
        assert_eq!(replies[2]["offset"], value);
        assert_eq!(replies[3]["echo"], value);
        assert_eq!(replies[4]["msgs"][key], json!([[value, value]]));
    }
}

/// A read on `waiter` is woken by a write on `writer`, and ended by time, a request and a half-close.
pub fn check_waits(mut waiter: Client, mut writer: Client) {
    let poll = |offset: u64, wait_ms: u64| json!({"type": "poll", "offsets": {"news": offset}, "wait_ms": wait_ms});
    let for_ever = 86_400_000;
    waiter.send([json!({"type": "echo", "echo": 1}), poll(0, for_ever)]);
    assert_eq!(waiter.reply()["echo"], 1);
    writer.ok(json!({"type": "send", "key": "other", "msg": "no news"}));
    writer.ok(json!({"type": "send", "key": "news", "msg": "first"}));
    assert_eq!(waiter.reply()["msgs"], json!({"news": [[0, "first"]]}));

    let end = number(&waiter.ok(json!({"type": "wal_scan", "offset": 0})), "next_offset");
    let scan = json!({"type": "wal_scan", "offset": end, "max_entries": 1, "wait_ms": for_ever});
    waiter.send([scan.clone()]);
    writer.all_ok([append("next"), append("beyond the page")]);
    let (waited, read_later) = (waiter.reply(), waiter.ok(scan));
    assert_eq!(waited["entries"][0]["payload"], "next");
    for field in ["entries", "next_offset"] {
        assert_eq!(waited[field], read_later[field]);
    }

    assert_eq!(waiter.ok(poll(1, 20))["msgs"], json!({}));

    waiter.send([poll(1, for_ever)]);
    writer.ok(append("no news"));
    waiter.send([json!({"type": "send", "key": "news", "msg": "second"})]);
    assert_eq!(waiter.reply()["msgs"], json!({}));
    assert_eq!(waiter.reply()["offset"], 1);

    waiter.send([poll(2, for_ever)]);
    waiter.close_input();
    assert_eq!(waiter.remaining_replies()[0]["msgs"], json!({}));
}

#[test]
fn each_request_sees_just_those_before_it_on_its_connection() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    std::thread::scope(|scope| {
        for key in ["a", "b", "c"] {
            let mut client = server.connect();
            scope.spawn(move || check_order(&mut client, key));
        }
    });
}

#[test]
fn a_wait_ends_with_new_entries_time_the_next_request_or_the_end_of_input() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    check_waits(server.connect(), server.connect());
}

#[test]
fn a_half_close_gets_all_its_replies_and_the_last_line_needs_no_end() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut client = server.connect();
    client.send((0..500).map(|index| append(index.to_string())));
    client.send_bytes(br#"{"type":"wal_info"}"#);
    client.close_input();
    let replies = client.remaining_replies();
    assert_eq!(replies.len(), 501);
    assert!((0..500).all(|index| replies[index]["offset"] == index));
    assert_eq!(replies[500]["entries"], 500);
}

#[test]
fn connections_share_syncs() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut clients: Vec<_> = (0..20).map(|_| server.connect()).collect();
    clients.iter_mut().for_each(|client| drop(client.ok(request("wal_info"))));
    let before = number(&clients[0].ok(request("wal_stats")), "syncs");
    // So all of them arrive together, however fast the disk is.
    server.signal("STOP");
    clients.iter_mut().for_each(|client| {
        client.send([append("x"), json!({"type": "read", "key": 0}), append("y")])
    });
    server.signal("CONT");
    clients.iter_mut().for_each(|client| (0..3).for_each(|_| drop(client.reply())));
    let stats = clients[0].ok(request("wal_stats"));
    assert_eq!(stats["appends"], 40);
    assert!(number(&stats, "syncs") - before <= 10, "{stats}");
}

#[test]
fn an_envelope_and_an_init_work_and_a_members_message_does_not() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--name solo");
    let mut client = server.connect();
    let body = json!({"type": "init_ok", "in_reply_to": 1, "msg_id": 0});
    assert_eq!(
        client.ask(init("solo", &["solo"])),
        json!({"src": "solo", "dest": "c0", "body": body})
    );
    assert_eq!(client.ask(init("n2", &["n1", "n2"]))["body"]["code"], 12);
    let raft = json!({"src": "n2", "dest": "solo", "body": {"type": "raft", "rpc": {}}});
    assert_eq!(client.ask(raft)["code"], 10);
    assert_eq!(server.connect().ok(append("\u{7f}"))["msg_id"], 0);
    client.send([json!({"type": "wal_read", "offset": 0})]);
    let mut line = String::new();
    BufReader::new(client.stream()).read_line(&mut line).unwrap();
    assert!(line.contains(r#""payload":"\u007f""#), "{line}");
}

#[test]
fn a_lone_server_is_its_own_leader_and_stdin_knows_no_such_request() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut client = server.connect();
    client.ok(append("x"));
    let status = client.ok(request("cluster_status"));
    assert_eq!((&status["leader"], &status["cluster_id"]), (&json!("n1"), &Value::Null));
    let only = json!({
        "name": "n1", "address": server.address, "role": "leader", "term": 0, "first_offset": 0,
        "next_offset": 1, "applied_offset": 1, "lag": 0, "health": "healthy",
    });
    assert_eq!(status["members"], json!([only]));
    client.ok(json!({"type": "member_lead", "name": "n1"}));
    assert_eq!(client.ask(json!({"type": "member_lead", "name": "n2"}))["code"], 20);
    assert_eq!(client.ask(json!({"type": "member_remove", "name": "n1"}))["code"], 22);
    assert!(client.ask(request("clusterStatus"))["text"].to_string().contains("`cluster_status`"));

    let refusal = sandbox.node("").ask(request("cluster_status"));
    assert!(refusal["code"] == 10 && !refusal["text"].to_string().contains("member_lead"));
}

#[test]
fn a_long_admin_request_holds_up_only_its_own_connection() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut admin = server.connect();
    let strategies = ["always", "batch_10ms", "none"];
    admin.send([json!({"type": "fsync_benchmark", "entries": 100_000, "strategies": strategies})]);
    let scratch = sandbox.path("walnode-data/n1/benchmark.tmp");
    crate::common::eventually("the benchmark runs", || scratch.exists());
    let mut client = server.connect();
    client.ok(append("meanwhile"));
    client.ok(request("wal_info"));
    admin.stream().set_nonblocking(true).unwrap();
    assert!(admin.try_reply().is_err(), "the benchmark is done already");
}

#[test]
fn compaction_goes_on_beside_the_writes_of_others() {
    let sandbox = Sandbox::new();
    let mut server = Server::start(&sandbox, "--max-segment-bytes 16KiB");
    let (mut writer, mut admin) = (server.connect(), server.connect());
    let write = |key: u64| json!({"type": "write", "key": key, "value": key});
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| {
            (0..50).for_each(|it| drop(writer.all_ok((40 * it..40 * it + 40).map(write))))
        });
        while !writing.is_finished() {
            admin.ok(request("wal_compact"));
        }
    });
    server.restart();
    let replies = server.connect().all_ok((0..2000).map(|key| json!({"type": "read", "key": key})));
    assert!(replies.iter().enumerate().all(|(key, reply)| reply["value"] == key));
}

#[test]
fn a_unix_socket_serves_the_log_that_stdin_wrote() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(append("set x=1"));
    node.close();
    let mut server = Server::start(&sandbox, "--data-dir data --listen unix:socket");
    // The socket that a killed server leaves is no obstacle.
    server.restart();
    let mut stream = UnixStream::connect(sandbox.path("socket")).unwrap();
    stream.write_all(b"{\"type\":\"read\",\"key\":\"x\"}\n").unwrap();
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).unwrap();
    assert_eq!(line, "{\"type\":\"read_ok\",\"value\":\"1\",\"msg_id\":0}\n");
    server.stop();
}
