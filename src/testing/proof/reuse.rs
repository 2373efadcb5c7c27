//! A reused file's stale bytes never pass for entries, for a torn write or for damage, and hide none.
//!
//! All entries have one size, so each stale batch and record lies just where a new one would.

use super::failures::{after_power_losses, contents, edited, open, open_with, options, refusal};
use super::rig::member;
use crate::audit::checker::{Checker, Depth};
use crate::error::Error;
use crate::log::format::batch::BATCH_HEADER_BYTES;
use crate::log::format::names::RECYCLED;
use crate::log::open::survey::Survey;
use crate::log::{Log, Options, ReadOnlyLog, SyncMode};
use crate::testing::disk::SimDisk;
use crate::units::Offset;

/// The first segment holds the entries below 10, and the one that reuses its file begins at 11.
const OLD: &str = "00000000.log";
const REUSED: &str = "00000011.log";

fn payload(offset: u64) -> String {
    format!("entry {offset:04}")
}

fn append(log: &Log, count: u64) {
    (0..count).for_each(|_| _ = log.append(payload(log.next_offset().0)).unwrap());
}

/// A log with one sealed segment, which is large enough to be reused.
fn sealed(options: Options) -> (SimDisk, Log) {
    let disk = SimDisk::new(0);
    disk.set_block_bytes(2);
    let log = open_with(&disk, options).unwrap();
    append(&log, 10);
    log.roll().unwrap();
    append(&log, 1);
    (disk, log)
}

/// Deletes the sealed segment and rolls. Returns whether that reused its file.
fn recycle_and_roll(log: &Log) -> bool {
    log.recycle_before(Offset(10)).and_then(|()| log.roll()).unwrap();
    log.segment_for(Offset(11)).header.is_reused
}

/// A log that has `count` entries in a reused file, and what that file held before.
fn reusing(count: u64) -> (SimDisk, Log, Vec<u8>) {
    let (disk, log) = sealed(options());
    log.idle();
    let stale = disk.files()[OLD].clone();
    assert!(recycle_and_roll(&log));
    append(&log, count);
    assert!(disk.files()[REUSED].ends_with(payload(9).as_bytes()) || count >= 9);
    (disk, log, stale)
}

fn payloads(end: u64) -> Vec<String> {
    (10..end).map(payload).collect()
}

fn kept_files(disk: &SimDisk) -> usize {
    RECYCLED.iter().filter(|name| disk.files().contains_key(**name)).count()
}

/// What `verify` finds: how many damaged places, and whether a torn write.
fn examine(disk: &SimDisk) -> (usize, bool) {
    let log = Checker::new(&disk.dir(), Depth::EveryByte, &|_, _| {}).check().unwrap();
    (log.damage().len(), log.segments.iter().any(|segment| segment.contents.torn.is_some()))
}

#[test]
fn after_any_number_of_appends_stale_bytes_are_no_entries_no_torn_write_and_no_damage() {
    for count in 0..12 {
        let (disk, _log, _) = reusing(count);
        for disk in after_power_losses(&disk).take(5) {
            assert_eq!(examine(&disk), (0, false), "after {count} appends");
            assert_eq!(contents(&open(&disk)), payloads(11 + count));
            assert!(!disk.files().keys().any(|name| name.contains(".torn-")));
        }
    }
}

#[test]
fn a_write_that_stops_at_any_byte_is_torn_and_no_more_is_kept_aside_than_it_covered() {
    let (disk, log, _) = reusing(2);
    let (before, start) = (disk.files()[REUSED].clone(), log.segment_for(Offset(11)).size.0);
    append(&log, 1);
    let batch_end = log.segment_for(Offset(11)).size.0 as usize;
    let written = start as usize..batch_end + BATCH_HEADER_BYTES;
    let after = disk.files()[REUSED].clone();
    for stop in written.clone() {
        let disk = edited(&disk, REUSED, |bytes| bytes[stop..].copy_from_slice(&before[stop..]));
        let torn = Survey::take(&disk.dir()).unwrap().unwrap().torn;
        let is_partly_written = ![&before, &after].contains(&&disk.files()[REUSED]);
        assert_eq!(torn.is_some(), is_partly_written, "at {stop}");
        assert!(torn.is_none_or(|torn| torn.end.0 <= written.end as u64), "at {stop}");
        assert_eq!(contents(&open(&disk)), payloads(if stop < batch_end { 13 } else { 14 }));
    }
}

