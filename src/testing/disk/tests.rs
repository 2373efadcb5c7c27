//! The crash tests are worth only as much as this disk is unkind.

use std::collections::BTreeSet;

use super::{Fault, SimDisk};
use crate::disk::{Access, File};
use crate::error::Error;
use crate::units::Position;

const START: Position = Position(0);

fn with_file(bytes: &[u8]) -> (SimDisk, File) {
    let disk = SimDisk::new(0);
    disk.put("file", bytes);
    let file = disk.dir().open("file", Access::Write).unwrap();
    (disk, file)
}

fn after_power_losses(disk: &SimDisk) -> impl Iterator<Item = SimDisk> {
    (0..500).map(|seed| disk.fork(seed)).inspect(SimDisk::lose_power)
}

#[test]
fn unsynced_sectors_are_lost_reordered_zeroed_or_garbled() {
    let (disk, file) = with_file(&[1; 1024]);
    file.write(&[2; 1024], START).unwrap();
    let ends = after_power_losses(&disk).map(|disk| disk.files()["file"].clone());
    let ends: BTreeSet<_> = ends.map(|bytes| (bytes[0], bytes[1023].min(3))).collect();
    assert!(ends.is_superset(&[(1, 1), (1, 2), (2, 1), (2, 2), (2, 0), (2, 3)].into()), "{ends:?}");
}

#[test]
fn synced_bytes_and_those_that_a_write_does_not_change_are_safe() {
    let (disk, file) = with_file(b"");
    file.write(b"same old", START).unwrap();
    file.sync().unwrap();
    file.write(b"same new", START).unwrap();
    assert!(after_power_losses(&disk).all(|disk| disk.files()["file"].starts_with(b"same ")));
}

#[test]
fn unsynced_names_and_sizes_are_forgotten_independently() {
    let (disk, file) = with_file(b"bytes");
    disk.put("removed", b"");
    disk.put("from", b"");
    let dir = disk.dir();
    dir.open("created", Access::Create).unwrap();
    dir.remove("removed").unwrap();
    dir.rename("from", "to").unwrap();
    file.truncate(START).unwrap();
    let outcomes: BTreeSet<_> = after_power_losses(&disk).map(|disk| disk.files()).collect();
    assert_eq!(outcomes.len(), 16);
    assert!(outcomes.iter().all(|files| files.contains_key("from") != files.contains_key("to")));
}

#[test]
fn the_directory_can_vanish_until_its_parents_are_synced() {
    let disk = SimDisk::new(0);
    disk.dir().open("file", Access::Create).unwrap();
    disk.dir().sync().unwrap();
    assert!(after_power_losses(&disk).any(|disk| disk.files().is_empty()));
    disk.dir().sync_parents().unwrap();
    assert!(after_power_losses(&disk).all(|disk| !disk.files().is_empty()));
}

#[test]
fn pages_that_a_failed_sync_dropped_are_readable_but_no_later_sync_writes_them() {
    let lost = (0..20).filter(|&seed| {
        let disk = with_file(b"old").0.fork(seed);
        let file = disk.dir().open("file", Access::Write).unwrap();
        file.write(b"new", START).unwrap();
        disk.plan(Fault::Halfway, 0);
        file.sync().unwrap_err();
        file.sync().unwrap();
        assert_eq!(disk.files()["file"], b"new");
        disk.lose_power();
        disk.files()["file"] == b"old"
    });
    assert!(lost.count() > 0);
}

#[test]
fn a_full_disk_refuses_only_growth() {
    let (disk, file) = with_file(b"1234");
    disk.fill(1);
    file.write(b"abcd", START).unwrap();
    file.write(b"efg", Position(4)).unwrap_err();
    assert_eq!(disk.files()["file"], b"abcde");
    assert!(disk.dir().open("new", Access::Create).is_err());
    disk.make_room();
    file.write(b"efg", Position(4)).unwrap();
}

#[test]
fn a_killed_process_loses_its_lock_and_handles_but_not_its_writes() {
    let (disk, file) = with_file(b"old");
    let dir = disk.dir();
    let dead_lock = dir.lock().unwrap();
    file.write(b"new", START).unwrap();
    disk.kill();
    assert!(file.sync().is_err() && file.end().is_err() && dir.list().is_err());
    assert_eq!(disk.files()["file"], b"new");
    let _lock = disk.dir().lock().unwrap();
    drop(dead_lock);
    assert!(matches!(disk.dir().lock(), Err(Error::Locked { .. })));
}

#[test]
fn a_directory_whose_sync_failed_never_reports_success_again() {
    let disk = SimDisk::new(0);
    let dir = disk.dir();
    disk.plan(Fault::Io, 0);
    assert!(dir.sync().is_err() && dir.sync().is_err() && dir.sync().is_err());
}
