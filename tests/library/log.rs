//! A log's limits, its lock, and its files.

use std::fs;

use tempfile::tempdir;
use walnode::{Error, Log, Offset, Options, SyncMode};

use crate::{eventually, offsets_of, small_segments};

fn numbered(directory: &tempfile::TempDir, count: u64) -> Log {
    let log = Log::open(directory, small_segments()).unwrap();
    (0..count).for_each(|number| _ = log.submit(number.to_string()).unwrap());
    log
}

#[test]
fn a_directory_is_locked_until_its_log_is_closed() {
    let parent = tempdir().unwrap();
    let directory = parent.path().join("made/on/demand");
    let log = Log::open(&directory, Options::default()).unwrap();
    let error = Log::open(&directory, Options::default()).unwrap_err();
    assert!(matches!(error, Error::Locked { .. }) && error.to_string().contains("demand"));
    log.close().unwrap();
    Log::open(&directory, Options::default()).unwrap();
}

#[test]
fn a_batch_with_one_entry_over_the_limit_is_refused_whole() {
    let directory = tempdir().unwrap();
    let log = Log::open(&directory, Options::default().max_entry_bytes(4)).unwrap();
    assert!(matches!(log.append_batch(&["four", "five!"]), Err(Error::TooLarge { .. })));
    assert_eq!(log.append("four").unwrap(), Offset(0));
}

#[test]
fn the_largest_offset_is_merely_past_the_end() {
    let directory = tempdir().unwrap();
    let (log, largest) = (numbered(&directory, 3), Offset(u64::MAX));
    assert!(matches!(log.read(largest), Err(Error::NotFound { .. })));
    assert!(matches!(log.wait(largest), Err(Error::NotFound { .. })));
    assert_eq!(log.entries(largest).count(), 0);
    log.truncate_from(largest).and_then(|()| log.truncate_before(largest)).unwrap();
    assert_eq!(log.first_offset()..log.next_offset(), Offset(3)..Offset(3));
}

#[test]
fn a_submitted_entry_reaches_its_file_with_no_further_call() {
    for sync in [SyncMode::Always, SyncMode::Batch10ms, SyncMode::None] {
        let directory = tempdir().unwrap();
        let log = Log::open(&directory, Options::default().sync(sync)).unwrap();
        log.submit("unattended").unwrap();
        let segment = || fs::read(directory.path().join("00000000.log")).unwrap();
        eventually(|| segment().windows(10).any(|bytes| bytes == b"unattended"));
    }
}

#[test]
fn a_missing_damaged_or_misplaced_index_is_rebuilt() {
    let directory = tempdir().unwrap();
    numbered(&directory, 500).close().unwrap();
    let path = |first| directory.path().join(format!("{first:08}.index"));
    let paths: Vec<_> = offsets_of(&directory, ".index").into_iter().map(path).collect();
    let indexes = || paths.iter().map(|path| fs::read(path).unwrap()).collect::<Vec<_>>();
    let sound = indexes();
    fs::remove_file(&paths[0]).unwrap();
    fs::write(&paths[1], &sound[1][..40]).unwrap();
    fs::write(&paths[2], &sound[3]).unwrap();

    let log = Log::open(&directory, small_segments()).unwrap();
    for number in 0..500 {
        assert_eq!(log.read(Offset(number)).unwrap(), number.to_string().as_bytes());
    }
    assert!(indexes() == sound);
}

#[test]
fn truncating_the_prefix_leaves_none_of_its_bytes_and_touches_no_file_of_others() {
    let directory = tempdir().unwrap();
    let foreign =
        ["1.log", "notes.txt", "00000000.log.bak"].map(|name| directory.path().join(name));
    foreign.iter().for_each(|path| fs::write(path, "theirs").unwrap());
    let log = Log::open(&directory, small_segments()).unwrap();
    for payload in ["secret"; 100].into_iter().chain(["public"; 100]) {
        log.submit(payload).unwrap();
    }
    log.truncate_before(Offset(100)).and_then(|()| log.close()).unwrap();

    for file in fs::read_dir(&directory).unwrap() {
        let bytes = fs::read(file.unwrap().path()).unwrap();
        assert!(!bytes.windows(6).any(|bytes| bytes == b"secret"));
    }
    assert_eq!(Log::open(&directory, small_segments()).unwrap().entries(Offset(100)).count(), 100);
    assert!(foreign.iter().all(|path| fs::read(path).unwrap() == b"theirs"));
}

