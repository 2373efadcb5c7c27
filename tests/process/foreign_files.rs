//! Other people's files, owners and modes, in and around a node's directory.

use std::fs;
use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::common::{Node, Sandbox, WALNODE, append, request, skip};

const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

#[track_caller]
fn run(sandbox: &Sandbox, script: &str) {
    let exit = sandbox.shell(script).finish();
    assert_eq!(exit.code, Some(0), "{script}: {exit:?}");
}

/// A sandbox in which another user can run `./walnode`. `None` unless the test runs as root.
fn shared_sandbox() -> Option<Sandbox> {
    let sandbox = Sandbox::new();
    if sandbox.shell(&format!("{AS_NOBODY} true")).finish().code != Some(0) {
        skip("only root can act as another user");
        return None;
    }
    fs::hard_link(WALNODE, sandbox.path("walnode"))
        .or_else(|_| fs::copy(WALNODE, sandbox.path("walnode")).map(drop))
        .unwrap();
    run(&sandbox, "chmod 777 .");
    Some(sandbox)
}

fn node_of_nobody(sandbox: &Sandbox, flags: &str) -> Node {
    sandbox.shell(&format!("umask 027; exec {AS_NOBODY} ./walnode --data-dir data {flags}"))
}

fn has_strace(sandbox: &Sandbox) -> bool {
    let works = sandbox.shell("strace -o /dev/null true").finish().code == Some(0);
    if !works {
        skip("strace is absent, or cannot trace here");
    }
    works
}

#[test]
fn a_directory_that_the_node_creates_is_private_and_one_that_it_finds_is_left_alone() {
    let sandbox = Sandbox::new();
    sandbox
        .shell("umask 022; mkdir found; exec walnode --data-dir found/made")
        .ok(append("secret"));
    let mode = |path| fs::metadata(sandbox.path(path)).unwrap().mode() & 0o777;
    assert_eq!(["found", "found/made", "found/made/n1"].map(mode), [0o755, 0o700, 0o700]);
}

#[test]
fn what_root_does_in_a_directory_keeps_its_owner_and_mode() {
    let Some(sandbox) = shared_sandbox() else { return };
    let mut node = node_of_nobody(&sandbox, "--max-segment-bytes 1");
    node.all_ok(["before", "victim", "after"].map(append));
    node.close();
    sandbox.damage("data/n1/00000001.log", "victim");
    run(&sandbox, "umask 077; rm data/n1/LOCK; walnode repair --apply data");
    let mut as_root = sandbox.node("--max-segment-bytes 1");
    as_root.all_ok([append("by root"), request("wal_snapshot")]);
    as_root.close();

    for name in sandbox.files("data/n1", "") {
        let found = fs::metadata(sandbox.path("data/n1").join(&name)).unwrap();
        assert_eq!(
            (found.uid(), found.gid(), found.mode() & 0o777),
            (65534, 65534, 0o640),
            "{name}"
        );
    }
    assert_eq!(node_of_nobody(&sandbox, "").ok(append("again"))["offset"], 4);
}

#[test]
fn a_first_start_as_root_in_another_users_directory_leaves_all_to_that_user() {
    for prepared in ["data", "data data/n1"] {
        let Some(sandbox) = shared_sandbox() else { return };
        run(&sandbox, &format!("mkdir -m 700 {prepared}; chown 65534:65534 {prepared}"));
        let mut as_root = sandbox.shell("umask 077; exec walnode --data-dir data");
        as_root.all_ok([append("by root"), request("wal_snapshot")]);
        as_root.close();
        assert_eq!(sandbox.shell("find data ! -user 65534").finish().stdout, [""; 0]);
        assert_eq!(node_of_nobody(&sandbox, "").ok(append("again"))["offset"], 1);
    }
}

#[test]
fn root_keeps_what_it_creates_in_a_directory_that_is_open_to_all() {
    let Some(sandbox) = shared_sandbox() else { return };
    run(&sandbox, "mkdir -m 1777 data; chown 65534 data");
    sandbox.node("").ok(append("secret"));
    assert_eq!(sandbox.shell("find data -user 65534").finish().stdout, ["data"]);
}

