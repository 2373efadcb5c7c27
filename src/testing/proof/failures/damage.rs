//! Bytes that are torn, damaged, missing or stale, and how a start tells which.

use super::*;
use crate::log::SyncMode;
use crate::log::format::batch::BATCH_HEADER_BYTES;
use crate::log::format::segment::FIRST_BATCH;
use crate::units::Offset;

const FIRST: &str = "00000000.log";

fn damage(disk: &SimDisk) -> Damage {
    refusal(disk, |disk| open_with(disk, options()))
}

/// Two entries in each of the segments at 0, 2 and 4.
fn three_segments() -> SimDisk {
    let (disk, log) = log_of(&[]);
    for _ in 0..3 {
        log.roll().unwrap();
        log.append("a").and_then(|_| log.append("b")).unwrap();
    }
    log.close().unwrap();
    disk
}

#[test]
fn a_last_batch_cut_at_any_byte_is_trimmed_and_appends_go_on() {
    let (disk, log) = log_of(&["a", "b"]);
    let start = size_bytes(&log);
    log.append_batch(&["torn", "together"]).unwrap();
    for cut in start..size_bytes(&log) {
        for filler in [&[][..], &[0; 200], &[0xA5; 200]] {
            let disk = edited(&disk, FIRST, |bytes| _ = bytes.splice(cut.., filler.to_vec()));
            for expected in [&["a", "b"][..], &["a", "b", "c"]] {
                let log = open(&disk);
                assert_eq!(contents(&log), expected, "cut at {cut}");
                log.append("c").unwrap();
                disk.lose_power();
            }
        }
    }
}

#[test]
fn a_batch_whose_last_sector_landed_without_its_first_is_torn_and_kept_aside() {
    let (disk, log) = log_of(&["a"]);
    let start = size_bytes(&log);
    log.append_batch(&["x".repeat(600), "whole".into()]).unwrap();
    let disk = edited(&disk, FIRST, |bytes| bytes[start..512].fill(0));
    assert_eq!(contents(&open(&disk)), ["a"]);
    assert!(disk.files()[&format!("{FIRST}.torn-{start}")].ends_with(b"whole"));
}

#[test]
fn a_new_segment_that_is_empty_zeroed_or_half_a_header_does_not_stop_a_start() {
    for (payloads, name) in [(&["a"][..], "00000001.log"), (&[], FIRST)] {
        let (disk, log) = log_of(payloads);
        let before = if payloads.is_empty() { SimDisk::new(0) } else { disk.fork(0) };
        log.roll().unwrap();
        let header = &disk.files()[name];
        for begun in [&[][..], &[0; 4096], &header[..header.len() / 2], header] {
            let log = open(&edited(&before, name, |bytes| *bytes = begun.into()));
            log.roll().and_then(|()| log.append("b")).unwrap();
            assert_eq!(contents(&log), [payloads, &["b"]].concat());
        }
    }
}

#[test]
fn any_flipped_byte_of_an_early_batch_is_damage_and_leaves_the_files_untouched() {
    let (disk, log) = log_of(&["early"]);
    let batch = FIRST_BATCH.0..size_bytes(&log) as u64;
    log.append("later").unwrap();
    for index in batch.clone() {
        let found = damage(&edited(&disk, FIRST, |bytes| bytes[index as usize] ^= 1));
        assert!(found.path.ends_with(FIRST) && (batch.start..=index).contains(&found.byte));
        assert_eq!(found.offset, Some(Offset(0)));
    }
}

#[test]
fn a_sealed_segment_that_is_shortened_anywhere_is_damage() {
    let (disk, name) = (three_segments(), "00000002.log");
    for length in 0..disk.files()[name].len() {
        assert!(damage(&edited(&disk, name, |bytes| bytes.truncate(length))).path.ends_with(name));
    }
}

#[test]
fn a_missing_segment_is_damage_that_names_its_offsets() {
    for (first, offsets) in [(0, "offsets 0 to 1"), (2, "offsets 2 to 3"), (4, "offsets from 4")] {
        let disk = three_segments();
        disk.delete(&format!("{first:08}.log"));
        let found = damage(&disk);
        assert!(found.offset == Some(Offset(first)) && found.problem.contains(offsets), "{found}");
    }
}

#[test]
fn a_segment_that_goes_missing_under_an_open_log_is_damage_to_every_kind_of_read() {
    let disk = three_segments();
    let log = open(&disk);
    disk.delete(FIRST);
    assert!(matches!(log.read(Offset(0)), Err(Error::Damaged(_))));
    assert!(matches!(log.entries(Offset(0)).next_entry(), Err(Error::Damaged(_))));
}