#[test]
fn a_cursor_stops_at_a_truncation_instead_of_mixing_two_histories() {
    let directory = tempdir().unwrap();
    let log = numbered(&directory, 300);
    let mut entries = log.entries(Offset(0));
    entries.next_entry().unwrap();
    log.truncate_from(Offset(1)).and_then(|()| log.append_batch(&["new"; 300])).unwrap();
    assert!(entries.all(|entry| entry.unwrap().1 != b"new"));
}

#[test]
fn a_cursor_gives_all_that_a_truncation_leaves_and_nothing_that_it_removes() {
    for options in [small_segments(), Options::default()] {
        for cut in [999, 500, 10, 9] {
            let directory = tempdir().unwrap();
            let log = Log::open(&directory, options.clone()).unwrap();
            (0..10).for_each(|_| _ = log.append_batch(&["old"; 100]).unwrap());
            let mut entries = log.entries(Offset(0));
            assert_eq!(entries.by_ref().take(10).count(), 10);
            log.truncate_from(Offset(cut)).and_then(|()| log.append_batch(&["new"; 999])).unwrap();
            match entries.collect::<Result<Vec<_>, _>>() {
                Ok(rest) => assert!(
                    rest.into_iter().eq((10..cut).map(|it| (Offset(it), b"old".into())))
                        && cut >= 10
                ),
                Err(error) => {
                    assert!(cut == 9 && matches!(error, Error::NotFound { .. }), "{error}")
                }
            }
        }
    }
}

#[test]
fn the_next_segment_is_prepared_in_the_background_and_no_spare_is_left_behind() {
    let directory = tempdir().unwrap();
    let (spare, payload) = (directory.path().join("spare.tmp"), [7; 50_000]);
    let log = Log::open(&directory, Options::default().max_segment_bytes(4 << 20)).unwrap();
    let append = |count| (0..count).for_each(|_| _ = log.append(payload).unwrap());
    append(40);
    eventually(|| spare.metadata().is_ok_and(|spare| spare.len() == 4 << 20));
    append(80);
    log.close().unwrap();

    assert!(!spare.exists());
    assert_eq!(offsets_of(&directory, ".log").len(), 2);
    let log = Log::open(&directory, Options::default()).unwrap();
    assert_eq!(log.entries(Offset(0)).filter(|it| it.as_ref().unwrap().1 == payload).count(), 120);
}

#[test]
fn a_file_of_a_newer_format_is_refused_as_such() {
    let directory = tempdir().unwrap();
    numbered(&directory, 1).close().unwrap();
    for name in ["00000000.log", "metadata1", "metadata2"] {
        let path = directory.path().join(name);
        let sound = fs::read(&path).unwrap();
        let mut newer = sound.clone();
        newer[8] = 200;
        let crc = crc32fast::hash(&newer[..12]);
        newer[12..16].copy_from_slice(&crc.to_le_bytes());
        fs::write(&path, newer).unwrap();
        let refused = Log::open(&directory, Options::default());
        assert!(matches!(refused, Err(Error::UnknownVersion { version: 200, .. })), "{name}");
        fs::write(&path, sound).unwrap();
    }
}

#[test]
fn reads_stay_right_when_their_offsets_are_given_to_entries_of_other_sizes() {
    let directory = tempdir().unwrap();
    let log = Log::open(&directory, Options::default().max_segment_bytes(8000)).unwrap();
    let mut expected = Vec::new();
    for (round, kept) in [0, 700, 300, 0].into_iter().enumerate() {
        log.truncate_from(Offset(kept as u64)).unwrap();
        expected.truncate(kept);
        expected.extend((kept..1000).map(|number| format!("{number}{}", "-".repeat(round))));
        expected[kept..].iter().for_each(|payload| _ = log.submit(payload).unwrap());
        for (offset, payload) in (0..).map(Offset).zip(&expected) {
            assert_eq!(log.read(offset).unwrap(), payload.as_bytes());
        }
    }
}
