//! Replies about the log that are too long, or too much a measurement, for a transcript.

use std::fs;

use serde_json::{Value, json};

use crate::common::{Sandbox, append, eventually, number, request};

fn scan(offset: u64) -> Value {
    json!({"type": "wal_scan", "offset": offset})
}

fn size_on_disk(sandbox: &Sandbox, ending: &str) -> u64 {
    let size = |name: &String| fs::metadata(sandbox.path("data/n1").join(name)).unwrap().len();
    sandbox.files("data/n1", ending).iter().map(size).sum()
}

#[test]
fn a_scan_ends_at_a_thousand_entries_whatever_is_asked() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.all_ok((0..2500).map(|index| append(index.to_string())));
    let page = node.ok(json!({"type": "wal_scan", "offset": 7, "max_entries": u64::MAX}));
    assert_eq!(page["entries"].as_array().unwrap().len(), 1000);
    assert_eq!(page["next_offset"], 1007);
    let expected = (0..2500).map(|index| json!({"offset": index, "payload": index.to_string()}));
    assert_eq!(node.scan(0), expected.collect::<Vec<_>>());
}

#[test]
fn a_scan_ends_with_the_entry_that_passes_a_mebibyte() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.all_ok([2 << 20, 600 << 10, 600 << 10, 1].map(|size| append("x".repeat(size))));
    assert_eq!([0, 1, 3].map(|offset| number(&node.ok(scan(offset)), "next_offset")), [1, 3, 4]);
}

#[test]
fn a_payload_may_be_sixteen_mebibytes_and_no_more() {
    let (sandbox, largest) = (Sandbox::new(), "x".repeat(16 << 20));
    let mut node = sandbox.node("");
    assert_eq!(node.ask(append(format!("{largest}x")))["code"], 12);
    assert_eq!(node.ok(append(&largest))["offset"], 0);
    node.close();
    // The limit is on what is appended, not on what is there.
    let read = sandbox.node("--max-entry-bytes 10").ok(json!({"type": "wal_read", "offset": 0}));
    assert!(read["payload"] == largest);
}

#[test]
fn the_recovered_state_is_cut_at_a_thousand_keys() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.all_ok((0..1000).map(|index| append(format!("set k{index}=v"))));
    let whole = node.ok(request("wal_recover"));
    node.ok(append("set z=v"));
    let cut = node.ok(request("wal_recover"));
    assert_eq!(whole["state"].as_object().unwrap().len(), 1000);
    assert_eq!(whole.get("state_truncated"), None);
    assert_eq!((&cut["state"], &cut["state_truncated"]), (&whole["state"], &json!(true)));
}

#[test]
fn segments_have_their_real_names_and_sizes_and_leave_no_gap() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("--max-segment-bytes 4KiB");
    node.all_ok((0..300).map(|index| append(format!("{index:100}"))));
    let info = node.ok(request("wal_segment_info"));
    node.close();
    let (mut names, mut next) = (Vec::new(), 0);
    for segment in info["segments"].as_array().unwrap() {
        let name = segment["file"].as_str().unwrap();
        assert_eq!((name, number(segment, "start_offset")), (&*format!("{next:08}.log"), next));
        assert_eq!(segment["size_bytes"], size_on_disk(&sandbox, name), "{name}");
        assert!(number(segment, "size_bytes") <= 4096);
        assert_eq!(segment["sealed"], info["active_segment"] != name);
        names.push(name);
        next = number(segment, "end_offset") + 1;
    }
    assert_eq!(next, 300);
    assert_eq!(sandbox.files("data/n1", ".log"), names);
}

#[test]
fn a_compaction_in_the_middle_of_a_segment_frees_the_disk() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.all_ok((0..100).map(|index| append(format!("{index:10000}"))));
    node.ok(json!({"type": "wal_compact", "snapshot_at_offset": 90}));
    node.close();
    assert!((100_000..110_000).contains(&size_on_disk(&sandbox, "")));
}

#[test]
fn stats_count_what_happened() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    (0..20).for_each(|_| _ = node.ok(append("one at a time")));
    let snapshot = node.ok(request("wal_snapshot"));
    let stats = node.ok(request("wal_stats"));
    let [syncs, median, tail, most] =
        ["syncs", "sync_p50_us", "sync_p99_us", "sync_max_us"].map(|name| number(&stats, name));
    assert!(syncs >= 20 && median <= tail && tail <= most, "{stats}");
    node.close();
    assert_eq!(snapshot["snapshot_size_bytes"], size_on_disk(&sandbox, ".snap"));
    let stats = sandbox.node("").ok(request("wal_stats"));
    assert!(number(&stats, "disk_bytes") >= size_on_disk(&sandbox, ".log"), "{stats}");
}

#[test]
fn each_snapshot_policy_takes_snapshots_and_deletes_no_entry() {
    for policy in ["every-entries 10", "every-bytes 100", "interval 1ms"] {
        let sandbox = Sandbox::new();
        let mut node = sandbox.node(&format!("--snapshot-{policy}"));
        node.all_ok((0..10).map(|index| append(format!("set k={index}"))));
        eventually(policy, || node.ok(request("wal_info"))["snapshot_offset"] != 0);
        assert_eq!(node.scan(0).len(), 10);
    }
}

#[test]
fn in_each_sync_mode_an_idle_log_is_synced() {
    for mode in ["always", "batch_10ms", "none"] {
        let sandbox = Sandbox::new();
        let mut node = sandbox.node(&format!("--sync {mode}"));
        node.ok(append("soon durable"));
        eventually(mode, || node.ok(request("wal_info"))["fsynced"] == true);
    }
}

#[test]
fn bytes_that_the_library_stored_and_that_are_not_text_come_as_base64() {
    let sandbox = Sandbox::new();
    let log = walnode::Log::open(sandbox.path("data/n1"), walnode::Options::default()).unwrap();
    log.append([0xFF, 0, 0xFE]).unwrap();
    log.close().unwrap();
    let mut node = sandbox.node("");
    let read = node.ok(json!({"type": "wal_read", "offset": 0}));
    assert_eq!((read.get("payload"), &read["payload_base64"]), (None, &json!("/wD+")));
    assert_eq!(node.scan(0), [json!({"offset": 0, "payload_base64": "/wD+"})]);
}
