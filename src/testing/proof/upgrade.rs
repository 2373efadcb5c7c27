//! A directory of format version 1 opens whole, whatever strikes its upgrade, and the metadata of
//! version 2 keeps its meaning.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use super::failures::{open_with, options};
use crate::log::format::metadata::{FIRST_JOINER_ID, METADATA_NAMES, MemberRecord, Metadata};
use crate::log::{Log, Options};
use crate::testing::disk::{Fault, SimDisk};
use crate::units::Offset;

/// The first keeps the page cache. The others lose power, each in its own way.
const SEEDS_PER_CALL: u64 = 5;

fn released(name: &str) -> SimDisk {
    let (disk, fixtures) =
        (SimDisk::new(0), Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures"));
    for file in fs::read_dir(fixtures.join("format").join(name)).unwrap().map(Result::unwrap) {
        disk.put(file.file_name().to_str().unwrap(), &fs::read(file.path()).unwrap());
    }
    disk
}

fn versions(disk: &SimDisk) -> [u8; 2] {
    METADATA_NAMES.map(|name| disk.files()[name][8])
}

fn snapshots(disk: &SimDisk) -> BTreeMap<String, Vec<u8>> {
    disk.files().into_iter().filter(|(name, _)| name.ends_with(".snap")).collect()
}

fn entries(log: &Log) -> Vec<(Offset, Vec<u8>)> {
    log.entries(log.first_offset()).map(Result::unwrap).collect()
}

/// Opens `original` with `fault` at each call in turn, and then for good. Returns whether any fault
/// left one copy of each version.
fn strike_each_call(name: &str, original: &SimDisk, fault: Fault) -> bool {
    let (metadata, _) = Metadata::read_newer(&original.dir()).unwrap();
    let options = || Options { owner: metadata.owner.clone(), ..options() };
    let expected = entries(&open_with(&original.fork(0), options()).unwrap());
    assert!(versions(original) == [1, 1] && !expected.is_empty());

    let mut saw_both_versions = false;
    for seed in 0.. {
        let (disk, calls) = (original.fork(seed), seed / SEEDS_PER_CALL);
        disk.plan(fault, calls);
        drop(open_with(&disk, options()));
        if disk.call_off() {
            assert!(calls > 10, "{name} was opened in {calls} calls");
            break;
        }
        disk.make_room();
        if seed % SEEDS_PER_CALL > 0 {
            disk.lose_power();
        }
        saw_both_versions |= versions(&disk) == [2, 1];

        let case = format!("{name}, {fault:?}, seed {seed}");
        let log = open_with(&disk, options()).unwrap_or_else(|error| panic!("{case}: {error}"));
        let upgraded = log.metadata().unwrap();
        assert_eq!((entries(&log), versions(&disk)), (expected.clone(), [2, 2]), "{case}");
        assert_eq!((upgraded.start, upgraded.vote), (metadata.start, metadata.vote), "{case}");
        assert_eq!(
            (upgraded.owner, upgraded.member_record),
            (metadata.owner.clone(), metadata.member_record)
        );
        assert!(snapshots(&disk) == snapshots(original), "{case}");
    }
    saw_both_versions
}

#[test]
fn a_fault_at_any_operation_of_the_upgrade_loses_nothing() {
    use Fault::{Full, Halfway, Io, Kill, PowerLoss};
    let members = ["member", "cluster/n1", "cluster/n2", "cluster/n3"];
    for name in ["compacted", "topics", "killed", "repaired", "store"].into_iter().chain(members) {
        let original = released(&format!("v1/{name}"));
        let faults = [PowerLoss, Kill, Halfway, Full, Io];
        assert!(faults.map(|fault| strike_each_call(name, &original, fault)).contains(&true));
    }
}

#[test]
fn the_metadata_of_version_2_is_read_and_written_as_it_was_released() {
    let read = |name: &str| {
        let disk = released(&format!("v2/{name}"));
        let (metadata, copy) = Metadata::read_newer(&disk.dir()).unwrap();
        assert_eq!(metadata.encode(), disk.files()[METADATA_NAMES[copy]], "{name}");
        metadata
    };
    // Retention by age goes by these marks.
    let lone = read("producers");
    let newest = *lone.timeline.marks().last().unwrap();
    let year = 1970 + newest.time.as_secs() / (365 * 24 * 60 * 60);
    assert!(newest.offset == lone.confirmed && (2025..2030).contains(&year), "{newest:?}");
    assert!(lone.member_record.is_none() && !lone.is_store && read("backup").owner.is_backup());

    let [removed, joiner] =
        ["servers/n1", "servers/n4"].map(|name| read(name).member_record.unwrap());
    assert_eq!(removed, MemberRecord { member: 0, is_removed: true, ..joiner });
    assert!(joiner.member >= FIRST_JOINER_ID && joiner.is_bound && !joiner.is_removed);
    assert!(read("store").is_store && read("replica").is_store);
    assert!(read("reused").newest.is_reused && read("restored").owner.is_replicated());
}
