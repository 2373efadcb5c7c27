//! The wrapper. No test depends on timing: a fault is over at once or lasts an hour, and the test
//! waits for the line that says so.

use std::fs;

use serde_json::json;

use crate::common::{Sandbox, append, eventually, init, request, skip};
use crate::rig::{
    NODE, error, from_client, init_ok, read, scripted_node, spawn, start, wait_for_log,
};

const BRIEFLY: &str = "maelstrom-faults --every 0s --lasting 0s --data-dir data";
const FOR_GOOD: &str = "maelstrom-faults --every 0s --lasting 1h";

#[test]
fn a_killed_node_comes_back_initialized_and_with_its_log() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(append("kept"));
    node.close();

    let mut node = start(&sandbox, &format!("{BRIEFLY} --plan kill-all,pause-all,kill-one {NODE}"));
    wait_for_log(&sandbox, "round 3 kill-one recovered");
    // Had a replayed `init` been answered on stdout, that answer would come first.
    let reply = node.ok(from_client(json!({"type": "wal_read", "offset": 0})));
    assert_eq!(reply["payload"], "kept");
    node.close();
}

#[test]
fn what_a_kill_interrupts_is_indefinite_and_what_comes_after_it_is_definite() {
    let sandbox = Sandbox::new();
    // This node answers `init` only once it has the next line too, so the kill comes after that.
    let script = scripted_node(&sandbox, &[init_ok()]);
    fs::write(sandbox.path("script"), "read -r line\n".to_owned() + &read(&sandbox, "script"))
        .unwrap();
    let mut node = spawn(&sandbox, &format!("{FOR_GOOD} --plan kill-all {script}"));
    node.send([init("n1", &["n1", "n2"]), from_client(append("interrupted"))]);
    assert_eq!(node.reply()["type"], "init_ok");

    let interrupted = node.reply();
    assert_eq!((&interrupted["code"], &interrupted["in_reply_to"]), (&json!(13), &json!(7)));
    node.send([json!({"src": "n2", "dest": "n1", "body": {"type": "raft", "msg_id": 8}})]);
    let refused = node.ask(from_client(append("refused")));
    assert_eq!((&refused["code"], &refused["in_reply_to"]), (&json!(11), &json!(7)));
    node.close();
}

#[test]
fn a_paused_node_is_stopped_and_answers_when_it_goes_on() {
    if !fs::exists("/proc/self/status").unwrap() {
        return skip("there is no /proc");
    }
    let sandbox = Sandbox::new();
    let command = format!("{FOR_GOOD} --plan pause-all sh -c 'echo $$ >pid; exec {NODE}'");
    let mut node = start(&sandbox, &command);
    let status = format!("/proc/{}/status", read(&sandbox, "pid").trim());
    eventually("the node is stopped", || fs::read_to_string(&status).unwrap().contains("stopped"));

    node.send([from_client(append("waits"))]);
    let exit = node.finish();
    assert_eq!(exit.code, Some(0));
    assert!(matches!(&exit.stdout[..], [reply] if reply.contains("wal_append_ok")), "{exit:?}");
}

#[test]
fn a_member_is_struck_only_in_its_turn_or_as_the_leader() {
    let sandbox = Sandbox::new();
    let role = |role| ("faults", json!({"type": "wal_stats_ok", "role": role}));
    let script = scripted_node(&sandbox, &[init_ok(), role("follower"), role("leader")]);
    let plan = "pause-one,pause-one,pause-one,pause-leader,pause-leader";
    let mut node = spawn(&sandbox, &format!("{BRIEFLY} --plan {plan} {script}"));
    node.ok(init("n1", &["n0", "n1", "n2"]));
    wait_for_log(&sandbox, "round 5 pause-leader recovered");
    node.close();

    // A fault that lasts no time is always late.
    let log = read(&sandbox, "log");
    let strikes: Vec<_> = log.lines().filter(|line| line.contains("struck")).collect();
    assert_eq!(
        strikes,
        ["faults: round 2 pause-one struck late", "faults: round 5 pause-leader struck late"]
    );
}

#[test]
fn rounds_count_from_the_clock_that_another_member_started() {
    let sandbox = Sandbox::new();
    let clock = fs::File::create(sandbox.path("clock")).unwrap();
    let ten_minutes = std::time::Duration::from_secs(600);
    clock.set_modified(std::time::SystemTime::now() - ten_minutes).unwrap();

    let flags = "--clock clock --every 10m --lasting 1h --plan kill-all";
    let mut node = start(&sandbox, &format!("maelstrom-faults {flags} {NODE}"));
    wait_for_log(&sandbox, "round 1 kill-all struck\n");
    node.close();
}

#[test]
fn only_the_errors_of_the_named_request_become_indefinite() {
    let sandbox = Sandbox::new();
    let script = scripted_node(&sandbox, &[init_ok(), ("c1", error(7, 11)), ("c1", error(7, 11))]);
    let mut node =
        start(&sandbox, &format!("maelstrom-faults --indefinite commit_offsets {script}"));
    assert_eq!(node.ask(from_client(request("commit_offsets")))["code"], 13);
    assert_eq!(node.ask(from_client(request("poll")))["code"], 11);
    node.close();
}

#[test]
fn a_node_that_ends_by_itself_or_does_not_come_back_fails_the_wrapper() {
    let sandbox = Sandbox::new();
    assert_eq!(spawn(&sandbox, "maelstrom-faults true").wait().code, Some(1));
    assert!(read(&sandbox, "log").contains("the node ended by itself"));

    // In its second life the node is given a file for a directory.
    let second_life = "exec walnode --data-dir log";
    let script = format!("test -e data && {second_life}; exec {NODE}");
    let mut node = start(&sandbox, &format!("{BRIEFLY} --plan kill-all sh -c '{script}'"));
    assert_eq!(node.wait().code, Some(1));
    assert!(read(&sandbox, "log").contains("the node did not start again"));
}

#[test]
fn a_wipe_deletes_nothing_but_the_directory_of_the_node() {
    let sandbox = Sandbox::new();
    fs::create_dir_all(sandbox.path("data/n2")).unwrap();
    let mut node = start(&sandbox, &format!("{BRIEFLY} --plan wipe-all {NODE}"));
    wait_for_log(&sandbox, "round 1 wipe-all recovered");
    node.close();

    let script = scripted_node(&sandbox, &[init_ok()]);
    let mut node = spawn(&sandbox, &format!("{BRIEFLY} --plan wipe-all {script}"));
    node.ok(init(".", &["."]));
    assert_eq!(node.wait().code, Some(1));
    assert!(read(&sandbox, "log").contains("not a plain file name"));
    assert!(sandbox.path("data/n2").exists());
}
