//! A fault at every file operation of a restore. A backup is written by the same code.

use std::collections::BTreeSet;

use super::sample::{Content, Sample, new_owners, owner_of, restore};
use crate::audit::checker::{Checker, Depth};
use crate::backup::{CopyError, NewOwner};
use crate::log::format::names::INCOMPLETE;
use crate::testing::disk::{Fault, SimDisk, Site};
use crate::testing::repair::sample::repair;

fn cases() -> [(Sample, NewOwner); 2] {
    let [_, lone, founder] = new_owners();
    [(Sample::compacted(true), lone), (Sample::compacted(false), founder)]
}

/// Whether `disk` holds the whole copy. `Err` if it holds a part that anything takes for a log.
fn is_whole(disk: &SimDisk, new_owner: &NewOwner, expected: &Content) -> Result<bool, String> {
    let files = disk.files();
    if files.is_empty() {
        return Ok(false);
    }
    let started = Content::on(disk, owner_of(new_owner));
    let checked = Checker::new(&disk.dir(), Depth::EveryByte, &|_, _| {}).check();
    if files.contains_key(INCOMPLETE) {
        let restored = restore(&disk.dir(), &SimDisk::new(0).dir(), NewOwner::Backup);
        let is_refused = started.is_err()
            && checked.is_err()
            && restored.is_err()
            && repair(&disk.fork(0)).is_err();
        return is_refused.then_some(false).ok_or_else(|| "a part is taken for a log".to_owned());
    }
    let is_sound = checked.is_ok_and(|log| log.damage().is_empty());
    let is_right = is_sound && started.is_ok_and(|found| found == *expected);
    is_right.then_some(true).ok_or_else(|| format!("{:?} is unmarked, and wrong", files.keys()))
}

/// Strikes each call on the new directory with `fault`, and restores again if that left no whole
/// copy. Returns how many cases there were, or the first that went wrong.
fn interrupt_everywhere(fault: Fault, seeds: u64, skipped: Option<Site>) -> Result<u64, String> {
    let mut count = 0;
    for (sample, new_owner) in cases() {
        let from = sample.build();
        let expected = Content::on(&from, sample.owner()).unwrap();
        for (calls, seed) in (0..).flat_map(|calls| (0..seeds).map(move |seed| (calls, seed))) {
            let blame =
                |why| format!("{new_owner:?}, {fault:?} at call {calls}, seed {seed}: {why}");
            let to = SimDisk::new(calls * seeds + seed);
            let attempt = || restore(&from.dir(), &to.dir(), new_owner.clone());
            to.skip_syncs(skipped);
            to.plan(fault, calls);
            let mut was_reported_done = attempt().is_ok();
            let was_spared = to.call_off();
            to.kill();
            to.make_room();
            if !was_reported_done && !is_whole(&to, &new_owner, &expected).map_err(blame)? {
                // The second try loses power as well, at some point or other.
                to.plan(Fault::PowerLoss, fastrand::Rng::with_seed(calls ^ seed << 32).u64(..60));
                was_reported_done = attempt().is_ok();
                to.call_off();
                to.kill();
                if !is_whole(&to, &new_owner, &expected).map_err(blame)? {
                    attempt().map_err(|error| blame(error.to_string()))?;
                    was_reported_done = true;
                }
            }
            to.lose_power();
            if !is_whole(&to, &new_owner, &expected).map_err(blame)? && was_reported_done {
                return Err(blame("a copy that was reported as done is gone".to_owned()));
            }
            count += 1;
            if was_spared && seed + 1 == seeds {
                break;
            }
        }
    }
    Ok(count)
}

#[test]
fn an_interrupted_restore_leaves_all_or_no_log_and_can_be_run_again() {
    let faults = [
        (Fault::PowerLoss, 8),
        (Fault::Kill, 2),
        (Fault::Io, 1),
        (Fault::Halfway, 2),
        (Fault::Full, 2),
        (Fault::NoDescriptors, 1),
    ];
    for (fault, seeds) in faults {
        println!("{fault:?}: {}", interrupt_everywhere(fault, seeds, None).unwrap());
    }
}

#[test]
fn leaving_out_any_sync_of_a_restore_is_caught() {
    let mut sites = BTreeSet::<Site>::new();
    for (sample, new_owner) in cases() {
        let to = SimDisk::new(0);
        restore(&sample.build().dir(), &to.dir(), new_owner).unwrap();
        sites.extend(to.take_sync_sites());
    }
    // A temp file's syncs are proven with the log's. Here a later one makes up for its directory's.
    sites.retain(|site| !site.file().ends_with("temp_segment.rs"));
    assert!(sites.len() >= 6, "{sites:?}");
    for site in sites {
        assert!(interrupt_everywhere(Fault::PowerLoss, 8, Some(site)).is_err(), "{site}");
    }
}

#[test]
fn a_failed_read_of_the_original_never_gives_a_shorter_copy() {
    for (sample, new_owner) in cases() {
        let from = sample.build();
        let (before, expected) = (from.files(), Content::on(&from, sample.owner()).unwrap());
        for calls in 0.. {
            let to = SimDisk::new(calls);
            from.plan(Fault::Io, calls);
            let was_reported_done = restore(&from.dir(), &to.dir(), new_owner.clone()).is_ok();
            let was_spared = from.call_off();
            assert_eq!(is_whole(&to, &new_owner, &expected), Ok(was_reported_done), "call {calls}");
            if was_spared {
                break;
            }
        }
        assert_eq!(from.files(), before);
    }
}

#[test]
fn a_restore_that_finds_the_disk_full_gives_the_space_back() {
    let to = SimDisk::new(0);
    to.fill(1000);
    let failure = restore(&Sample::compacted(false).build().dir(), &to.dir(), NewOwner::Backup);
    assert!(matches!(failure, Err(CopyError::Storage(error)) if error.is_out_of_space()));
    assert_eq!(to.files().into_keys().collect::<Vec<_>>(), [INCOMPLETE]);
}