#[test]
fn files_that_cannot_be_removed_or_read_stop_nothing_that_can_do_without_them() {
    let Some(sandbox) = shared_sandbox() else { return };
    let mut node = node_of_nobody(&sandbox, "--max-segment-bytes 1");
    node.all_ok([
        append("set a=1"),
        append("b"),
        request("wal_snapshot"),
        append("c"),
        append("d"),
    ]);
    node.close();
    // In a sticky directory, only its owner may remove a file.
    run(
        &sandbox,
        "cd data/n1; touch spare.tmp 00000009.snap.tmp; chown 0 . *0.log *0.index *.snap; chmod 600 *.snap; chmod 1777 .",
    );

    let mut node = node_of_nobody(&sandbox, "");
    let reply = node.ask(request("wal_compact"));
    assert!(reply["text"].to_string().contains("cannot remove data/n1/00000000.log"), "{reply}");
    assert_eq!(sandbox.files("data/n1", ".log"), ["00000000.log", "00000004.log"]);
    assert_eq!(node.finish().code, Some(0));
    assert_eq!(node_of_nobody(&sandbox, "").ok(json!({"type": "read", "key": "a"}))["value"], "1");
}

#[test]
fn pipes_directories_and_links_under_our_names_neither_hang_nor_mislead() {
    for name in [
        "LOCK",
        "spare.tmp",
        "00000000.index",
        "00000001.snap",
        "00000002.snap.tmp",
        "benchmark.tmp",
    ] {
        for make in
            ["mkfifo", "ln -s ../../precious", "ln -s ../../precious/file", "ln precious/file"]
        {
            let sandbox = Sandbox::new();
            let mut node = sandbox.node("--max-segment-bytes 1");
            node.all_ok(["a", "b"].map(append));
            node.close();
            run(
                &sandbox,
                &format!(
                    "mkdir precious; echo theirs > precious/file; rm -f data/n1/{name}; {make} data/n1/{name}"
                ),
            );
            let mut node = sandbox.node("");
            node.all_ok([
                json!({"type": "wal_read", "offset": 0}),
                request("wal_stats"),
                request("wal_compact"),
            ]);
            assert_eq!(node.finish().code, Some(0), "{make} {name}");
            assert_eq!(
                fs::read(sandbox.path("precious/file")).unwrap(),
                b"theirs\n",
                "{make} {name}"
            );
        }
    }
}

#[test]
fn a_pipe_in_place_of_a_segment_is_an_error_and_no_hang() {
    let sandbox = Sandbox::new();
    sandbox.node("").ok(append("a"));
    run(&sandbox, "cd data/n1; rm 00000000.log; mkfifo 00000000.log");
    let refusal = sandbox.node("").ask(append("b"));
    assert!(refusal["text"].to_string().contains("00000000.log"), "{refusal}");
    assert_eq!(sandbox.walnode("verify data").finish().code, Some(1));
}

#[test]
fn a_name_in_a_parent_that_cannot_be_opened_is_made_durable_another_way() {
    let Some(sandbox) = shared_sandbox().filter(has_strace) else { return };
    let traced = format!(
        "exec strace -f -o trace -e trace=syncfs {AS_NOBODY} ./walnode --data-dir drop/data"
    );
    run(&sandbox, "mkdir -m 1733 drop");
    let mut node = sandbox.shell(&traced);
    node.ok(append("a"));
    node.close();
    assert!(fs::read_to_string(sandbox.path("trace")).unwrap().contains("syncfs("));
}

#[test]
fn a_file_system_without_the_usual_sync_gets_fsync_and_a_warning() {
    let Some(sandbox) = Some(Sandbox::new()).filter(has_strace) else { return };
    let strace =
        "strace -f -y -o trace -e trace=fsync,fdatasync -e inject=fdatasync:error=EOPNOTSUPP";
    let mut node = sandbox.shell(&format!("exec {strace} walnode --data-dir data"));
    (0..5).for_each(|_| _ = node.ok(append("a")));
    let exit = node.finish();
    assert!(exit.code == Some(0) && exit.stderr.matches("plain fsync").count() == 1, "{exit:?}");
    let trace = fs::read_to_string(sandbox.path("trace")).unwrap();
    assert!(trace.lines().filter(|it| it.contains(" fsync(") && it.contains(".log>")).count() > 5);
}

