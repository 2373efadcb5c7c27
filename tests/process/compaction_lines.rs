//! Each compaction logs which offsets went, how many bytes, and who asked.

use serde_json::json;

use crate::common::{Sandbox, append, init, request};
use crate::isolation::on_small_disk;

#[test]
fn a_request_on_stdin_is_logged_with_its_sender_unless_it_removes_nothing() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(init("n1", &["n1"]));
    node.all_ok(["a", "bb", "ccc"].map(append));
    let body = json!({"type": "wal_compact", "snapshot_at_offset": 2});
    node.ok(json!({"src": "c7\n", "dest": "n1", "body": body}));
    node.all_ok([request("wal_compact"), request("wal_compact")]);
    assert_eq!(
        node.finish().stderr,
        "walnode: compacted offsets 0 to 1 (19 bytes) for a request from \"c7\\n\"\n\
         walnode: compacted offset 2 (11 bytes) for a request from stdin\n"
    );
}

#[test]
fn a_cut_by_retention_is_logged_with_its_flags() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("--retain-entries 1 --retain-bytes 5");
    node.all_ok([append("a"), append("b"), request("wal_snapshot"), append("c")]);
    assert_eq!(
        node.finish().stderr,
        "walnode: compacted offsets 0 to 1 (18 bytes) for retention (--retain-entries 1 --retain-bytes 5)\n"
    );
}

#[test]
fn a_cut_for_a_full_disk_says_so() {
    on_small_disk("size=1m", |sandbox| {
        let mut node = sandbox.node("--retain-bytes 700000");
        (0..200).for_each(|_| _ = node.ok(append("x".repeat(10_000))));
        let said = node.finish().stderr;
        assert!(said.contains("(--retain-bytes 700000), as the disk is nearly full"), "{said}");
    });
}