#[test]
fn a_store_whose_only_snapshot_has_a_flipped_bit_never_starts_as_if_empty() {
    let (disk, name) = (SimDisk::new(0), "00000002.snap");
    let store = open_store(&disk).unwrap();
    store.append_batch(&["a", "b"]).and_then(|_| store.compact(Offset(2))).unwrap();
    for bit in 0..disk.files()[name].len() * 8 {
        let disk = edited(&disk, name, |bytes| bytes[bit / 8] ^= 1 << (bit % 8));
        assert!(refusal(&disk, open_store).path.ends_with(name));
    }
}

#[test]
fn a_damaged_newest_snapshot_is_passed_over_only_where_the_log_closes_the_gap() {
    let (disk, name) = (SimDisk::new(0), "00000002.snap");
    let store = open_store(&disk).unwrap();
    for payload in ["a", "b"] {
        store.append(payload).and_then(|_| store.snapshot()).unwrap();
    }
    let older = disk.files()["00000001.snap"].clone();
    let rotted = || edited(&disk, name, |bytes| bytes[70] ^= 1);
    let recovered = open_store(&rotted()).unwrap();
    assert_eq!(*recovered.state(), *store.state());
    assert_eq!(recovered.engine().replay().from, Offset(1));

    store.compact(Offset(2)).unwrap();
    disk.put("00000001.snap", &older);
    assert!(refusal(&rotted(), open_store).path.ends_with(name));
}

#[test]
fn valid_batches_from_an_older_use_of_the_file_are_never_replayed() {
    let (disk, log) = log_of(&["a", "b", "c"]);
    let older = disk.files()[FIRST].clone();
    let foreign = {
        let disk = SimDisk::new(1);
        let log = open(&disk);
        ["a", "b", "c"].iter().for_each(|payload| _ = log.append(payload).unwrap());
        disk.files()[FIRST].clone()
    };
    log.truncate_from(Offset(0)).and_then(|()| log.append("x")).unwrap();
    let end = size_bytes(&log);
    for stale in [older, foreign] {
        // They lie just where the next batches would, and have just the offsets that those would.
        let disk = edited(&disk, FIRST, |bytes| _ = bytes.splice(end.., stale[end..].to_vec()));
        assert_eq!(contents(&open(&disk)), ["x"]);
    }
}

#[test]
fn valid_batches_from_a_rewritten_segment_are_never_replayed_once_it_is_truncated() {
    let ((disk, log), name) = (log_of(&["a", "b", "c"]), "00000001.log");
    log.truncate_before(Offset(1)).unwrap();
    let stale = disk.files()[name].split_at(FIRST_BATCH.0 as usize).1.to_vec();
    log.truncate_from(Offset(1)).unwrap();
    assert_eq!(contents(&open(&edited(&disk, name, |bytes| bytes.extend(stale)))), [""; 0]);
}

#[test]
fn in_every_sync_mode_a_later_batch_an_idle_moment_or_a_close_vouches_for_what_was_synced() {
    let witnesses: [fn(&Log); 3] = [
        |log| _ = log.sync().and_then(|()| log.append("later")).unwrap(),
        Log::idle,
        |log| log.shut_down().unwrap(),
    ];
    for sync in [SyncMode::Always, SyncMode::Batch10ms, SyncMode::None] {
        for witness in witnesses {
            let disk = SimDisk::new(0);
            let log = open_with(&disk, options().sync(sync)).unwrap();
            log.append("early").unwrap();
            witness(&log);
            let record = FIRST_BATCH.0 as usize + BATCH_HEADER_BYTES;
            let found = damage(&edited(&disk, FIRST, |bytes| bytes[record + 9] ^= 1));
            assert_eq!((found.byte, found.offset), (record as u64, Some(Offset(0))), "{sync:?}");
        }
    }
}

#[test]
fn a_damaged_snapshot_does_not_shadow_one_that_is_installed_at_its_offset() {
    use crate::testing::disk::Fault;
    use crate::testing::proof::rig::{Rig, member};
    use crate::testing::proof::step::Step::{Append, InstallKeeping, Open};

    for calls in 0.. {
        let mut rig = Rig::<Digests>::new(member(SyncMode::Always), calls);
        rig.run(&[Open, Append(3)]).unwrap();
        rig.disk.put("00000002.snap", b"rotten");
        let struck = rig.run_into(&[InstallKeeping(2)], Fault::PowerLoss, calls).unwrap();
        rig.run(&[Open]).unwrap_or_else(|why| panic!("after {calls} calls: {why}"));
        if !struck {
            break;
        }
    }
}
