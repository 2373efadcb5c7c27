//! Threads that meet inside the engine. Any order must pass; the simulated disk lets many be tried.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use super::failures::{after_power_losses, contents, log_of, open, open_with, options};
use crate::log::{Options, SyncMode};
use crate::testing::disk::{Fault, SimDisk};
use crate::units::Offset;

#[test]
fn appends_that_arrive_during_a_sync_share_the_next() {
    let (disk, log) = log_of(&[]);
    let (log, syncs) = (Arc::new(log), Arc::new(AtomicU64::new(0)));
    let (in_sync, observed) = (Arc::new(Barrier::new(2)), Arc::downgrade(&log));
    let (counted, arrived) = (syncs.clone(), in_sync.clone());
    disk.before_sync(move || {
        if counted.fetch_add(1, Ordering::SeqCst) == 0 {
            arrived.wait();
            while observed.upgrade().unwrap().next_offset() < Offset(9) {
                thread::yield_now();
            }
        }
    });
    thread::scope(|scope| {
        scope.spawn(|| log.append("first").unwrap());
        in_sync.wait();
        (0..8).for_each(|_| _ = scope.spawn(|| log.append("later").unwrap()));
    });
    assert_eq!((syncs.load(Ordering::SeqCst), log.durable()), (2, Offset(9)));
}

#[test]
fn a_power_loss_amid_threads_takes_no_acknowledged_entry() {
    for seed in 0..100 {
        let disk = SimDisk::new(seed);
        let log = open_with(&disk, Options::default().max_segment_bytes(600)).unwrap();
        disk.plan(Fault::PowerLoss, seed * 3);
        let write = |writer| {
            let payloads = (0..).map(|number| format!("{writer}.{number}"));
            payloads.map_while(|it| Some((log.append(&it).ok()?, it))).collect::<Vec<_>>()
        };
        let acknowledged = thread::scope(|scope| {
            [0, 1, 2].map(|writer| scope.spawn(move || write(writer))).map(|it| it.join().unwrap())
        });
        let log = open(&disk);
        for (offset, payload) in acknowledged.concat() {
            assert_eq!(log.read(offset).unwrap(), payload.as_bytes(), "seed {seed}");
        }
    }
}

#[test]
fn the_background_syncs_a_busy_log_in_batches_and_an_idle_one_in_any_mode() {
    for (sync, busy) in [(SyncMode::Batch10ms, true), (SyncMode::None, false)] {
        let disk = SimDisk::new(0);
        let log = open_with(&disk, Options::default().sync(sync)).unwrap();
        log.append("a").unwrap();
        // The limit is there only so that a failure is not a hang.
        let synced = (0..100_000).any(|_| {
            thread::sleep(Duration::from_millis(1));
            if busy {
                log.append("b").unwrap();
            }
            log.durable() > Offset(0)
        });
        assert!(synced, "{sync:?}");
        after_power_losses(&disk).for_each(|disk| assert_eq!(contents(&open(&disk))[0], "a"));
    }
}

#[test]
fn busy_appenders_never_leave_an_entry_unsynced_past_its_batch() {
    let log = open_with(&SimDisk::new(0), Options::default().sync(SyncMode::Batch10ms)).unwrap();
    let append_busily = || {
        for _ in 0..5 {
            let (offset, written) = (log.append("watched").unwrap(), Instant::now());
            while written.elapsed() < Duration::from_millis(10) {
                log.append("").unwrap();
            }
            // Whoever writes this one has seen the deadline pass.
            log.append("").unwrap();
            assert!(log.durable() > offset);
        }
    };
    thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(append_busily)));
}

#[test]
fn while_a_truncation_waits_for_the_disk_the_log_can_be_read_and_asked() {
    let (disk, log) = log_of(&["kept", "cut"]);
    let (log, asked) = (Arc::new(log), Arc::new(AtomicU64::new(0)));
    let (observed, counted) = (Arc::downgrade(&log), asked.clone());
    disk.before_sync(move || {
        let Some(log) = observed.upgrade() else { return };
        assert_eq!(log.read(Offset(0)).unwrap(), b"kept");
        assert!(!log.has_queue_capacity() && log.next_offset() >= Offset(1));
        counted.fetch_add(1, Ordering::SeqCst);
    });
    log.truncate_from(Offset(1)).unwrap();
    assert!(asked.load(Ordering::SeqCst) > 0 && log.has_queue_capacity());
}

#[test]
fn a_truncation_of_the_suffix_never_moves_the_start_back() {
    let (disk, log) = log_of(&[]);
    let (kept, done) = (AtomicU64::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..1000 {
                let offsets = log.append_batch(&["kept", "cut"]).unwrap();
                kept.store(offsets.start.0, Ordering::SeqCst);
                log.truncate_from(offsets.start + 1).unwrap();
            }
            done.store(true, Ordering::SeqCst);
        });
        let mut first = Offset(0);
        while !done.load(Ordering::SeqCst) {
            assert_eq!(log.first_offset(), first);
            first = Offset(kept.load(Ordering::SeqCst));
            log.start_at(log.boundary(first).unwrap(), false).unwrap();
            log.delete_old_segments().unwrap();
        }
    });
    after_power_losses(&disk).for_each(|disk| assert_eq!(contents(&open(&disk)), contents(&log)));
}

#[test]
fn once_a_log_is_closed_no_thread_that_still_holds_it_changes_a_file() {
    for _ in 0..200 {
        let (disk, log) = log_of(&[]);
        let closed = thread::scope(|scope| {
            scope.spawn(|| (0..10_000).take_while(|_| log.append("a").is_ok()).count());
            while log.committed() == Offset(0) {
                thread::yield_now();
            }
            log.shut_down().unwrap();
            assert!(log.is_broken());
            disk.files()
        });
        assert!(disk.files() == closed);
    }
}

#[test]
fn open_files_do_not_grow_with_the_log() {
    let disk = SimDisk::new(0);
    let log = open_with(&disk, options().max_segment_bytes(1)).unwrap();
    for _ in 0..300 {
        log.read(log.append("a").unwrap()).unwrap();
    }
    (0..300).for_each(|offset| _ = log.read(Offset(offset)).unwrap());
    assert_eq!(log.segments().len(), 300);
    assert!(disk.open_files() < 80, "{} files are open", disk.open_files());
    log.truncate_before(Offset(300)).unwrap();
    log.idle();
    assert_eq!(disk.open_files(), 3, "the newest segment and the metadata");
}
