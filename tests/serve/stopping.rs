//! SIGTERM, SIGHUP and `kill -9`.

use serde_json::{Value, json};

use crate::common::{Sandbox, append, request};
use crate::rig::Server;

/// Sends SIGTERM while a client pipelines far more than the server has read. Returns the payloads
/// whose replies arrived.
pub fn stop_under_load(server: &mut Server) -> Vec<String> {
    let payload = |index: usize| format!("{index:0100}");
    let mut client = server.connect();
    let sending = client.send_in_background((0..100_000).map(|index| append(payload(index))));
    let mut replies = vec![client.reply()];
    server.signal("TERM");
    server.await_log("stopping");
    replies.extend(client.remaining_replies());
    sending.join().unwrap();
    assert_eq!(server.wait(), Some(0));
    let failed: Vec<&Value> = replies.iter().filter(|it| it["type"] == "error").take(3).collect();
    assert!(failed.is_empty(), "{failed:?}");
    (0..replies.len()).map(payload).collect()
}

#[test]
fn sigterm_answers_exactly_what_it_stores() {
    let sandbox = Sandbox::new();
    let mut server = Server::start(&sandbox, "");
    let acknowledged = stop_under_load(&mut server);
    server.restart();
    assert!(server.connect().payloads(0) == acknowledged);
}

#[test]
fn sigterm_ends_waits_and_is_not_held_up_by_stuck_clients() {
    let sandbox = Sandbox::new();
    let mut server = Server::start(&sandbox, "");
    let (mut waiter, mut deaf, mut halting) =
        (server.connect(), server.connect(), server.connect());
    let _silent = server.connect();
    deaf.ok(append("x".repeat(1 << 20)));
    deaf.send(vec![json!({"type": "wal_read", "offset": 0}); 1000]);
    deaf.reply();
    halting.send_bytes(br#"{"type":"wal_append","#);
    waiter.send([
        request("wal_info"),
        json!({"type": "wal_scan", "offset": 1, "wait_ms": 86_400_000}),
    ]);
    waiter.reply();
    server.stop();
    assert_eq!(waiter.remaining_replies()[0]["entries"], json!([]));
    assert!(server.log().contains("the client has stalled"));
}

#[test]
fn a_kill_loses_nothing_that_was_acknowledged() {
    let sandbox = Sandbox::new();
    let mut server = Server::start(&sandbox, "");
    let mut client = server.connect();
    let sending = client.send_in_background((0..100_000).map(|index| append(index.to_string())));
    let mut acknowledged = (0..1000).map(|_| client.reply()).count();
    server.kill();
    while let Ok(Some(_)) = client.try_reply() {
        acknowledged += 1;
    }
    sending.join().unwrap();
    server.restart();
    let stored = server.connect().payloads(0);
    assert!(stored.len() >= acknowledged);
    assert!(stored.iter().enumerate().all(|(index, payload)| *payload == index.to_string()));
}

#[test]
fn sighup_ends_nothing_and_each_log_line_has_its_time() {
    let sandbox = Sandbox::new();
    let mut server = Server::start(&sandbox, "");
    server.signal("HUP");
    server.connect().ok(append("x"));
    server.stop();
    for line in server.log().lines() {
        let (time, rest) = line.split_once(' ').unwrap();
        assert!(humantime::parse_rfc3339(time).is_ok() && rest.starts_with("walnode: "), "{line}");
    }
}
