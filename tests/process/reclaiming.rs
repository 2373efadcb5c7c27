//! A disk that is large enough does not fill: what is no longer needed gives its space back.

use std::fs;

use serde_json::{Value, json};

use crate::common::{Node, Sandbox, append, eventually, number, request};
use crate::isolation::on_small_disk;
use crate::router::{NAMES, insist, nodes_in};

const DISK_BYTES: u64 = 12 << 20;
const VALUE_BYTES: u64 = 25_000;

fn set_large_key(index: u64) -> Value {
    append(format!("set k{index}={}", "v".repeat(VALUE_BYTES as usize)))
}

fn is_disk_full(reply: &Value) -> bool {
    reply["code"] == 11 && reply["text"].to_string().contains("No space left")
}

/// Sets distinct keys until the disk is full, and returns which percentage of it their values take.
fn grow_the_state(mut ask: impl FnMut(Value) -> Value) -> u64 {
    let mut keys = 0;
    for _ in 0..2000 {
        match ask(set_large_key(keys)) {
            reply if is_disk_full(&reply) => return keys * VALUE_BYTES * 100 / DISK_BYTES,
            reply => keys += u64::from(reply["type"] == "wal_append_ok"),
        }
    }
    panic!("the disk never filled");
}

#[test]
fn a_node_with_retention_takes_a_state_of_nearly_half_its_disk() {
    on_small_disk("size=12m", |sandbox| {
        for retained in ["400KiB", "512KiB", "1MiB"] {
            let mut node = sandbox.node(&format!("--retain-bytes {retained}"));
            let percent = grow_the_state(|request| node.ask(request));
            assert!(percent >= 45, "{percent}% with {retained}");
            node.finish();
            fs::remove_dir_all(sandbox.path("data/n1")).unwrap();
        }
    });
}

#[test]
fn a_cluster_with_retention_takes_as_large_a_state_and_can_still_delete_and_compact() {
    on_small_disk("size=1m", |sandbox| {
        for name in NAMES {
            let mount =
                format!("mkdir data/{name} && mount -t tmpfs -o size=12m tmpfs data/{name}");
            assert_eq!(sandbox.shell(&mount).finish().code, Some(0));
        }
        let mut nodes = nodes_in(sandbox, "--retain-bytes 512KiB");
        insist(&mut nodes, "n1", &append("the cluster has a leader"));
        let percent = grow_the_state(|request| nodes.ask("n1", request).unwrap());
        assert!(percent >= 45, "{percent}%");
        for key in 0..100 {
            insist(&mut nodes, "n1", &append(format!("del k{key}")));
        }
        for name in NAMES {
            assert_eq!(insist(&mut nodes, name, &request("wal_compact"))["type"], "wal_compact_ok");
        }
        assert_eq!(insist(&mut nodes, "n1", &set_large_key(0))["type"], "wal_append_ok");
    });
}

#[test]
fn deletions_pass_when_the_smallest_other_write_is_refused() {
    on_small_disk("size=12m", |sandbox| {
        let mut node = sandbox.node("");
        grow_the_state(|request| node.ask(request));
        assert!((0..50_000).any(|_| is_disk_full(&node.ask(append("x")))));
        node.all_ok((0..100).map(|key| append(format!("del k{key}"))));
        node.ok(set_large_key(0));
    });
}

fn free_bytes(sandbox: &Sandbox) -> u64 {
    let space = rustix::fs::statvfs(sandbox.path("data")).unwrap();
    space.f_bavail * space.f_frsize
}

/// Whether the scrub of the process `pid` has begun to read its large file.
fn is_scrubbing(pid: &str) -> bool {
    let has_read = |task: fs::DirEntry| {
        let read = |name| fs::read_to_string(task.path().join(name)).unwrap_or_default();
        let counters = read("io");
        let read_bytes =
            counters.lines().find_map(|line| line.strip_prefix("rchar: ")?.parse().ok());
        read("comm").trim() == "walnode-scrub" && read_bytes > Some(100_000_u64)
    };
    fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten().any(has_read)
}

#[test]
fn the_scrub_keeps_no_space_of_a_file_that_is_compacted_while_it_reads() {
    on_small_disk("size=12m", |sandbox| {
        let mut node = sandbox.node("");
        node.all_ok((0..300).map(|_| append("x".repeat(30_000))));
        node.close();
        let mut node = sandbox.shell("echo $$; exec walnode --data-dir data --scrub-rate 1KiB");
        let pid = node.line().unwrap();
        node.ok(request("wal_info"));
        eventually("the scrub reads the segment", || is_scrubbing(&pid));
        node.ok(request("wal_compact"));
        // At its rate, the scrub would be hours in the file.
        eventually("the space is back", || free_bytes(sandbox) > DISK_BYTES - (1 << 20));
        node.close();
    });
}

fn send_messages(node: &mut Node, count: u64) {
    node.all_ok((0..count).map(|index| json!({"type": "send", "key": "t", "msg": index})));
}

fn size_of_base(sandbox: &Sandbox) -> u64 {
    let base = &sandbox.files("data/n1", ".snap")[0];
    fs::metadata(sandbox.path("data/n1").join(base)).map_or(u64::MAX, |it| it.len())
}

#[test]
fn the_base_holds_nothing_of_the_messages_that_were_compacted_away() {
    for (snapshots_first, offset) in [(false, 5000), (true, 5000), (false, 4000)] {
        let sandbox = Sandbox::new();
        let mut node = sandbox.node("");
        send_messages(&mut node, 5000);
        if snapshots_first {
            node.ok(request("wal_snapshot"));
        }
        node.ok(json!({"type": "wal_compact", "snapshot_at_offset": offset}));
        assert!(size_of_base(&sandbox) < 200, "{}", size_of_base(&sandbox));
        node.kill();

        let mut node = sandbox.node("");
        assert_eq!(
            number(&node.ok(json!({"type": "send", "key": "t", "msg": 5000})), "offset"),
            5000
        );
        let polled = node.ok(json!({"type": "poll", "offsets": {"t": 0}}));
        assert_eq!(polled["msgs"]["t"][0], json!([offset, offset]));
        node.close();
    }
}

#[test]
fn the_base_holds_nothing_of_the_messages_that_retention_has_cut() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("--retain-entries 0");
    send_messages(&mut node, 5000);
    node.close();
    assert!(size_of_base(&sandbox) < 200, "{}", size_of_base(&sandbox));
}
