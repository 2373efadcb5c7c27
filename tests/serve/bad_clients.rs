//! Clients that send nonsense, too much or nothing, stop reading, or vanish. None may harm another.

use std::io::Write;

use serde_json::json;

use crate::common::{Sandbox, append, eventually, request};
use crate::rig::{Client, Server};

const MIB: usize = 1 << 20;

fn open_descriptors(server: &Server) -> Option<usize> {
    std::fs::read_dir(format!("/proc/{}/fd", server.pid())).ok().map(Iterator::count)
}

#[test]
fn broken_and_oversized_lines_get_an_error_in_their_place() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--max-entry-bytes 1KiB");
    let mut client = server.connect();
    client.send([append("first")]);
    client.send_bytes(b"set x=1\n\n# a comment\n\xff\xfe\n");
    client.send([append("x".repeat(MIB)), append("x".repeat(2000)), append("last")]);
    client.send_bytes(br#"{"type":"wal_append","payload":"cut sh"#);
    client.close_input();
    let replies = client.remaining_replies();
    let codes: Vec<_> = replies.iter().map(|reply| reply["code"].as_u64()).collect();
    assert_eq!(codes, [None, Some(12), Some(12), Some(12), Some(12), None, Some(11)]);
    assert_eq!(replies[1]["text"], "line 2: not a JSON message: expected value, at column 1");
    assert!(replies[3]["text"].to_string().contains("line 6: the message is over the limit"));
    assert_eq!(server.connect().payloads(0), ["first", "last"]);
}

#[test]
fn strict_ends_only_the_connection_with_the_bad_message() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--strict");
    let mut client = server.connect();
    client.send([append("before"), request("wal_apend"), append("after")]);
    let replies = client.remaining_replies();
    assert!(replies.len() == 2 && replies[1]["code"] == 10, "{replies:?}");
    assert_eq!(server.connect().payloads(0), ["before"]);
}

#[test]
fn a_web_page_cannot_post_requests() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut browser = server.connect();
    let post = format!("POST / HTTP/1.1\r\nHost: localhost\r\n\r\n{}\n", append("forged"));
    browser.send_bytes(post.as_bytes());
    let _ = std::io::copy(&mut browser.stream(), &mut std::io::sink());
    assert_eq!(server.connect().ok(request("wal_info"))["entries"], 0);
}

#[test]
fn a_client_that_vanishes_leaves_nothing_behind() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut client = server.connect();
    client.ok(append("x".repeat(MIB)));
    let scan = json!({"type": "wal_scan", "offset": 0});
    client.ok(scan.clone());
    let before = open_descriptors(&server);
    for _ in 0..20 {
        server.connect().send_bytes(br#"{"type":"wal_append","payload":"half"#);
        server.connect().send([json!({"type": "wal_scan", "offset": 1, "wait_ms": 86_400_000})]);
        server.connect().send(vec![scan.clone(); 100]);
    }
    assert_eq!(server.connect().ok(request("wal_info"))["entries"], 1);
    eventually("their sockets are closed", || open_descriptors(&server) <= before);
}

#[test]
fn a_client_that_reads_late_is_slowed_and_then_gets_everything() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let (mut late, mut other) = (server.connect(), server.connect());
    let value = "v".repeat(64 << 10);
    late.ok(json!({"type": "write", "key": "large", "value": value}));
    let round = |index: usize| [append(index.to_string()), json!({"type": "read", "key": "large"})];
    let sending = late.send_in_background((0..500).flat_map(round));
    (0..20).for_each(|_| drop(other.ok(json!({"type": "write", "key": "other", "value": 1}))));
    for _ in 0..500 {
        assert_eq!(late.reply()["type"], "wal_append_ok");
        assert!(late.reply()["value"] == value);
    }
    sending.join().unwrap();
}

#[test]
fn stalled_readers_take_bounded_memory_and_give_way() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut client = server.connect();
    // A key's value is kept as JSON, so even an unoptimised server is quick to make the replies.
    client.ok(json!({"type": "write", "key": "k", "value": "x".repeat(15 * MIB)}));
    let read = json!({"type": "read", "key": "k"});
    let stall = |_| {
        let mut stalled = server.connect();
        stalled.send(vec![read.clone(); 100]);
        stalled
    };
    let _stalled: Vec<Client> = (0..22).map(stall).collect();
    client.ok(append("small"));
    server.await_log("held memory that others need");
    assert_eq!(client.ok(read)["value"].as_str().unwrap().len(), 15 * MIB);
    // They have asked for 33 GiB.
    assert!(server.process_figure("VmHWM").is_none_or(|kib| kib << 10 < 600 * MIB));
}

#[test]
fn clients_that_stop_mid_line_take_bounded_memory_and_give_way() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let line = format!(r#"{{"type":"echo","echo":"{}"#, "x".repeat(100 * MIB));
    let stalled: Vec<_> = (0..4).map(|_| server.connect()).collect();
    std::thread::scope(|scope| {
        for client in &stalled {
            scope.spawn(|| client.stream().write_all(line.as_bytes()));
        }
        let mut client = server.connect();
        client.ok(append("small"));
        server.await_log("held memory that others need");
        assert_eq!(client.ok(append("x".repeat(MIB)))["offset"], 1);
    });
}
