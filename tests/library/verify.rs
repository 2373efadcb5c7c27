//! `verify` finds all damage, and none where there is none.

use std::fs;
use std::path::Path;

use walnode::{Error, Log, Offset, verify};

use super::{offsets_of, small_segments};

fn fill(directory: &Path) {
    let log = Log::open(directory, small_segments()).unwrap();
    for offset in 0..100 {
        log.append(format!("entry {offset:03}")).unwrap();
    }
    log.close().unwrap();
}

#[test]
fn each_damaged_file_is_named_with_its_first_unreadable_entry_and_left_as_it_is() {
    let directory = tempfile::tempdir().unwrap();
    fill(directory.path());
    assert_eq!(verify(&directory).unwrap(), []);

    let firsts = offsets_of(&directory, ".log");
    let segment = |index: usize| directory.path().join(format!("{:08}.log", firsts[index]));
    let metadata = directory.path().join("metadata1");
    let mut bytes = fs::read(segment(0)).unwrap();
    let payload = bytes.windows(9).position(|window| window == b"entry 002").unwrap();
    bytes[payload] ^= 1;
    fs::write(segment(0), &bytes).unwrap();
    fs::remove_file(segment(2)).unwrap();
    fs::remove_file(&metadata).unwrap();

    let damage = verify(&directory).unwrap();
    let found: Vec<_> = damage.into_iter().map(|damage| (damage.path, damage.offset)).collect();
    let missing = (segment(2), Some(Offset(firsts[2])));
    assert_eq!(found, [(metadata.clone(), None), (segment(0), Some(Offset(2))), missing]);
    assert_eq!(fs::read(segment(0)).unwrap(), bytes);
    assert!(!metadata.exists());
}

#[test]
fn a_directory_without_a_log_is_an_error_and_is_not_created() {
    let directory = tempfile::tempdir().unwrap();
    assert!(verify(&directory).unwrap_err().to_string().contains("it holds no log"));
    assert!(matches!(verify(directory.path().join("absent")), Err(Error::Io { .. })));
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn a_writer_that_appends_rolls_and_compacts_is_not_taken_for_damage() {
    let directory = tempfile::tempdir().unwrap();
    let log = Log::open(&directory, small_segments()).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for offset in 0..300 {
                log.append("an entry").unwrap();
                if offset % 50 == 49 {
                    log.truncate_before(Offset(offset - 20)).unwrap();
                }
            }
        });
        while !writer.is_finished() {
            assert_eq!(verify(&directory).unwrap(), []);
        }
    });
    assert_eq!(verify(&directory).unwrap(), []);
}
