//! A node's directory: a scratch one, one in use, another node's, and a damaged one.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::{Value, json};

use crate::common::{Node, Sandbox, append, init, request};

fn scratch_node(sandbox: &Sandbox) -> Node {
    let mut node = sandbox.walnode("");
    assert_eq!(node.ok(append("the log is always new"))["offset"], 0);
    node
}

fn read(offset: u64) -> Value {
    json!({"type": "wal_read", "offset": offset})
}

/// Starts a node that must fail to open `data/NAME`, and returns its error.
#[track_caller]
fn refusal(sandbox: &Sandbox, name: &str) -> (Value, String) {
    let mut node = sandbox.node("");
    let reply = node.ask(init(name, &[name]));
    let (exit, text) = (node.wait(), reply["text"].as_str().unwrap());
    assert!(exit.code == Some(1) && exit.stderr.contains(text), "{exit:?}");
    (reply["code"].clone(), text.to_owned())
}

fn contents(sandbox: &Sandbox, directory: &str) -> Vec<(String, Vec<u8>)> {
    let read = |name: String| (name.clone(), fs::read(sandbox.path(directory).join(name)).unwrap());
    sandbox.files(directory, "").into_iter().map(read).collect()
}

#[test]
fn a_scratch_directory_is_private_named_in_one_line_and_removed_at_exit() {
    let endings: [fn(&mut Node); 2] = [|_| {}, |node| node.signal("TERM")];
    for ending in endings {
        let sandbox = Sandbox::new();
        let mut node = scratch_node(&sandbox);
        let [name] = &sandbox.files("tmp", "")[..] else { panic!("not one directory") };
        let metadata = fs::metadata(sandbox.path("tmp").join(name)).unwrap();
        assert_eq!(metadata.permissions().mode() & 0o777, 0o700);
        ending(&mut node);
        let exit = node.finish();
        assert_eq!((exit.code, exit.stderr.lines().count()), (Some(0), 1));
        assert!(exit.stderr.contains(name) && exit.stderr.contains("--data-dir"), "{exit:?}");
        assert_eq!(sandbox.files("tmp", ""), [""; 0]);
    }
}

#[test]
fn a_starting_node_removes_the_scratch_of_a_killed_one_but_not_of_a_live_one() {
    let sandbox = Sandbox::new();
    let mut live = scratch_node(&sandbox);
    let held = sandbox.files("tmp", "");
    scratch_node(&sandbox).kill();
    assert_eq!(sandbox.files("tmp", "").len(), 2);
    scratch_node(&sandbox).finish();
    assert_eq!(sandbox.files("tmp", ""), held);
    assert_eq!(live.ok(read(0))["checksum_valid"], true);
}

#[test]
fn the_sweep_follows_no_link_and_leaves_what_is_not_a_scratch_directory() {
    let sandbox = Sandbox::new();
    for directory in ["precious", "tmp/other"] {
        fs::create_dir_all(sandbox.path(directory).join("data")).unwrap();
        fs::write(sandbox.path(directory).join("HELD"), "").unwrap();
    }
    symlink(sandbox.path("precious"), sandbox.path("tmp/walnode-scratch-link")).unwrap();
    scratch_node(&sandbox).finish();
    assert_eq!(sandbox.files("precious", ""), ["HELD", "data"]);
    assert_eq!(sandbox.files("tmp/other", ""), ["HELD", "data"]);
}

#[test]
fn without_a_temporary_directory_the_error_names_the_remedy() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.shell("TMPDIR=missing walnode");
    let reply = node.ask(append("nowhere to go"));
    assert!(reply["code"] == 13 && reply["text"].to_string().contains("--data-dir"), "{reply}");
    assert_eq!(node.wait().code, Some(1));
}

#[test]
fn a_directory_in_use_is_refused_at_once_until_its_holder_dies() {
    let sandbox = Sandbox::new();
    let mut holder = sandbox.node("");
    holder.ok(append("first"));
    let (code, text) = refusal(&sandbox, "n1");
    assert!(code == 13 && text.contains("data/n1 is in use"), "{text}");
    // Another node of the same data directory is not in its way.
    sandbox.node("").ok(init("n2", &["n2"]));
    assert_eq!(holder.ok(append("second"))["offset"], 1);
    holder.kill();
    assert_eq!(sandbox.node("").ok(append("third"))["offset"], 2);
}

#[test]
fn the_directory_of_another_node_is_refused_and_left_as_it_is() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(append("set owner=n1"));
    node.close();
    fs::rename(sandbox.path("data/n1"), sandbox.path("data/n2")).unwrap();
    let before = contents(&sandbox, "data/n2");
    let (code, text) = refusal(&sandbox, "n2");
    assert!(code == 12 && text.contains(r#""n1""#) && text.contains(r#""n2""#), "{text}");
    assert!(contents(&sandbox, "data/n2") == before);
}

#[test]
fn each_read_checks_its_entry_and_damage_costs_no_other() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.all_ok(["before", "victim", "after"].map(append));
    assert_eq!(node.ok(read(1))["payload"], "victim");
    sandbox.damage("data/n1/00000000.log", "victim");

    let damaged = node.ok(read(1));
    assert_eq!((&damaged["checksum_valid"], damaged.get("payload")), (&json!(false), None));
    assert_eq!(node.ok(read(0))["payload"], "before");
    assert_eq!(node.ok(read(2))["payload"], "after");
    let scanned = node.ask(json!({"type": "wal_scan", "offset": 1}));
    assert!(scanned["text"].to_string().contains("is damaged"), "{scanned}");
    assert!(node.finish().stderr.contains("00000000.log is damaged"));
}

#[test]
fn a_damaged_message_is_never_served_or_skipped() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    let send = |message| json!({"type": "send", "key": "t", "msg": message});
    let poll = |offset| json!({"type": "poll", "offsets": {"t": offset}});
    node.all_ok(["before", "victim", "after"].map(send));
    sandbox.damage("data/n1/00000000.log", "victim");

    assert_eq!(node.ok(poll(0))["msgs"], json!({"t": [[0, "before"]]}));
    let read = json!({"type": "partition_read", "topic": "t", "partition": 0, "offset": 1});
    for reply in [node.ask(poll(1)), node.ask(read)] {
        assert!(reply["code"] == 13 && reply["text"].to_string().contains("is damaged"), "{reply}");
    }
    assert_eq!(node.ok(poll(2))["msgs"], json!({"t": [[2, "after"]]}));
}

#[test]
fn damage_that_recovery_meets_stops_the_start_and_changes_no_file() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.all_ok(["before", "victim"].map(append));
    node.close();
    sandbox.damage("data/n1/00000000.log", "victim");
    let before = contents(&sandbox, "data/n1");
    let (code, text) = refusal(&sandbox, "n1");
    assert!(code == 13 && text.contains("00000000.log") && text.contains("verify"), "{text}");
    assert!(contents(&sandbox, "data/n1") == before);
}

#[test]
fn damage_below_a_snapshot_lets_the_node_start_and_shows_when_read() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("--max-segment-bytes 1");
    node.all_ok([append("set k=victim"), append("after"), request("wal_snapshot")]);
    node.close();
    sandbox.damage("data/n1/00000000.log", "victim");
    let mut node = sandbox.node("");
    assert_eq!(node.ok(json!({"type": "read", "key": "k"}))["value"], "victim");
    assert_eq!(node.ok(read(0))["checksum_valid"], false);
}
