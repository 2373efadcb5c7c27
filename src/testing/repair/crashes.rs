//! A fault at every file operation of a repair, and of the node that the tools look at.

use std::collections::{BTreeMap, BTreeSet};

use super::sample::{END, Harm, Sample, examine, repair};
use crate::error::Error;
use crate::log::format::metadata::{METADATA_NAMES, Metadata};
use crate::log::format::names::REPAIRING;
use crate::testing::disk::{Fault, SimDisk, Site};
use crate::units::Offset;

/// Between them these need every kind of step.
fn damaged_directories() -> Vec<(Sample, SimDisk)> {
    let cases: [(_, &[_]); 6] = [
        (Sample::Compacted, &[(Harm::Flip(150), "00000006.log"), (Harm::Cut(150), "00000024.log")]),
        (Sample::Compacted, &[(Harm::Delete, "00000004.snap"), (Harm::Delete, "00000018.log")]),
        (Sample::Retained, &[(Harm::Flip(20), "00000008.snap"), (Harm::Cut(9), "metadata2")]),
        (Sample::Plain, &[(Harm::Delete, "metadata1"), (Harm::Flip(40), "metadata2")]),
        (Sample::Member, &[(Harm::Flip(150), "00000006.log")]),
        (Sample::Member, &[(Harm::Delete, "metadata1"), (Harm::Flip(40), "metadata2")]),
    ];
    let harm_all = |(sample, harms): (Sample, &[(Harm, &str)])| {
        let disk = sample.build();
        harms.iter().for_each(|(harm, name)| harm.to(&disk, name));
        (sample, disk)
    };
    let directories = cases.map(harm_all);
    // In this one, an earlier repair was killed just after it had removed its marker.
    directories[1].1.put(REPAIRING, b"");
    directories[1].1.dir().remove(REPAIRING).unwrap();
    directories.into()
}

/// Strikes each call of a repair with `fault`, repairs again, and returns how often that gave the
/// files of an undisturbed repair. `Err` describes the first time that it did not.
fn interrupt_everywhere(fault: Fault, seeds: u64, skipped: Option<Site>) -> Result<u64, String> {
    let mut count = 0;
    for (sample, damaged) in damaged_directories() {
        let undisturbed = damaged.fork(0);
        repair(&undisturbed).unwrap();
        let expected = undisturbed.files();
        for (calls, seed) in (0..).flat_map(|calls| (0..seeds).map(move |seed| (calls, seed))) {
            let disk = damaged.fork(calls * seeds + seed);
            disk.skip_syncs(skipped);
            disk.plan(fault, calls);
            let reported_done = repair(&disk).is_ok();
            let was_spared = disk.call_off();
            disk.kill();
            disk.make_room();
            let what = format!("{sample:?}, {fault:?} at call {calls}, seed {seed}");
            check_in_between(sample, &damaged.files(), &disk)
                .map_err(|it| format!("{what}: {it}"))?;
            if !reported_done {
                // The second try loses power as well, at some point or other.
                disk.plan(Fault::PowerLoss, fastrand::Rng::with_seed(calls ^ seed << 32).u64(..60));
                let _ = repair(&disk);
                disk.call_off();
                disk.kill();
                // Once for a marker that has come back, and once for the damage.
                repair(&disk)
                    .and_then(|_| repair(&disk))
                    .map_err(|error| format!("{what}: {error:#}"))?;
            } else {
                disk.lose_power();
            }
            let mut files = disk.files();
            files.retain(|name, _| !name.ends_with(".tmp"));
            if files != expected {
                return Err(format!("{what} gives {:?}", files.keys()));
            }
            count += 1;
            if was_spared && seed + 1 == seeds {
                break;
            }
        }
    }
    Ok(count)
}

/// No node may start on half a repair, and no member may lose a file before it is marked.
fn check_in_between(
    sample: Sample,
    before: &BTreeMap<String, Vec<u8>>,
    disk: &SimDisk,
) -> Result<(), &'static str> {
    let files = disk.files();
    if files.contains_key(REPAIRING)
        && !matches!(sample.open(&disk.fork(0)), Err(Error::Damaged(_)))
    {
        return Err("a node starts");
    }
    let has_lost_a_segment =
        before.iter().any(|(name, bytes)| name.ends_with(".log") && files.get(name) != Some(bytes));
    let is_unmarked = Metadata::read_newer(&disk.dir()).is_ok_and(|(it, _)| !it.rejoining);
    match sample == Sample::Member && has_lost_a_segment && is_unmarked {
        true => Err("a member is cut before it is marked"),
        false => Ok(()),
    }
}

#[test]
fn a_repair_that_is_interrupted_anywhere_and_run_again_ends_the_same() {
    for (fault, seeds) in
        [(Fault::PowerLoss, 8), (Fault::Kill, 4), (Fault::Io, 1), (Fault::Full, 2)]
    {
        println!("{fault:?}: {}", interrupt_everywhere(fault, seeds, None).unwrap());
    }
}

#[test]
fn a_repair_that_finds_the_disk_full_leaves_the_files_as_they_were() {
    let (_, disk) = damaged_directories().remove(0);
    let before = disk.files();
    disk.fill(300);
    let error = format!("{:#}", repair(&disk).err().unwrap());
    assert!(error.contains("the log is as it was"), "{error}");
    assert_eq!(disk.files(), before);
}

#[test]
fn a_power_loss_in_a_node_damages_nothing_but_the_metadata_copy_being_written() {
    for sample in [Sample::Compacted, Sample::Retained, Sample::Member] {
        for calls in 0.. {
            let disk = SimDisk::new(calls);
            disk.plan(Fault::PowerLoss, calls);
            let _ = sample.fill(&disk);
            if disk.call_off() {
                assert_eq!(examine(&disk).offsets(), Offset(sample.start())..Offset(END));
                break;
            }
            let damage = examine(&disk).damage();
            let is_a_copy = damage.iter().all(|it| METADATA_NAMES.contains(&&it.file[..]));
            assert!(is_a_copy && damage.len() <= 1, "{sample:?}, seed {calls}: {damage:?}");
        }
    }
}

#[test]
fn leaving_out_any_sync_of_a_repair_is_caught() {
    let mut sites = BTreeSet::<Site>::new();
    for (_, disk) in damaged_directories() {
        repair(&disk).unwrap();
        sites.extend(disk.take_sync_sites());
    }
    sites.retain(|site| site.file().starts_with("src/audit/"));
    for file in ["new_chain.rs", "swap.rs"] {
        assert!(sites.iter().any(|site| site.file().ends_with(file)), "no sync seen in {file}");
    }
    for site in sites {
        assert!(interrupt_everywhere(Fault::PowerLoss, 8, Some(site)).is_err(), "{site}");
    }
}
