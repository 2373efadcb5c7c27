//! A log that is cut again and again reuses its files, unless someone else can still reach them.
#![cfg(unix)]

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use tempfile::tempdir;
use walnode::{Error, Log, Offset, Options, ReadOnlyLog, SyncMode};

use crate::{eventually, offsets_of};

/// So many entries fill a segment that is large enough to be reused.
const PER_SEGMENT: u64 = 10;

fn open(directory: &Path) -> Log {
    Log::open(directory, Options::default().sync(SyncMode::None).max_segment_bytes(310_000))
        .unwrap()
}

fn payload(offset: Offset) -> Vec<u8> {
    offset.0.to_le_bytes().repeat(3750)
}

fn append(log: &Log, count: u64) {
    (0..count).for_each(|_| _ = log.append(payload(log.next_offset())).unwrap());
}

fn segment(directory: &Path, first: u64) -> PathBuf {
    directory.join(format!("{first:08}.log"))
}

fn kept_files(directory: &Path) -> usize {
    let names = fs::read_dir(directory).unwrap().map(|file| file.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().starts_with("spare-")).count()
}

/// Fills a segment and a bit, calls `share` with the first one's path, deletes that, and rolls.
fn recycle_first_segment<T>(directory: &Path, share: impl FnOnce(&Path) -> T) -> T {
    let log = open(directory);
    append(&log, 2 * PER_SEGMENT);
    let shared = share(&segment(directory, 0));
    log.recycle_before(Offset(PER_SEGMENT)).unwrap();
    append(&log, PER_SEGMENT);
    assert_eq!(offsets_of(directory, ".log"), [PER_SEGMENT, 2 * PER_SEGMENT]);
    shared
}

#[test]
fn a_deleted_segments_file_becomes_a_new_one() {
    // A log that is idle for two seconds gives the file back, and a loaded machine can make it so.
    eventually(|| {
        let directory = tempdir().unwrap();
        // Held open, its inode cannot go to another file.
        let old = recycle_first_segment(directory.path(), |path| File::open(path).unwrap());
        let log = open(directory.path());
        assert_eq!(log.read(Offset(25)).unwrap(), payload(Offset(25)));
        let newest = segment(directory.path(), 2 * PER_SEGMENT);
        old.metadata().unwrap().ino() == newest.metadata().unwrap().ino()
    });
}

#[test]
fn a_file_with_a_hard_or_symbolic_link_is_left_as_it_was() {
    let ways: [fn(&Path, &Path); 2] = [
        |path, copy| fs::hard_link(path, copy).unwrap(),
        |path, copy| fs::rename(path, copy).and_then(|()| symlink(copy, path)).unwrap(),
    ];
    for link in ways {
        let (directory, backup) = (tempdir().unwrap(), tempdir().unwrap());
        let copy = backup.path().join("copy");
        let before = recycle_first_segment(directory.path(), |path| {
            link(path, &copy);
            fs::read(path).unwrap()
        });
        // Sealing may have cut off the zeros meanwhile.
        assert!(fs::read(&copy).unwrap()[..300_000] == before[..300_000]);
    }
}

#[test]
fn a_reader_that_is_inside_a_deleted_segment_reads_it_to_its_end() {
    let directory = tempdir().unwrap();
    let mut follower = recycle_first_segment(directory.path(), |_| {
        let mut follower = ReadOnlyLog::open(&directory).unwrap().follow(Offset(0));
        follower.next_entry(Duration::ZERO).unwrap().unwrap();
        follower
    });
    for offset in (1..PER_SEGMENT).map(Offset) {
        assert!(follower.next_entry(Duration::ZERO).unwrap().unwrap().payload() == payload(offset));
    }
}

#[test]
fn an_idle_log_gives_the_kept_files_back() {
    let directory = tempdir().unwrap();
    let log = open(directory.path());
    append(&log, 8 * PER_SEGMENT);
    log.recycle_before(log.next_offset()).unwrap();
    assert!(kept_files(directory.path()) <= 4 && offsets_of(&directory, ".log").len() == 1);
    eventually(|| kept_files(directory.path()) == 0);
}

#[test]
fn reads_and_checks_beside_a_writer_that_recycles_meet_no_wrong_entry_and_no_damage() {
    let directory = tempdir().unwrap();
    let (log, is_done) = (open(directory.path()), AtomicBool::new(false));
    let reader = ReadOnlyLog::open(&directory).unwrap();
    let expect_right = |offset, read: walnode::Result<Vec<u8>>| match read {
        Ok(read) => assert!(read == payload(offset), "offset {offset}"),
        Err(Error::Compacted { .. } | Error::NotFound { .. }) => {}
        Err(error) => panic!("offset {offset}: {error}"),
    };
    let until_done = |look: &dyn Fn(Offset)| {
        while !is_done.load(Ordering::Relaxed) {
            look(log.first_offset());
            thread::sleep(Duration::from_millis(1));
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| until_done(&|offset| expect_right(offset, log.read(offset))));
        scope.spawn(|| until_done(&|offset| expect_right(offset, reader.read(offset))));
        scope.spawn(|| until_done(&|_| assert_eq!(walnode::verify(&directory).unwrap(), [])));
        for round in 0..60 {
            append(&log, PER_SEGMENT);
            log.recycle_before(Offset(round * PER_SEGMENT)).unwrap();
        }
        is_done.store(true, Ordering::Relaxed);
    });
}
