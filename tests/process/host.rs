//! Other people's pipes, limits and signals. None may hang or kill a node that could go on.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use serde_json::json;

use crate::common::{Node, Sandbox, WALNODE, append, number, request};

/// Their warnings fill a pipe and the node's queue, twice over.
const BROKEN_LINES: u64 = 30_000;

/// A node whose stderr is the named pipe `pipe`. It holds both ends, and nobody reads.
fn flooded_node(sandbox: &Sandbox) -> Node {
    let flood = format!("yes oops | head -n {BROKEN_LINES} >flood");
    let script = format!("mkfifo pipe; {flood}; cat flood - | walnode --data-dir data 2<>pipe");
    let mut node = sandbox.shell(&script);
    node.ok(append("after the flood"));
    node
}

#[test]
fn a_stderr_that_nobody_reads_stops_neither_the_node_nor_its_exit() {
    let sandbox = Sandbox::new();
    let mut node = flooded_node(&sandbox);
    let dropped = number(&node.ok(request("wal_stats")), "diagnostics_dropped");
    assert!((1..BROKEN_LINES).contains(&dropped), "{dropped}");
    node.close();
}

#[test]
fn when_stderr_is_read_again_each_line_is_there_in_order_or_counted() {
    let sandbox = Sandbox::new();
    let mut node = flooded_node(&sandbox);
    let dropped = number(&node.ok(request("wal_stats")), "diagnostics_dropped");
    let mut reader = sandbox.shell("exec cat pipe");
    for line_number in 1..=BROKEN_LINES - dropped {
        assert!(reader.line().unwrap().contains(&format!("line {line_number}: ")));
    }
    assert!(reader.line().unwrap().ends_with(&format!("lines dropped here: {dropped}")));
    node.close();
}

#[test]
fn a_stderr_that_is_read_gets_every_line_in_order() {
    let script = format!("yes oops | head -n {BROKEN_LINES} | walnode");
    let exit = Sandbox::new().shell(&script).finish();
    assert_eq!(exit.stderr.lines().count() as u64, BROKEN_LINES + 1);
    for (line_number, line) in (1..=BROKEN_LINES).zip(exit.stderr.lines()) {
        assert!(line.contains(&format!("line {line_number}: ")), "{line}");
    }
}

#[test]
fn non_blocking_streams_are_waited_for() {
    let sandbox = Sandbox::new();
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    theirs.set_nonblocking(true).unwrap();
    let stdout = Stdio::from(OwnedFd::from(theirs.try_clone().unwrap()));
    let stdin = Stdio::from(OwnedFd::from(theirs));
    let arguments = ["--data-dir", "data"];
    let mut child =
        sandbox.command(WALNODE).args(arguments).stdin(stdin).stdout(stdout).spawn().unwrap();
    // Each reply is far more than the socket holds, and the input is empty while it is read.
    let text = "x".repeat(4 << 20);
    let mut replies = BufReader::new(ours.try_clone().unwrap());
    for _ in 0..3 {
        ours.write_all(format!("{}\n", json!({"type": "echo", "echo": text})).as_bytes()).unwrap();
        let mut reply = String::new();
        replies.read_line(&mut reply).unwrap();
        assert!(reply.contains(&text));
    }
    ours.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(replies.read_to_end(&mut Vec::new()).unwrap(), 0);
    assert!(child.wait().unwrap().success());
}

#[test]
fn with_a_standard_stream_closed_nothing_meant_for_it_reaches_the_log() {
    for (closed, entries) in [("<&-", 0), (">&-", 2), ("2>&-", 2), (">&- 2>&-", 2)] {
        let sandbox = Sandbox::new();
        let mut node = sandbox.shell(&format!("exec walnode --data-dir data {closed}"));
        node.send_bytes(format!("{}\noops\n{}\n", append("a"), append("b")).as_bytes());
        assert_eq!(node.finish().code, Some(0), "{closed}");
        let mut node = sandbox.node("");
        assert_eq!(node.scan(0).len(), entries, "{closed}");
        node.close();
    }
}

#[test]
fn a_hangup_does_not_end_a_node_whose_input_is_open() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    for _ in 0..3 {
        node.ok(append("still here"));
        node.signal("HUP");
    }
    assert_eq!(node.scan(0).len(), 3);
    node.close();
}

#[test]
fn a_limit_on_file_size_fails_a_write_and_does_not_kill_the_node() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.shell("ulimit -f 8192; exec walnode --data-dir data");
    node.ok(append("small"));
    let refusal = node.ask(append("x".repeat(9 << 20)));
    assert!(refusal["code"] == 12 && refusal["text"].to_string().contains("ulimit"), "{refusal}");
    // Segments roll below the limit, but a snapshot is one file.
    node.all_ok((0..9).map(|key| append(format!("set {key}={}", "x".repeat(1 << 20)))));
    assert_eq!(node.ask(json!({"type": "wal_snapshot"}))["code"], 13);
    assert_eq!(node.finish().code, Some(0));
    assert_eq!(sandbox.node("").scan(0).len(), 10);
}

#[test]
fn a_process_that_can_start_no_thread_says_so_and_exits_with_1() {
    // No machine has room for stacks of this size.
    let script = "RUST_MIN_STACK=1000000000000000000 walnode --data-dir data";
    let exit = Sandbox::new().shell(script).wait();
    assert!(exit.code == Some(1) && exit.stderr.contains("cannot start a thread"), "{exit:?}");
}