#[test]
fn a_witnessed_batch_of_which_any_part_has_gone_back_to_stale_bytes_is_damage() {
    let (disk, log, stale) = reusing(1);
    let start = log.segment_for(Offset(11)).size.0 as usize;
    append(&log, 1);
    let end = log.segment_for(Offset(11)).size.0 as usize;
    append(&log, 1);
    for part in (start..end).flat_map(|split| [start..split + 1, split..end]) {
        let harmed = edited(&disk, REUSED, |bytes| {
            bytes[part.clone()].copy_from_slice(&stale[part.clone()])
        });
        if harmed.files() != disk.files() {
            assert_eq!(examine(&harmed).0, 1, "{part:?}");
            let damage = refusal(&harmed, |disk| open_with(disk, options()));
            assert_eq!(damage.offset, Some(Offset(12)), "{part:?}");
        }
    }
}

#[test]
fn a_stale_record_just_where_the_index_points_is_damage() {
    let (disk, log, stale) = reusing(3);
    let record = log.view().locate(Offset(12)).unwrap().slot;
    let start = record.record().unwrap().0 as usize;
    let place = start..start + record.record_bytes() as usize;
    assert!(stale[place.clone()].ends_with(payload(1).as_bytes()));
    log.roll().and_then(|()| log.close()).unwrap();

    let disk = edited(&disk, REUSED, |bytes| bytes[place.clone()].copy_from_slice(&stale[place]));
    assert!(matches!(open(&disk).read(Offset(12)), Err(Error::Damaged(_))));
    assert_eq!(examine(&disk).0, 1);
}

#[test]
fn a_file_is_not_reused_while_a_cursor_or_a_follower_of_another_process_is_in_it() {
    let (disk, log) = sealed(options());
    let mut entries = log.entries(Offset(0));
    entries.next_entry().unwrap();
    assert!(!recycle_and_roll(&log) && kept_files(&disk) == 0);
    assert_eq!(entries.count(), 10);

    let (disk, log) = sealed(options());
    let mut follower = ReadOnlyLog::open_in(disk.dir()).unwrap().follow(Offset(0));
    follower.next_entry(Default::default()).unwrap();
    assert!(!recycle_and_roll(&log));
}

#[test]
fn a_follower_of_another_process_reads_a_reused_file_as_far_as_is_committed() {
    let (disk, log, _) = reusing(0);
    let mut follower = ReadOnlyLog::open_in(disk.dir()).unwrap().follow(Offset(11));
    for offset in 11..25 {
        assert!(follower.next_entry(Default::default()).unwrap().is_none());
        append(&log, 1);
        log.idle();
        let entry = follower.next_entry(Default::default()).unwrap().unwrap();
        assert_eq!(entry.payload(), payload(offset).as_bytes());
    }
}

#[test]
fn few_files_are_kept_and_a_truncation_a_close_or_a_full_disk_gives_them_back() {
    let ways: [fn(&SimDisk, &Log); 3] = [
        |_, log| log.truncate_before(log.first_offset()).unwrap(),
        |_, log| log.shut_down().unwrap(),
        |disk, log| {
            disk.fill(0);
            log.append([7; 1000]).unwrap();
        },
    ];
    for (number, give_back) in ways.into_iter().enumerate() {
        let (disk, log) = sealed(options());
        for _ in 0..8 {
            append(&log, 10);
            log.roll().unwrap();
        }
        log.recycle_before(log.next_offset()).unwrap();
        assert_eq!((kept_files(&disk), log.segments().len()), (RECYCLED.len(), 1));
        give_back(&disk, &log);
        assert_eq!(kept_files(&disk), 0, "way {number}");
    }
}

#[test]
fn a_truncation_leaves_no_stale_entry_in_the_newest_segment() {
    let (disk, log, _) = reusing(1);
    log.truncate_before(Offset(11)).unwrap();
    assert!(memchr::memmem::find(&disk.files()[REUSED], b"entry 000").is_none());
}

#[test]
fn nothing_is_kept_on_a_disk_that_is_nearly_full_or_by_a_member() {
    let (disk, log) = sealed(options());
    log.idle();
    disk.fill(4000);
    assert!(!recycle_and_roll(&log));

    let owner = member(SyncMode::Always).log.owner;
    let (_, log) = sealed(Options { owner, has_state: true, ..options() });
    assert!(!recycle_and_roll(&log));
}
