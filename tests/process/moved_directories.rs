//! A path can come to mean something else while a log is open. The log keeps to its own directory.

use std::fs;

use serde_json::{Value, json};
use walnode::{Error, Log, Offset, Options};

use crate::common::{Node, Sandbox, append, eventually, request};
use crate::isolation::in_own_process;

fn contents(log: &Log) -> Vec<String> {
    let text = |entry: walnode::Result<(_, Vec<u8>)>| String::from_utf8(entry.unwrap().1).unwrap();
    log.entries(log.first_offset()).map(text).collect()
}

fn payloads(node: &mut Node, from: u64) -> Vec<Value> {
    node.scan(from).into_iter().map(|mut entry| entry["payload"].take()).collect()
}

#[test]
fn a_change_of_working_directory_touches_no_other_log() {
    in_own_process(|sandbox| {
        let open = |path: &str| Log::open(path, Options::default().max_segment_bytes(1)).unwrap();
        std::env::set_current_dir(sandbox.path("")).unwrap();
        let (ours, theirs) = (open("wal"), open("elsewhere/wal"));
        for number in 0..3 {
            ours.append(format!("ours {number}")).unwrap();
            theirs.append(format!("theirs {number}")).unwrap();
        }
        theirs.close().unwrap();

        std::env::set_current_dir("elsewhere").unwrap();
        assert_eq!(ours.read(Offset(0)).unwrap(), b"ours 0");
        ours.truncate_before(Offset(2)).unwrap();
        ours.append("ours 3").and_then(|_| ours.close()).unwrap();
        assert_eq!(contents(&open("../wal")), ["ours 2", "ours 3"]);
        assert_eq!(contents(&open("wal")), ["theirs 0", "theirs 1", "theirs 2"]);
    });
}

#[test]
fn a_node_whose_directory_is_moved_goes_on_there_and_leaves_its_successor_alone() {
    let sandbox = Sandbox::new();
    let mut first = sandbox.node("");
    first.all_ok(["set a=1", "first"].map(append));
    fs::rename(sandbox.path("data"), sandbox.path("moved")).unwrap();
    let mut second = sandbox.node("");
    second.ok(append("second"));

    first.ok(request("wal_compact"));
    first.ok(json!({"type": "fsync_benchmark", "entries": 1, "strategies": ["none"]}));
    first.ok(append("later"));
    first.close();
    second.close();
    assert_eq!(payloads(&mut sandbox.node(""), 0), ["second"]);
    let mut first = sandbox.walnode("--data-dir moved");
    assert_eq!(payloads(&mut first, 2), ["later"]);
    assert_eq!(first.ok(json!({"type": "read", "key": "a"}))["value"], "1");
}

#[test]
fn deleting_the_lock_file_lets_no_second_writer_in() {
    let sandbox = Sandbox::new();
    let mut holder = sandbox.node("");
    holder.ok(append("first"));
    fs::remove_file(sandbox.path("data/n1/LOCK")).unwrap();
    let refusal = sandbox.node("").ask(append("intruder"));
    assert!(refusal["text"].to_string().contains("is in use"), "{refusal}");
    let repair = sandbox.walnode("repair --apply data").finish();
    assert!(repair.code == Some(1) && repair.stderr.contains("is in use"), "{repair:?}");
    assert_eq!(holder.ok(append("second"))["offset"], 1);
}

#[test]
fn a_node_whose_newest_segment_is_taken_away_refuses_writes_and_exits_with_1() {
    for deed in [
        "rm -r data",
        "rm data/n1/00000000.log",
        "mv data/n1/00000000.log data/n1/00000000.log.1",
        "cp data/n1/00000000.log copy && mv copy data/n1/00000000.log",
    ] {
        for flags in ["", "--sync none"] {
            let sandbox = Sandbox::new();
            let mut node = sandbox.node(flags);
            node.ok(append("before"));
            assert_eq!(sandbox.shell(deed).finish().code, Some(0));
            eventually("writes are refused", || node.ask(append("lost"))["code"] == 11);
            let exit = node.finish();
            assert!(exit.code == Some(1) && exit.stderr.contains("deleted"), "{deed}: {exit:?}");
        }
    }
}

#[test]
fn a_node_whose_directory_is_deleted_exits_with_1_even_if_nothing_is_written() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(append("before"));
    fs::remove_dir_all(sandbox.path("data")).unwrap();
    assert_eq!(node.finish().code, Some(1));
}

#[test]
fn metadata_that_is_deleted_under_a_node_is_restored() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(append("before"));
    assert_eq!(sandbox.shell("rm data/n1/metadata?").finish().code, Some(0));
    node.ok(append("after"));
    let exit = node.finish();
    assert!(exit.code == Some(0) && exit.stderr.contains("is restored"), "{exit:?}");
    assert_eq!(sandbox.walnode("verify data").finish().code, Some(0));
    assert_eq!(payloads(&mut sandbox.node(""), 0), ["before", "after"]);
}

#[test]
fn a_fork_can_neither_write_nor_close_nor_unlock_its_parents_log() {
    in_own_process(|sandbox| {
        let (path, go) = (sandbox.path("wal"), sandbox.path("go"));
        let log = Log::open(&path, Options::default()).unwrap();
        log.append_batch(&["a", "b"]).unwrap();
        let fork::Fork::Parent(child) = fork::fork().unwrap() else {
            eventually("the parent has appended", || go.exists());
            let results = [log.append("child").map(drop), log.truncate_from(Offset(0))];
            drop(log);
            let refused = results.iter().all(|it| matches!(it, Err(Error::Refused { .. })));
            std::process::exit(i32::from(!refused));
        };
        log.append_batch(&["c"; 5]).unwrap();
        fs::write(&go, "").unwrap();
        let waited = rustix::process::waitpid(
            rustix::process::Pid::from_raw(child),
            rustix::process::WaitOptions::empty(),
        );
        assert_eq!(waited.unwrap().unwrap().1.exit_status(), Some(0));

        assert!(matches!(Log::open(&path, Options::default()), Err(Error::Locked { .. })));
        log.close().unwrap();
        assert_eq!(contents(&Log::open(&path, Options::default()).unwrap()).len(), 7);
    });
}
