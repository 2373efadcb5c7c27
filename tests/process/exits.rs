//! The ways in which a node ends, and the status that each gives.

use std::io::Write;
use std::process::Stdio;

use crate::common::{Sandbox, WALNODE, append, eventually, number, request};

#[test]
fn at_the_end_of_input_all_that_was_sent_is_answered_and_kept() {
    for mode in ["always", "batch_10ms", "none"] {
        let sandbox = Sandbox::new();
        let mut node = sandbox.node(&format!("--sync {mode}"));
        node.send((0..5000).map(|index| append(index.to_string())));
        let exit = node.finish();
        assert_eq!((exit.code, exit.stdout.len(), &*exit.stderr), (Some(0), 5000, ""));
        assert_eq!(sandbox.node("").ok(request("wal_info"))["entries"], 5000);
    }
}

#[test]
fn a_signal_ends_a_busy_node_cleanly_with_each_stored_entry_answered() {
    for signal in ["INT", "TERM"] {
        let sandbox = Sandbox::new();
        let mut node = sandbox.node("");
        node.ok(append("started"));
        node.send((0..5000).map(|index| append(index.to_string())));
        node.signal(signal);
        let exit = node.wait();
        assert_eq!((exit.code, &*exit.stderr), (Some(0), ""), "{signal}");
        assert!(exit.stdout.iter().all(|line| line.contains("wal_append_ok")));
        let mut node = sandbox.node("");
        assert_eq!(node.ok(request("wal_info"))["entries"], 1 + exit.stdout.len());
        node.close();
    }
}

#[test]
fn a_signal_ends_a_node_that_is_waiting_for_init() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    assert_eq!(node.ask(request("unknown"))["code"], 10);
    node.signal("TERM");
    assert_eq!(node.wait().code, Some(0));
}

#[test]
fn a_closed_stdout_ends_the_node_quietly_though_its_input_is_open() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command(WALNODE);
    command.args(["--data-dir", "data"]);
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    child.stdout = None;
    // More than one, since a process that another test is starting may hold the pipe for a moment.
    eventually("the node ends", || {
        let _ = writeln!(child.stdin.as_mut().unwrap(), "{}", append("unheard"));
        child.try_wait().unwrap().is_some()
    });
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]));
    let mut node = sandbox.node("");
    assert!(number(&node.ok(request("wal_info")), "entries") > 0);
    node.close();
}

#[test]
fn input_that_cannot_be_read_is_exit_1() {
    let exit = Sandbox::new().shell("walnode <tmp").finish();
    assert!(exit.code == Some(1) && exit.stderr.contains("cannot read stdin"), "{exit:?}");
}

#[test]
fn bad_usage_is_exit_2_and_names_the_flag() {
    for arguments in [
        "--no-such-flag",
        "--data-dir",
        "--sync sometimes",
        "--max-segment-bytes 0",
        "--max-segment-bytes lots",
        "--max-entry-bytes 101MiB",
        "--snapshot-every-entries 0",
        "--snapshot-interval 30",
        "--keep-snapshots 0",
        "--retain-entries=-1",
    ] {
        let exit = Sandbox::new().walnode(arguments).finish();
        let flag = arguments.split([' ', '=']).next().unwrap();
        assert!(exit.code == Some(2) && exit.stderr.contains(flag), "{arguments}: {exit:?}");
        assert!(exit.stdout.is_empty());
    }
}

#[test]
fn sizes_and_times_take_units() {
    let sandbox = Sandbox::new();
    let mut node =
        sandbox.node("--max-entry-bytes 1KiB --snapshot-interval 30s --retain-bytes 1GB");
    node.ok(append("x".repeat(1024)));
    assert_eq!(node.ask(append("x".repeat(1025)))["code"], 12);
}
