//! The order of the real system calls, as `strace` sees it.

use std::collections::HashMap;
use std::fs;

use serde_json::json;

use crate::common::{Node, Sandbox, append, eventually, number, request, skip};

const STRACE: &str = "strace -f -y -s 1000000 -o trace \
    -e 'trace=/^(write|pwrite64|fsync|fdatasync|rename.*|unlink.*)$'";

/// A call that succeeded, and the lines of the trace at which it began and ended.
struct Call {
    text: String,
    began: usize,
    ended: usize,
}

impl Call {
    fn is(&self, name: &str, mentioning: &str) -> bool {
        self.text.starts_with(name) && self.text.contains(mentioning)
    }

    fn is_sync_of(&self, path: &str) -> bool {
        ["fsync(", "fdatasync("].iter().any(|name| self.is(name, &format!("{path}>")))
    }

    /// The path of its file descriptor.
    fn path(&self) -> &str {
        self.text.split(['<', '>']).nth(1).unwrap()
    }
}

struct Trace(Vec<Call>);

impl Trace {
    /// Traces a node from its start to its clean exit. `None` where that cannot be done.
    fn record(flags: &str, exchange: impl FnOnce(&mut Node)) -> Option<Self> {
        let sandbox = Sandbox::new();
        if sandbox.shell(&format!("{STRACE} true")).finish().code != Some(0) {
            skip("strace is absent, or cannot trace here");
            return None;
        }
        let mut node = sandbox.shell(&format!("exec {STRACE} walnode --data-dir data {flags}"));
        exchange(&mut node);
        assert_eq!(node.finish().code, Some(0));
        Some(Self::parse(&fs::read_to_string(sandbox.path("trace")).unwrap()))
    }

    /// A call that another thread's interrupts takes two lines.
    fn parse(trace: &str) -> Self {
        let (mut calls, mut unfinished) = (Vec::new(), HashMap::new());
        for (index, line) in trace.lines().enumerate() {
            let (thread, text) = line.split_once(' ').unwrap();
            let (start, began) = unfinished.remove(thread).unwrap_or((text.trim_start(), index));
            if text.ends_with("<unfinished ...>") {
                unfinished.insert(thread, (start, began));
            } else if text.rsplit_once(" = ").is_some_and(|(_, it)| it.parse::<u64>().is_ok()) {
                calls.push(Call { text: start.to_owned(), began, ended: index });
            }
        }
        Self(calls)
    }

    #[track_caller]
    fn first(&self, name: &str, mentioning: &str) -> &Call {
        let found = self.0.iter().find(|call| call.is(name, mentioning));
        found.unwrap_or_else(|| panic!("no {name} mentions {mentioning}"))
    }

    /// Whether a sync of `path` began after one call had ended, and ended before another began.
    fn has_sync_between(&self, earlier: &Call, path: &str, later: &Call) -> bool {
        let is_between = |call: &Call| earlier.ended < call.began && call.ended < later.began;
        self.0.iter().any(|call| call.is_sync_of(path) && is_between(call))
    }

