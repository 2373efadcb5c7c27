//! Many threads on one log or store.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use tempfile::tempdir;
use walnode::{CountPolicy, Entries, Error, Log, Offset, Store, SyncMode};

use crate::{History, small_segments, small_store};

const MODES: [SyncMode; 3] = [SyncMode::Always, SyncMode::Batch10ms, SyncMode::None];

type Acknowledged = Vec<(Offset, Vec<u8>)>;

/// Runs eight writers, and each of `others` in a loop until they are done. Returns what was
/// acknowledged, by offset.
fn race(append: impl Fn(&[u8]) -> Offset + Sync, others: &[&(dyn Fn() + Sync)]) -> Acknowledged {
    let done = AtomicBool::new(false);
    let write = |writer: u8| -> Acknowledged {
        let payloads = (0..150).map(|number| format!("{writer}.{number}").into_bytes());
        payloads.map(|payload| (append(&payload), payload)).collect()
    };
    let mut acknowledged: Acknowledged = thread::scope(|scope| {
        for other in others {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    other();
                    thread::yield_now();
                }
            });
        }
        let writers: Vec<_> = (0..8).map(|writer| scope.spawn(move || write(writer))).collect();
        let results: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
        done.store(true, Ordering::Relaxed);
        results.into_iter().flat_map(Result::unwrap).collect()
    });
    acknowledged.sort();
    acknowledged
}

/// A reader may find that entries have just gone, but never damage.
fn read_along(entries: Entries, read: impl Fn(Offset) -> walnode::Result<Vec<u8>>) {
    for result in entries.map(|entry| read(entry?.0)) {
        let fine = matches!(result, Ok(_) | Err(Error::Compacted { .. } | Error::NotFound { .. }));
        assert!(fine, "{result:?}");
    }
}

fn all_of(entries: Entries) -> Acknowledged {
    entries.map(Result::unwrap).collect()
}

#[test]
fn threads_that_append_or_submit_and_wait_each_get_their_own_offsets() {
    for sync in MODES {
        let directory = tempdir().unwrap();
        let log = Log::open(&directory, small_segments().sync(sync)).unwrap();
        let append = |payload: &[u8]| match payload[0] % 2 {
            0 => log.append(payload).unwrap(),
            _ => log.submit(payload).and_then(|it| log.wait(it).map(|()| it)).unwrap(),
        };
        let acknowledged = race(append, &[&|| log.sync().unwrap()]);
        drop(log);
        let log = Log::open(&directory, small_segments()).unwrap();
        assert_eq!(all_of(log.entries(Offset(0))), acknowledged);
    }
}

#[test]
fn the_prefix_is_truncated_under_appends_and_readers() {
    for sync in MODES {
        let directory = tempdir().unwrap();
        let log = Log::open(&directory, small_segments().sync(sync)).unwrap();
        let truncate = || log.truncate_before(Offset(log.next_offset().0 / 2)).unwrap();
        let read = || read_along(log.entries(log.first_offset()), |offset| log.read(offset));
        let acknowledged = race(|payload| log.append(payload).unwrap(), &[&truncate, &read]);
        let first = log.first_offset();
        drop(log);
        let log = Log::open(&directory, small_segments()).unwrap();
        assert_eq!(all_of(log.entries(first)), acknowledged[first.0 as usize..]);
    }
}

#[test]
fn both_ends_are_truncated_under_appends_and_readers() {
    for sync in MODES {
        let directory = tempdir().unwrap();
        let log = Log::open(&directory, small_segments().sync(sync)).unwrap();
        let prefix = || log.truncate_before(Offset(log.next_offset().0 / 2)).unwrap();
        let suffix = || {
            let result = log.truncate_from(Offset(log.next_offset().0.saturating_sub(2)));
            assert!(matches!(result, Ok(()) | Err(Error::Compacted { .. })), "{result:?}");
        };
        let read = || read_along(log.entries(log.first_offset()), |offset| log.read(offset));
        let acknowledged = race(|payload| log.append(payload).unwrap(), &[&prefix, &suffix, &read]);

        let held = all_of(log.entries(log.first_offset()));
        assert_eq!(held.len() as u64, log.next_offset() - log.first_offset());
        assert!(held.iter().all(|entry| acknowledged.contains(entry)));
        drop(log);
        let log = Log::open(&directory, small_segments()).unwrap();
        assert_eq!(all_of(log.entries(log.first_offset())), held);
    }
}

#[test]
fn a_store_applies_in_order_under_snapshots_compaction_retention_and_readers() {
    for sync in MODES {
        let directory = tempdir().unwrap();
        let options = small_store().log(small_segments().sync(sync));
        let options = options.snapshot_policy(CountPolicy::new(40)).retain_entries(100);
        let store = Store::<History>::open(&directory, options.clone()).unwrap();
        let append = |payload: &[u8]| {
            let (offset, applied_before) = store.append(payload).unwrap();
            assert_eq!(offset.0, applied_before);
            offset
        };
        let snapshot = || _ = store.snapshot().unwrap();
        let compact = || _ = store.compact(Offset(store.next_offset().0 * 3 / 4)).unwrap();
        let read = || read_along(store.entries(store.first_offset()), |offset| store.read(offset));
        let acknowledged = race(append, &[&snapshot, &compact, &read]);
        store.close().unwrap();

        let store = Store::<History>::open(&directory, options).unwrap();
        assert!(store.state().0.iter().eq(acknowledged.iter().map(|(_, payload)| payload)));
    }
}
