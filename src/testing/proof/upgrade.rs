//! A directory of format version 1 opens whole, whatever strikes its upgrade.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use super::failures::{open_with, options};
use crate::log::format::metadata::{METADATA_NAMES, Metadata};
use crate::log::{Log, Options};
use crate::testing::disk::{Fault, SimDisk};
use crate::units::Offset;

fn released(name: &str) -> SimDisk {
    let (disk, fixtures) =
        (SimDisk::new(0), Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures"));
    for file in fs::read_dir(fixtures.join("format/v1").join(name)).unwrap().map(Result::unwrap) {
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

#[test]
fn a_fault_at_any_operation_of_the_upgrade_loses_nothing() {
    for name in ["compacted", "topics", "member"] {
        let original = released(name);
        let (metadata, _) = Metadata::read_newer(&original.dir()).unwrap();
        let options = || Options { owner: metadata.owner.clone(), ..options() };
        let expected = entries(&open_with(&original.fork(0), options()).unwrap());
        assert!(versions(&original) == [1, 1] && !expected.is_empty());

        let mut saw_both_versions = false;
        let faults = [Fault::PowerLoss, Fault::Kill, Fault::Halfway, Fault::Full];
        for seed in 0..800 {
            let disk = original.fork(seed);
            disk.plan(faults[seed as usize % 4], seed / 4 % 20);
            drop(open_with(&disk, options()));
            disk.call_off();
            disk.make_room();
            disk.lose_power();
            saw_both_versions |= versions(&disk) == [2, 1];

            let log = open_with(&disk, options())
                .unwrap_or_else(|error| panic!("{name}, seed {seed}: {error}"));
            let upgraded = log.metadata().unwrap();
            assert_eq!((entries(&log), versions(&disk)), (expected.clone(), [2, 2]), "seed {seed}");
            assert_eq!((upgraded.start, upgraded.vote), (metadata.start, metadata.vote));
            assert!(snapshots(&disk) == snapshots(&original), "{name}, seed {seed}");
        }
        assert!(saw_both_versions);
    }
}
