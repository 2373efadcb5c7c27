//! The tools on a directory that a node is appending to, rolling, snapshotting and compacting.

use std::io::{BufRead, BufReader, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::data::{Data, payload, walnode};

const ROUNDS: usize = 40;

/// Ends the node's work when dropped, so that a failed assertion does not hang the test.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn a_busy_node_is_never_taken_for_damage_and_keeps_repair_out() {
    let data = Data::empty();
    let mut node = walnode();
    node.args(["--max-segment-bytes", "400", "--snapshot-every-entries", "15", "--data-dir"]);
    let mut node = node.arg(data.path()).spawn().unwrap();
    let mut input = node.stdin.take().unwrap();
    let mut replies = BufReader::new(node.stdout.take().unwrap()).lines();
    let mut next = 0_u64;
    let mut work = move || {
        for _ in 0..50 {
            writeln!(input, "{}", json!({"type": "wal_append", "payload": payload(next)})).unwrap();
            assert!(replies.next().unwrap().unwrap().contains("wal_append_ok"));
            next += 1;
        }
        let at = next.saturating_sub(103);
        writeln!(input, "{}", json!({"type": "wal_compact", "snapshot_at_offset": at})).unwrap();
        assert!(replies.next().unwrap().unwrap().contains("wal_compact_ok"));
    };
    work();

    let stopped = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = Stop(stopped);
        scope.spawn(move || {
            while !stopped.load(Ordering::Relaxed) {
                work();
            }
        });
        let (mut rounds, mut first_offset) = (0, 0);
        while rounds < ROUNDS || first_offset < 1000 {
            let report = data.run(&["verify", "--json"]).expect(0).json();
            (rounds, first_offset) = (rounds + 1, report["first_offset"].as_u64().unwrap());
            for tool in [&["inspect"][..], &["repair"], &["dump", "--state"]] {
                assert_eq!(data.run(tool).expect(0).stderr, "");
            }
            // The node may compact away what a dump has yet to print. It then says so.
            let dump = data.run(&["dump"]);
            assert!(dump.status == Some(0) || dump.stderr.contains("was compacted"), "{dump:?}");
            let (lines, offsets) = (dump.lines(), dump.offsets());
            assert!(offsets.windows(2).all(|pair| pair[0] + 1 == pair[1]), "{offsets:?}");
            assert!(lines.iter().zip(offsets).all(|(line, it)| line["payload"] == payload(it)));
        }
        assert!(data.run(&["repair", "--apply"]).expect(1).stderr.contains("is in use"));
    });
    assert!(node.wait().unwrap().success());
}
