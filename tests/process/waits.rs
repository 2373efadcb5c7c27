//! Reads that wait on a lone node. Each would outlast the test, unless something ends its wait.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::common::{Node, Sandbox, append, request};

fn endless_scan() -> Value {
    json!({"type": "wal_scan", "offset": 0, "wait_ms": u64::MAX})
}

/// A node that has begun to wait, and has given the replies before that.
fn waiting_node(sandbox: &Sandbox) -> Node {
    let mut node = sandbox.node("");
    node.send([json!({"type": "echo", "echo": 1}), endless_scan()]);
    assert_eq!(node.reply()["type"], "echo_ok");
    node
}

#[test]
fn a_read_with_nothing_to_return_takes_its_whole_time_though_broken_input_comes() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(request("wal_info"));
    let started = Instant::now();
    node.send([json!({"type": "poll", "offsets": {"t": 0}, "wait_ms": 200})]);
    node.send_bytes(b"not a request\n");
    assert_eq!(node.reply()["msgs"], json!({}));
    assert!(started.elapsed() >= Duration::from_millis(200));
}

#[test]
fn the_next_request_ends_a_wait_and_is_not_seen_by_it() {
    let sandbox = Sandbox::new();
    let mut node = waiting_node(&sandbox);
    // This one finds the node idle but for the wait, and the two below come together.
    node.send([endless_scan()]);
    assert_eq!(node.reply()["entries"], json!([]));
    node.send([endless_scan(), append("a")]);
    assert_eq!(node.reply()["entries"], json!([]));
    assert_eq!(node.reply()["entries"], json!([]));
    assert_eq!(node.reply()["offset"], 0);
    node.close();
}

#[test]
fn the_end_of_input_and_a_signal_each_end_a_wait_with_an_answer() {
    let sandbox = Sandbox::new();
    let ended = waiting_node(&sandbox).finish();
    let mut node = waiting_node(&sandbox);
    node.signal("TERM");
    for exit in [ended, node.wait()] {
        assert_eq!(exit.code, Some(0));
        assert_eq!(
            exit.stdout,
            [r#"{"type":"wal_scan_ok","entries":[],"next_offset":0,"msg_id":1}"#]
        );
    }
}
