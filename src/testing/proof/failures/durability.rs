//! Acknowledgements that come too early, and disks that fail, fill or forget.

use std::sync::mpsc;
use std::thread;

use parking_lot::Mutex;

use super::*;
use crate::log::SyncMode;
use crate::testing::disk::Fault;
use crate::units::Offset;

#[test]
fn a_snapshot_taken_while_appends_go_on_plus_the_tail_equals_a_full_replay() {
    let disk = SimDisk::new(0);
    let store = open_store(&disk).unwrap();
    store.append_batch(&["a", "b"]).unwrap();
    let ((started, has_started), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
    let first_sync = Mutex::new(Some((started, resumed)));
    disk.before_sync(move || {
        let channels = first_sync.lock().take();
        channels.inspect(|(started, resumed)| {
            started.send(()).map(|()| resumed.recv().unwrap()).unwrap()
        });
    });
    thread::scope(|scope| {
        let snapshot = scope.spawn(|| store.snapshot().unwrap());
        has_started.recv().unwrap();
        store.append_batch(&["c", "d"]).unwrap();
        resume.send(()).unwrap();
        assert_eq!(snapshot.join().unwrap(), Offset(2));
    });
    let (with, without) = (disk.fork(0), disk.fork(0));
    without.delete("00000002.snap");
    let [with, without] = [with, without].map(|disk| open_store(&disk).unwrap());
    assert_eq!((with.engine().replay().applied, without.engine().replay().applied), (2, 4));
    assert_eq!(*with.state(), *without.state());
    assert_eq!(*with.state(), *store.state());
}

#[test]
fn an_entry_acknowledged_after_a_roll_survives_the_loss_of_unsynced_names() {
    let (disk, log) = log_of(&["a"]);
    log.roll().and_then(|()| log.append("b")).unwrap();
    after_power_losses(&disk).for_each(|disk| assert_eq!(contents(&open(&disk)), ["a", "b"]));
}

#[test]
fn while_its_sync_is_held_back_an_entry_is_neither_acknowledged_nor_committed() {
    let (disk, log) = log_of(&[]);
    let ((started, has_started), (resume, resumed)) = (mpsc::channel(), mpsc::channel::<()>());
    let resumed = Mutex::new(resumed);
    disk.before_sync(move || _ = started.send(()).map(|()| resumed.lock().recv()));
    thread::scope(|scope| {
        let append = scope.spawn(|| log.append("a").unwrap());
        has_started.recv().unwrap();
        let (acknowledged, committed) = (append.is_finished(), log.committed());
        drop(resume);
        assert_eq!((acknowledged, committed), (false, Offset(0)));
        assert_eq!(append.join().unwrap(), Offset(0));
    });
}

#[test]
fn after_one_failed_sync_nothing_is_acknowledged_though_the_next_would_succeed() {
    let (disk, log) = log_of(&["a"]);
    disk.plan(Fault::Halfway, 1);
    assert!(matches!(log.append("b"), Err(Error::Uncertain { .. })));
    assert!(matches!(log.append("c"), Err(Error::Refused { .. })));
    assert!(log.sync().is_err() && log.wait(Offset(1)).is_err() && log.read(Offset(1)).is_err());
    assert_eq!(contents(&log), ["a"]);
    assert!(log.close().is_err());
}

#[test]
fn an_entry_that_was_read_after_a_kill_survives_a_power_loss() {
    // The process dies before its sync, or after one that dropped the pages.
    for (seed, fault) in (0..20).zip([Fault::Kill, Fault::Halfway].into_iter().cycle()) {
        let (disk, log) = log_of(&["a"]);
        disk.reseed(seed);
        disk.plan(fault, 1);
        log.append("b").unwrap_err();
        disk.kill();
        let log = open(&disk);
        assert_eq!(log.read(Offset(1)).unwrap(), b"b");
        after_power_losses(&disk).for_each(|disk| assert_eq!(contents(&open(&disk)), ["a", "b"]));
    }
}

#[test]
fn a_short_write_followed_by_more_appends_leaves_no_hole() {
    for seed in 0..50 {
        let (disk, log) = log_of(&["a"]);
        disk.reseed(seed);
        disk.plan(Fault::Halfway, 0);
        assert!(matches!(log.append("b"), Err(Error::Uncertain { .. })));
        assert_eq!(log.append("c").unwrap(), Offset(2));
        disk.lose_power();
        assert_eq!(contents(&open(&disk)), ["a", "b", "c"], "seed {seed}");
    }
}

#[test]
fn a_full_disk_loses_nothing_restarts_serves_reads_and_takes_writes_once_there_is_room() {
    let payload = "x".repeat(1500);
    for calls in 0..30 {
        let (disk, log) = log_of(&[]);
        disk.plan(Fault::Full, calls);
        let acknowledged = (0..).take_while(|_| log.append(&payload).is_ok()).count();
        assert!(matches!(log.append(&payload), Err(Error::Refused { .. })));
        assert_eq!(contents(&log), vec![&payload[..]; acknowledged]);

        let restarted = disk.fork(calls);
        restarted.lose_power();
        restarted.fill(0);
        let reopened = open(&restarted);
        assert_eq!(contents(&reopened), vec![&payload[..]; acknowledged]);
        reopened.append(&payload).unwrap_err();

        for (disk, log) in [(disk, log), (restarted, reopened)] {
            disk.make_room();
            let offset = log.append("room").unwrap();
            disk.lose_power();
            assert_eq!(open(&disk).read(offset).unwrap(), b"room");
        }
    }
}

#[test]
fn a_truncation_on_a_full_disk_has_no_effect_and_works_once_there_is_room() {
    let (disk, log) = log_of(&["a", "b"]);
    disk.fill(0);
    log.truncate_from(Offset(1)).unwrap_err();
    assert_eq!(contents(&open(&disk.fork(0))), ["a", "b"]);
    disk.make_room();
    log.truncate_from(Offset(1)).unwrap();
    assert_eq!(contents(&log), ["a"]);
}

#[test]
fn truncating_the_suffix_at_any_offset_then_appending_leaves_exactly_the_expected_entries() {
    let payloads = ["a", "b", "c", "d", "e", "f", "g", "h"];
    for first in 0..=payloads.len() {
        for cut in first..=payloads.len() {
            let (disk, log) = log_of(&payloads[..2]);
            for batch in payloads[2..].chunks(3) {
                log.roll().and_then(|()| log.append_batch(batch)).unwrap();
            }
            log.truncate_before(Offset(first as u64)).unwrap();
            log.truncate_from(Offset(cut as u64)).unwrap();
            assert_eq!(log.append("new").unwrap(), Offset(cut as u64));
            let expected = [&payloads[first..cut], &["new"]].concat();
            assert_eq!(contents(&log), expected);
            after_power_losses(&disk).for_each(|disk| assert_eq!(contents(&open(&disk)), expected));
        }
    }
}

#[test]
fn a_start_reads_the_tail_and_not_the_history() {
    let disk = SimDisk::new(0);
    let options =
        || StoreOptions::default().log(options().max_segment_bytes(64 << 20).sync(SyncMode::None));
    let store = Store::<Digests>::open_in(disk.dir(), options()).unwrap();
    store.append_batch(&vec![[7; 4000]; 1000]).unwrap();
    store.snapshot().and_then(|_| store.append("tail")).unwrap();
    store.close().unwrap();

    let before = disk.read_bytes();
    let store = Store::<Digests>::open_in(disk.dir(), options()).unwrap();
    let read_bytes = disk.read_bytes() - before;
    assert_eq!(store.engine().replay().applied, 1);
    assert!(read_bytes < 20_000, "{read_bytes} bytes read, of a history of 4 MB");
}