#[test]
fn a_file_that_is_only_named_like_ours_is_kept_and_the_tools_agree() {
    let names = [
        "20261224.log",
        "20261224.index",
        "20261224.snap",
        "20261224.log.tmp",
        "20261224.snap.tmp",
        "20261224.snap.incoming",
        // Below the start of the log, and inside its only segment.
        "00000000.log",
        "00000001.index",
        "00000001.snap",
        "00000003.log",
    ];
    for content in [String::new(), "precious\n".to_owned(), "walnode started\n".repeat(500)] {
        let sandbox = Sandbox::new();
        let mut node = sandbox.node("");
        node.all_ok([append("a"), append("b"), request("wal_compact"), append("c"), append("d")]);
        node.close();
        let path = |name: &str| sandbox.path("data/n1").join(name);
        names.iter().for_each(|name| fs::write(path(name), &content).unwrap());

        for tool in ["verify", "inspect", "repair --apply", "dump", "dump --state"] {
            let exit = sandbox.walnode(&format!("{tool} data")).finish();
            assert_eq!(exit.code, Some(0), "{tool}: {exit:?}");
            assert_eq!(exit.stdout.concat().contains("20261224"), tool == "verify", "{exit:?}");
        }
        let mut node = sandbox.node("");
        assert_eq!(node.ok(append("e"))["offset"], 4);
        node.ok(request("wal_compact"));
        let exit = node.finish();
        for name in names {
            assert_eq!(fs::read_to_string(path(name)).unwrap(), content, "{name}");
            assert!(exit.stderr.contains(&format!("{name}: it is named like")), "{name}: {exit:?}");
        }
    }
}

#[test]
fn a_first_start_beside_a_strangers_log_makes_a_log() {
    let sandbox = Sandbox::new();
    run(&sandbox, "mkdir -p data/n1; seq 100 | tee data/n1/20261224.log data/n1/20261224.snap");
    assert_eq!(sandbox.node("").ok(append("a"))["offset"], 0);
    run(&sandbox, "seq 100 | cmp - data/n1/20261224.log");
}

#[test]
fn a_file_whose_name_the_log_needs_is_renamed_and_not_replaced() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("--max-segment-bytes 1");
    node.ok(append("a"));
    let names = ["00000000.index", "00000001.log", "00000002.snap", "00000002.snap.tmp"];
    names.iter().for_each(|name| fs::write(sandbox.path("data/n1").join(name), name).unwrap());
    node.all_ok([append("b"), request("wal_compact")]);
    assert_eq!(node.finish().code, Some(0));
    for name in names {
        let kept = fs::read_to_string(sandbox.path(&format!("data/n1/{name}.foreign-1")));
        assert_eq!(kept.unwrap(), name);
    }
    run(&sandbox, "walnode verify data");
}

#[test]
fn a_segment_that_is_overwritten_is_damage_and_no_strangers_file() {
    for name in ["00000000.log", "00000001.log", "00000002.log"] {
        let sandbox = Sandbox::new();
        let mut node = sandbox.node("--max-segment-bytes 1");
        node.all_ok(["a", "b", "c"].map(append));
        node.close();
        run(&sandbox, &format!("echo precious > data/n1/{name}"));
        let refusal = sandbox.node("").ask(append("d"))["text"].to_string();
        assert!(refusal.contains(&format!("{name} is damaged")), "{refusal}");
        let exit = sandbox.walnode("verify data").finish();
        assert!(exit.code == Some(1) && !exit.stdout.concat().contains("left alone"), "{exit:?}");
    }
}

#[test]
fn a_strangers_spare_and_benchmark_folder_are_kept() {
    let sandbox = Sandbox::new();
    sandbox.node("").ok(append("a"));
    let files = "spare.tmp spare-1.tmp benchmark.tmp/results.csv";
    run(&sandbox, &format!("cd data/n1; mkdir benchmark.tmp; echo precious | tee {files}"));
    let mut node = sandbox.node("");
    let refusal =
        node.ask(json!({"type": "fsync_benchmark", "entries": 1, "strategies": ["none"]}));
    assert!(refusal["text"].to_string().contains("no benchmark wrote"), "{refusal}");
    assert!(node.finish().stderr.contains("benchmark.tmp is left alone"));
    run(&sandbox, &format!("cd data/n1; test $(cat {files} | grep -c precious) = 3"));
}
