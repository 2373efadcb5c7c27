//! A log that fills its own disk can get itself out, and uses no more of it than it must.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use walnode::{Error, Log, Offset, Options, Store, StoreOptions};

use crate::common::{Node, Sandbox, append, number, request};
use crate::isolation::{in_own_process, on_small_disk};
use crate::other_states::Count;

/// Appends `payload(0)`, `payload(1)` and so on until one is refused. Returns how many were not.
fn fill(node: &mut Node, payload: impl Fn(u64) -> String) -> u64 {
    let mut acknowledged = 0;
    for round in 0..10_000 {
        node.send((0..100).map(|index| append(payload(round * 100 + index))));
        let errors = (0..100).map(|_| node.reply()).filter(|reply| reply["type"] == "error");
        let errors: Vec<_> = errors.collect();
        assert!(errors.iter().all(|error| error["code"] == 11), "{errors:?}");
        acknowledged += 100 - errors.len() as u64;
        if !errors.is_empty() {
            return acknowledged;
        }
    }
    panic!("the disk never filled");
}

#[test]
fn a_node_that_has_filled_its_disk_compacts_anywhere_also_after_a_restart() {
    on_small_disk("size=4m", |sandbox| {
        for flags in ["", "--max-segment-bytes 1", "--snapshot-every-entries 500"] {
            for (percent, restarts) in [(100, false), (100, true), (50, true), (15, false)] {
                let mut node = sandbox.node(flags);
                let count = fill(&mut node, |index| format!("set k={index:1000}"));
                assert!(count > 3500 || flags.contains("segment"), "only {count} fit");
                if restarts {
                    node.kill();
                    node = sandbox.node(flags);
                }
                node.ok(
                    json!({"type": "wal_compact", "snapshot_at_offset": count * percent / 100}),
                );
                node.all_ok((0..30).map(|index| append(format!("set k={index:1000}"))));
                assert_eq!(node.finish().code, Some(0));
                assert_eq!(sandbox.walnode("verify data").finish().code, Some(0));
                fs::remove_dir_all(sandbox.path("data/n1")).unwrap();
            }
        }
    });
}

#[test]
fn appends_stop_while_there_is_room_for_a_snapshot_of_a_large_state() {
    on_small_disk("size=4m", |sandbox| {
        for snapshots_first in [false, true] {
            let mut node = sandbox.node("");
            let count = fill(&mut node, |index| format!("set key {index}={index:200}"));
            assert!(count > 7500, "only {count} fit");
            if snapshots_first {
                node.ok(request("wal_snapshot"));
            }
            assert_eq!(node.ok(request("wal_compact"))["entries_after"], 0);
            node.finish();
            sandbox.node("").ok(json!({"type": "read", "key": "key 7000"}));
            fs::remove_dir_all(sandbox.path("data/n1")).unwrap();
        }
    });
}

/// A state of about 1 MB, and then entries that leave it as it is.
fn large_state_then_chatter(index: u64) -> String {
    if index < 200 { format!("set k{index}={index:5000}") } else { format!("{index:5000}") }
}

#[test]
fn no_cut_uses_up_the_room_for_the_next() {
    on_small_disk("size=4m", |sandbox| {
        for offset in [50, 150, 200, 300] {
            let mut node = sandbox.node("");
            fill(&mut node, large_state_then_chatter);
            let reply = node.ask(json!({"type": "wal_compact", "snapshot_at_offset": offset}));
            assert!(reply["code"] == 11 || reply["snapshot_offset"] == offset, "{reply}");
            node.kill();
            let mut node = sandbox.node("");
            assert_eq!(node.ok(request("wal_compact"))["entries_after"], 0);
            node.ok(json!({"type": "read", "key": "k199"}));
            node.finish();
            fs::remove_dir_all(sandbox.path("data/n1")).unwrap();
        }
    });
}

#[test]
fn a_snapshot_that_is_too_new_to_cut_at_gives_way_to_retention() {
    on_small_disk("size=4m", |sandbox| {
        let mut node = sandbox.node("");
        node.all_ok((0..200).map(|index| append(large_state_then_chatter(index))));
        node.ok(request("wal_compact"));
        fill(&mut node, |index| large_state_then_chatter(200 + index));
        node.ok(request("wal_snapshot"));
        node.finish();
        let mut node = sandbox.node("--retain-entries 50");
        (200..1200).for_each(|index| _ = node.ok(append(large_state_then_chatter(index))));
    });
}

#[test]
fn appends_stop_while_there_are_inodes_to_compact_with() {
    on_small_disk("size=4m,nr_inodes=50", |sandbox| {
        let mut node = sandbox.node("--max-segment-bytes 1");
        let refusal = (0..50).map(|_| node.ask(append("a"))).find(|reply| reply["type"] == "error");
        assert!(refusal.unwrap()["text"].to_string().contains("No space left"));
        node.ok(request("wal_compact"));
        node.ok(append("b"));
    });
}

