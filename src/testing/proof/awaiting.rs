//! Awaited appends and followers, while the disk is held back.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;

use super::failures::{contents, log_of, open, open_with};
use super::subject::Digests;
use crate::jobs::block_on;
use crate::log::{Options, ReadOnlyLog, SyncMode};
use crate::store::{Store, StoreOptions};
use crate::testing::disk::{Fault, SimDisk};
use crate::units::Offset;

/// No sync ends until the result is dropped.
fn hold_syncs(disk: &SimDisk) -> Sender<()> {
    let (release, released) = mpsc::channel();
    let released = Mutex::new(released);
    disk.before_sync(move || _ = released.lock().recv());
    release
}

/// Polls each of `futures` a few times. If that waited for the disk, the test would hang.
fn poll_in_vain<F: Future>(futures: &mut [Pin<Box<F>>]) {
    for _ in 0..3 {
        for future in &mut *futures {
            assert!(future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        }
    }
}

#[test]
fn awaiting_a_log_never_waits_for_the_disk_and_holds_entries_back_when_it_is_behind() {
    let disk = SimDisk::new(0);
    let log = open_with(&disk, Options::default()).unwrap();
    block_on(log.append_async("first")).unwrap();
    let (release, payload) = (hold_syncs(&disk), "x".repeat(1 << 20));
    let mut futures: Vec<_> = (0..30).map(|_| Box::pin(log.append_async(&payload))).collect();
    poll_in_vain(&mut futures);
    assert!((2..20).contains(&log.next_offset().0));

    drop(release);
    futures.into_iter().for_each(|future| _ = block_on(future).unwrap());
    disk.lose_power();
    assert_eq!(open(&disk).next_offset(), Offset(31));
}

#[test]
fn tasks_that_share_a_commit_are_told_of_success_only_for_entries_that_survive() {
    for fault in [Fault::Io, Fault::Halfway, Fault::Full, Fault::PowerLoss] {
        let mut partly_failed = 0;
        for calls in 0..30 {
            let disk = SimDisk::new(calls);
            let log = open_with(&disk, Options::default().max_segment_bytes(400)).unwrap();
            log.append("first").unwrap();
            // The jobs are held up, so that all tasks join one group. It spans a roll.
            let (release, released) = mpsc::channel::<()>();
            drop(log.jobs().run(move || Ok(released.recv())));
            let payload = |number: u64| number.to_string().repeat(50);
            let mut futures: Vec<_> =
                (1..4).map(|number| Box::pin(log.append_async(payload(number * 11)))).collect();
            poll_in_vain(&mut futures);
            disk.plan(fault, calls);
            drop(release);

            // Each is now polled with another waker than the one that it left.
            let results: Vec<_> = futures.into_iter().map(block_on).collect();
            disk.call_off();
            let survivor = disk.fork(calls);
            survivor.make_room();
            survivor.lose_power();
            let recovered = open(&survivor);
            for offset in results.iter().flatten() {
                assert_eq!(recovered.read(*offset).unwrap(), payload(offset.0 * 11).as_bytes());
            }
            partly_failed += u32::from(results[0].is_ok() && results[2].is_err());
        }
        assert!(partly_failed > 0, "{fault:?} never struck between two tasks' entries");
    }
}

#[test]
fn a_waker_that_panics_keeps_no_other_task_asleep_and_fails_no_commit() {
    struct Panicking;
    impl Wake for Panicking {
        fn wake(self: Arc<Self>) {
            panic!("this waker is broken");
        }
    }
    let waker = Waker::from(Arc::new(Panicking));
    let disk = SimDisk::new(0);
    let log = open_with(&disk, Options::default()).unwrap();
    let mut follower = log.follow(log.append("first").unwrap() + 1);
    let release = hold_syncs(&disk);
    let (mut read, mut append) = (pin!(follower.next_entry_async()), pin!(log.append_async("a")));
    assert!(read.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
    assert!(append.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
    let mut other = [Box::pin(log.append_async("b"))];
    poll_in_vain(&mut other);

    drop(release);
    assert_eq!(other.map(|future| block_on(future).unwrap()), [Offset(2)]);
    assert_eq!(block_on(append).unwrap(), Offset(1));
}

#[test]
fn an_entry_whose_future_is_dropped_is_applied_if_it_is_stored() {
    let disk = SimDisk::new(0);
    let store = Store::<Digests>::open_in(disk.dir(), StoreOptions::default()).unwrap();
    block_on(store.append_async("first")).unwrap();
    let release = hold_syncs(&disk);
    let append = |number: u32| Box::pin(store.append_async(number.to_string().repeat(100_000)));
    poll_in_vain(&mut (0..200).map(append).collect::<Vec<_>>());
    assert!((2..100).contains(&store.next_offset().0));

    drop(release);
    store.append("last").unwrap();
    disk.lose_power();
    let replayed = Store::<Digests>::open_in(disk.dir(), StoreOptions::default()).unwrap();
    assert_eq!(*replayed.state(), *store.state());
}

#[test]
fn no_follower_sees_an_entry_whose_sync_failed() {
    let (disk, log) = log_of(&["a"]);
    let reader = ReadOnlyLog::open_in(disk.dir()).unwrap();
    disk.plan(Fault::Halfway, 1);
    log.append("b").unwrap_err();
    for mut follower in [log.follow(Offset(0)), reader.follow(Offset(0))] {
        assert_eq!(follower.next_entry(Duration::ZERO).unwrap().unwrap().payload(), b"a");
        assert!(!matches!(follower.next_entry(Duration::ZERO), Ok(Some(_))));
    }
    assert_eq!(ReadOnlyLog::open_in(disk.dir()).unwrap().next_offset().unwrap(), Offset(1));
}

#[test]
fn a_reader_sees_at_once_what_a_writer_acknowledges_before_it_syncs() {
    let disk = SimDisk::new(0);
    let options = Options { threads: false, ..Options::default() };
    drop(open_with(&disk, options.clone()));
    let reader = ReadOnlyLog::open_in(disk.dir()).unwrap();
    for (sync, seen) in [(SyncMode::None, 1), (SyncMode::Always, 1), (SyncMode::Batch10ms, 3)] {
        let log = open_with(&disk, options.clone().sync(sync)).unwrap();
        log.append("a").unwrap();
        assert_eq!(reader.next_offset().unwrap(), Offset(seen));
    }
}

#[test]
fn a_restart_at_any_offset_is_all_or_nothing() {
    for (offset, calls) in
        [1, 2, 3, 100].into_iter().flat_map(|it| (0..20).map(move |calls| (it, calls)))
    {
        let (disk, log) = log_of(&["a", "b", "c"]);
        log.truncate_before(Offset(1)).unwrap();
        disk.reseed(calls);
        disk.plan(Fault::PowerLoss, calls);
        let restarted = log.restart_at(Offset(offset));
        disk.call_off();
        disk.lose_power();
        let log = open(&disk);
        if restarted.is_ok() || contents(&log) != ["b", "c"] {
            assert_eq!(
                log.first_offset()..log.append("d").unwrap(),
                Offset(offset)..Offset(offset)
            );
        }
    }
}
