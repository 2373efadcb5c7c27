//! What vouches that entries were durable, and what a start does with that.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::common::{Sandbox, append, eventually, request, skip};

#[test]
fn entries_that_lose_a_whole_block_with_their_marker_are_still_missed() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(append("x".repeat(3956)));
    (0..20).for_each(|_| _ = node.ok(append("small")));
    // The offset that the log is known to reach; `docs/format.md` has the layout.
    let confirms_all = |name| fs::read(sandbox.path(name)).unwrap()[53..61] == 21_u64.to_le_bytes();
    eventually("the metadata vouches", || {
        ["data/n1/metadata1", "data/n1/metadata2"].into_iter().all(confirms_all)
    });
    node.kill();

    let segment = fs::File::options().write(true).open(sandbox.path("data/n1/00000000.log"));
    segment.unwrap().write_all_at(&[0; 4096], 4096).unwrap();
    assert_eq!(sandbox.walnode("verify data").finish().code, Some(1));
    let refusal = sandbox.node("").ask(request("wal_info"));
    assert!(refusal["text"].to_string().contains("is damaged at byte 4096"), "{refusal}");
}

#[test]
fn a_start_rewrites_no_entry_that_a_snapshot_vouches_for() {
    let sandbox = Sandbox::new();
    if sandbox.shell("strace -o /dev/null true").finish().code != Some(0) {
        return skip("strace is absent, or cannot trace here");
    }
    let mut node = sandbox.node("");
    node.all_ok([append("vouched for"), request("wal_snapshot")]);
    node.kill();
    let mut node =
        sandbox.shell("exec strace -f -s 999 -o trace -e trace=pwrite64 walnode --data-dir data");
    node.ok(append("written now"));
    node.close();
    let trace = fs::read_to_string(sandbox.path("trace")).unwrap();
    assert!(trace.contains("written now") && !trace.contains("vouched for"), "{trace}");
}