#[test]
fn a_log_that_has_filled_its_disk_is_truncated_by_any_amount() {
    on_small_disk("size=4m", |sandbox| {
        let log = Log::open(sandbox.path("data/wal"), Options::default()).unwrap();
        for freed in [300, 1000, 2500, 5000] {
            let error = (0..5000).find_map(|_| log.append([7; 1000]).err()).unwrap();
            assert!(matches!(error, Error::Refused { .. }), "{error}");
            log.truncate_before(log.first_offset() + freed).unwrap();
            (0..200).for_each(|_| _ = log.append([7; 1000]).unwrap());
        }
    });
}

#[test]
fn retention_brings_about_the_snapshots_that_it_needs() {
    on_small_disk("size=16m", |sandbox| {
        for flags in ["--retain-bytes 1MiB", "--retain-entries 100", "--retain-bytes 11MiB"] {
            let mut node = sandbox.node(flags);
            node.all_ok((0..5000).map(|_| append("x".repeat(10_000))));
            assert!(number(&node.ok(request("wal_info")), "entries") >= 100);
            node.close();
            fs::remove_dir_all(sandbox.path("data/n1")).unwrap();
        }
    });
}

#[test]
fn preallocation_never_fails_an_append() {
    on_small_disk("size=60m", |sandbox| {
        let store =
            Store::<Count>::open(sandbox.path("data/wal"), StoreOptions::default()).unwrap();
        let count = (0..2000).take_while(|_| store.append([7; 50_000]).is_ok()).count();
        assert!((1240..1260).contains(&count), "{count} fit");
    });
}

fn written_bytes() -> Option<u64> {
    let counters = fs::read_to_string("/proc/thread-self/io").ok()?;
    counters.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse().ok())
}

#[test]
fn the_cost_of_a_truncation_follows_what_it_frees() {
    on_small_disk("size=100m", |sandbox| {
        let open = || Log::open(sandbox.path("data/wal"), Options::default()).unwrap();
        let used_bytes =
            || fs::metadata(sandbox.path("data/wal/00000000.log")).unwrap().blocks() * 512;
        let log = open();
        (0..3000).for_each(|_| _ = log.append([7; 10_000]).unwrap());
        let (used_before, written_before) = (used_bytes(), written_bytes().unwrap());
        (1..=20).for_each(|trim| log.truncate_before(Offset(trim * 10)).unwrap());
        assert!(written_bytes().unwrap() - written_before < 200_000);
        assert!(used_before - used_bytes() > 1_950_000);

        drop(log);
        let verified = sandbox.walnode("verify data/wal").finish();
        assert!(verified.code == Some(0) && verified.stdout.len() == 2, "{verified:?}");
        assert_eq!(open().entries(Offset(200)).map(Result::unwrap).count(), 2800);
    });
}

#[test]
fn a_truncation_leaves_a_backup_of_hard_links_whole() {
    let sandbox = Sandbox::new();
    let log = Log::open(sandbox.path("wal"), Options::default()).unwrap();
    (0..100).for_each(|_| _ = log.append([7; 10_000]).unwrap());
    fs::hard_link(sandbox.path("wal/00000000.log"), sandbox.path("backup")).unwrap();
    let before = fs::read(sandbox.path("backup")).unwrap();
    log.truncate_before(Offset(10)).unwrap();
    assert!(fs::read(sandbox.path("backup")).unwrap()[..1_000_000] == before[..1_000_000]);
}

#[test]
fn a_log_that_runs_out_of_descriptors_resumes_by_itself() {
    in_own_process(|sandbox| {
        let limit = Rlimit { current: Some(64), ..getrlimit(Resource::Nofile) };
        setrlimit(Resource::Nofile, limit).unwrap();
        for free in 0..4 {
            let options = Options::default().max_segment_bytes(1);
            let log = Log::open(sandbox.path(&format!("wal{free}")), options).unwrap();
            log.append("a").unwrap();
            let hog = std::iter::from_fn(|| File::open(sandbox.path("tmp")).ok());
            let mut hogged: Vec<_> = hog.collect();
            hogged.truncate(hogged.len() - free);
            // Each may fail, or not.
            let _ = (log.append("b"), log.truncate_from(Offset(1)), log.truncate_before(Offset(1)));
            drop(hogged);
            let offset = log.append("c").unwrap();
            assert_eq!(log.read(offset).unwrap(), b"c");
            log.close().unwrap();
        }
    });
}

#[test]
fn a_node_with_few_descriptors_serves_a_log_of_many_segments() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("--max-segment-bytes 1");
    node.all_ok((0..100).map(|_| append("a")));
    node.close();
    for limit in [64, 20] {
        let mut node = sandbox.shell(&format!("ulimit -n {limit}; exec walnode --data-dir data"));
        node.all_ok((0..100).map(|offset| json!({"type": "wal_read", "offset": offset})));
        node.all_ok([append("b"), request("wal_snapshot")]);
        node.close();
    }
}
