//! When a store takes snapshots, which it keeps, and what it deletes.

use std::time::Duration;

use tempfile::{TempDir, tempdir};
use walnode::{AnyPolicy, CountPolicy, SizePolicy, TimePolicy};
use walnode::{Offset, Store, StoreOptions};

use crate::{History, eventually, offsets_of, small_store};

/// Appends entries of 20 bytes with their headers, and closes, which finishes all that is due.
fn run(directory: &TempDir, options: &StoreOptions, count: usize) -> (Offset, Option<Offset>) {
    let open = || Store::<History>::open(directory, options.clone()).unwrap();
    let store = open();
    store.append_batch(&vec![[0; 12]; count]).unwrap();
    store.close().unwrap();
    let store = open();
    assert_eq!(store.state().0.len() as u64, store.next_offset().0);
    (store.first_offset(), store.snapshot_offset())
}

#[test]
fn a_snapshot_is_taken_when_the_policy_says_so_and_no_sooner() {
    let either = AnyPolicy::default().or(CountPolicy::new(1000)).or(SizePolicy::new(200));
    for options in [
        small_store().snapshot_policy(CountPolicy::new(10)),
        small_store().snapshot_policy(SizePolicy::new(200)),
        small_store().snapshot_policy(either),
    ] {
        let directory = tempdir().unwrap();
        assert_eq!(run(&directory, &options, 9), (Offset(0), None));
        assert_eq!(run(&directory, &options, 1), (Offset(0), Some(Offset(10))));
        assert_eq!(run(&directory, &options, 9), (Offset(0), Some(Offset(10))));
    }
}

#[test]
fn a_time_policy_takes_a_snapshot_with_no_further_call() {
    let directory = tempdir().unwrap();
    let options = small_store().snapshot_policy(TimePolicy::new(Duration::from_millis(20)));
    let store = Store::<History>::open(&directory, options).unwrap();
    store.append("a").unwrap();
    eventually(|| store.snapshot_offset() == Some(Offset(1)));
}

#[test]
fn the_newest_snapshots_are_kept_and_the_base_besides() {
    for (keep, kept) in [(0, &[1, 6][..]), (1, &[1, 6]), (3, &[1, 4, 5, 6])] {
        let directory = tempdir().unwrap();
        let store = Store::<History>::open(&directory, small_store().keep_snapshots(keep)).unwrap();
        store.append("a").and_then(|_| store.compact(Offset(1))).unwrap();
        (0..5).for_each(|_| _ = store.append("b").and_then(|_| store.snapshot()).unwrap());
        assert_eq!(offsets_of(&directory, ".snap"), kept);
    }
}

#[test]
fn retention_keeps_at_least_what_was_asked_and_deletes_the_rest_in_time() {
    let base = || small_store().snapshot_policy(CountPolicy::new(10)).keep_snapshots(1);
    for options in [
        base().retain_entries(50),
        base().retain_bytes(1000),
        base().retain_entries(5).retain_bytes(1000),
        base().retain_entries(50).retain_bytes(5),
    ] {
        let directory = tempdir().unwrap();
        for end in (10..=300u64).step_by(10) {
            let (first, _) = run(&directory, &options, 10);
            assert!((end.min(50)..=110).contains(&(end - first.0)), "{first}..{end}");
            let segments = offsets_of(&directory, ".log");
            assert!(segments.get(1).is_none_or(|&second| second > first.0), "{segments:?}");
        }
    }
}

#[test]
fn without_retention_snapshots_delete_no_entry() {
    let directory = tempdir().unwrap();
    let options = small_store().snapshot_policy(CountPolicy::new(1));
    for end in (100..=500).step_by(100) {
        assert_eq!(run(&directory, &options, 100), (Offset(0), Some(Offset(end))));
    }
}