    fn is_acknowledged_after_its_sync(&self, offset: u64) -> bool {
        let written = self.first("pwrite64", &payload(offset));
        let reply = self.first("write(1<", &format!(r#"\"offset\":{offset},"#));
        self.has_sync_between(written, written.path(), reply)
    }

    /// Checks that the segment was deleted only once a snapshot that covers it was durable.
    fn check_deletion(&self, segment: u64, covered_by: impl Fn(u64) -> bool) {
        let deletion = self.first("unlink", &format!("{segment:08}.log\""));
        let makes_it_safe = |rename: &Call| {
            let Some((path, _)) = rename.text.split_once(".snap.tmp\"") else { return false };
            let digits = &path[path.len() - 8..];
            let temp = format!("{digits}.snap.tmp");
            let mut writes = self.0.iter().filter(|call| call.is("pwrite64", &temp));
            rename.is("rename", &temp)
                && covered_by(digits.parse().unwrap())
                && self.has_sync_between(writes.next_back().unwrap(), &temp, rename)
                && self.has_sync_between(rename, "data/n1", deletion)
        };
        assert!(self.0.iter().any(makes_it_safe), "segment {segment}");
    }
}

fn payload(offset: u64) -> String {
    format!("set k=entry {offset};")
}

fn appends(offsets: std::ops::Range<u64>) -> impl Iterator<Item = serde_json::Value> {
    offsets.map(payload).map(append)
}

#[test]
fn each_acknowledgement_follows_the_sync_of_its_entry() {
    let exchange = |node: &mut Node| {
        appends(0..40).for_each(|request| _ = node.ok(request));
        node.all_ok(appends(40..300));
    };
    let Some(trace) = Trace::record("--max-segment-bytes 1KiB", exchange) else { return };
    for offset in 0..300 {
        assert!(trace.is_acknowledged_after_its_sync(offset), "offset {offset}");
        // The name of the segment must be durable too.
        let segment = trace.first("pwrite64", &payload(offset)).path();
        let reply = trace.first("write(1<", &format!(r#"\"offset\":{offset},"#));
        assert!(trace.has_sync_between(trace.first("pwrite64", segment), "data/n1", reply));
    }
}

#[test]
fn with_sync_none_acknowledgements_do_not_wait_but_the_exit_does() {
    let exchange = |node: &mut Node| appends(0..40).for_each(|request| _ = node.ok(request));
    let Some(trace) = Trace::record("--sync none", exchange) else { return };
    assert!(!(0..40).all(|offset| trace.is_acknowledged_after_its_sync(offset)));
    let last = trace.first("pwrite64", &payload(39));
    assert!(trace.0.iter().any(|call| call.is_sync_of(last.path()) && call.began > last.ended));
}

#[test]
fn pipelined_requests_share_syncs_even_with_reads_among_them() {
    let exchange = |node: &mut Node| {
        let read = json!({"type": "read", "key": "k"});
        let replies = node.all_ok(appends(0..2000).flat_map(|append| [append, read.clone()]));
        for (offset, pair) in (0..).zip(replies.chunks(2)) {
            assert_eq!(pair[1]["value"], payload(offset)["set k=".len()..]);
        }
    };
    let Some(trace) = Trace::record("", exchange) else { return };
    let syncs = trace.0.iter().filter(|call| call.is_sync_of(".log")).count();
    assert!((1..200).contains(&syncs), "{syncs} syncs");
}

#[test]
fn compaction_deletes_only_after_the_snapshot_is_renamed_and_its_directory_synced() {
    let exchange = |node: &mut Node| {
        node.all_ok(appends(0..10));
        node.ok(json!({"type": "wal_compact", "snapshot_at_offset": 6}));
    };
    let Some(trace) = Trace::record("--max-segment-bytes 1", exchange) else { return };
    (0..6).for_each(|segment| trace.check_deletion(segment, |snapshot| snapshot == 6));
}

#[test]
fn a_segment_cut_in_the_middle_is_deleted_only_after_its_remainder_is_durable() {
    let exchange = |node: &mut Node| {
        node.all_ok(appends(0..10));
        node.ok(json!({"type": "wal_compact", "snapshot_at_offset": 6}));
    };
    let Some(trace) = Trace::record("", exchange) else { return };
    trace.check_deletion(0, |snapshot| snapshot == 6);
    let temp = "00000006.log.tmp";
    let (written, renamed) = (trace.first("pwrite64", temp), trace.first("rename", temp));
    assert!(trace.has_sync_between(written, temp, renamed));
    assert!(trace.has_sync_between(renamed, "data/n1", trace.first("unlink", "00000000.log\"")));
}

#[test]
fn retention_deletes_only_after_the_snapshot_is_renamed_and_its_directory_synced() {
    let mut first = 0;
    let exchange = |node: &mut Node| {
        node.all_ok(appends(0..10));
        eventually("retention cuts", || {
            first = number(&node.ok(request("wal_info")), "first_offset");
            first > 0
        });
    };
    let flags = "--max-segment-bytes 1 --snapshot-every-entries 5 --retain-entries 0";
    let Some(trace) = Trace::record(flags, exchange) else { return };
    // The segment just below the cut may still be the active one, which stays.
    (0..first - 1).for_each(|segment| trace.check_deletion(segment, |snapshot| snapshot > segment));
}
