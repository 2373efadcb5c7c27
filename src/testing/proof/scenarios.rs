//! Each operation that changes files, crashed and failed at each of its calls.

use super::effort;
use super::explore::{Explorer, SYNC_MODES};
use super::rig::{lone, member};
use super::step::Step::{self, *};
use super::subject::{Digests, Subject};
use crate::log::SyncMode;
use crate::store::StoreOptions;
use crate::testing::disk::Fault;

pub(crate) struct Scenario {
    pub name: &'static str,
    pub options: fn(SyncMode) -> StoreOptions,
    /// Done without faults.
    pub setup: Vec<Step>,
    pub steps: Vec<Step>,
}

pub(crate) fn all() -> Vec<Scenario> {
    // Segments start at 0, 4 and 7, and the log ends at 10.
    let ten = [Open, Append(1), Append(3), Roll, Append(3), Roll, Idle, Append(1), Append(2)];
    let after_ten = |name, options, setup: &[Step], steps: &[Step]| Scenario {
        name,
        options,
        setup: [&ten, setup].concat(),
        steps: steps.into(),
    };
    let alone =
        |name, setup: &[Step], steps: &[Step]| after_ten(name, lone as fn(_) -> _, setup, steps);
    let joined = |name, setup: &[Step], steps: &[Step]| after_ten(name, member, setup, steps);
    // The file of the segment at 10 is kept, and is longer than the few batches that follow.
    let recycled =
        [SmallBlocks, Roll, Append(4), Append(4), Append(4), Roll, Append(1), Recycle(22)];
    let reusing = [&recycled[..], &[Roll, Append(1)]].concat();
    vec![
        Scenario {
            name: "first start",
            options: lone,
            setup: vec![],
            steps: vec![Open, Append(1)],
        },
        alone("append", &[], &[Append(3), Idle, Submit(1), Append(1), Sync]),
        alone("append into a new segment", &[], &[Submit(20), Append(20), Idle]),
        alone("roll", &[], &[Submit(1), Roll, Append(1), Idle]),
        alone("roll into the spare", &[], &[Spare, Roll, Append(1)]),
        alone("keeping files for reuse", &[SmallBlocks], &[Recycle(7), Roll, Append(1)]),
        alone("roll into a reused file", &recycled, &[Submit(1), Roll, Append(1)]),
        alone("append over stale bytes", &reusing, &[Append(1), Idle, Append(2), Append(1), Sync]),
        alone("append past the stale bytes", &reusing, &[Append(9), Append(6), Roll]),
        alone("compaction of a reused file", &reusing, &[Append(2), Compact(25), Append(1)]),
        alone("close of a reused file", &reusing, &[Submit(1), Close]),
        alone("snapshot", &[Snapshot, Append(1), Snapshot, Append(1)], &[Snapshot]),
        alone("compaction at a segment's start", &[], &[Compact(4)]),
        alone("compaction inside a sealed segment", &[], &[Compact(5)]),
        alone("compaction of a rewritten segment", &[Compact(1)], &[Compact(3)]),
        alone("compaction inside the newest segment", &[], &[Compact(9)]),
        alone("compaction of everything", &[], &[Compact(10)]),
        alone(
            "a hole in a sealed segment",
            &[SmallBlocks, Append(1), Append(12), Roll],
            &[Compact(11), Append(1)],
        ),
        alone(
            "a hole in the newest segment",
            &[SmallBlocks, Roll, Append(1), Append(1), Append(10)],
            &[Compact(12), Append(1)],
        ),
        alone("retention", &[Snapshot, Append(3), Roll, Append(4)], &[Maintain]),
        alone("compaction at a background snapshot", &[], &[Maintain, Compact(10)]),
        alone("close", &[Submit(2)], &[Close]),
        joined("truncation inside a batch", &[], &[Truncate(9), Append(1)]),
        joined("truncation at a segment's start", &[], &[Truncate(4), Append(1)]),
        joined("truncation inside a sealed segment", &[], &[Truncate(2), Append(1)]),
        joined("truncation of everything", &[Apply(2), Compact(2)], &[Truncate(2), Append(1)]),
        joined("install that keeps the suffix", &[], &[InstallKeeping(8), ReceiveAgain]),
        joined(
            "install over a divergent log",
            &[Apply(2), Snapshot],
            &[InstallDiscarding(7), ReceiveAgain],
        ),
        joined("install far past the end", &[], &[InstallDiscarding(100), Append(1)]),
        joined("vote after a copy of the metadata is deleted", &[DeleteMetadataCopy], &[Vote]),
        joined("vote", &[Vote], &[Vote, Vote]),
    ]
}

/// Strikes every scenario in every sync mode, `seeds` times. Returns the number of crash states.
pub(crate) fn strike_all<S: Subject>(fault: Fault, seeds: u64) -> u64 {
    let mut explorer = Explorer::<S>::default();
    for (number, scenario) in (0..).zip(all()) {
        for (mode, sync) in (0..).zip(SYNC_MODES) {
            for round in 0..seeds {
                let seed = (round * 100 + number) * 3 + mode;
                explorer.strike(&scenario, sync, fault, seed).unwrap_or_else(|why| panic!("{why}"));
            }
        }
    }
    let Explorer { states, stale_tails, .. } = explorer;
    println!("{fault:?} at each call: {states} crash states, {stale_tails} runs over stale bytes");
    assert!(stale_tails >= 50 * seeds, "too few runs reached a reused file");
    states
}

#[test]
fn soak_a_crash_at_any_operation_and_another_in_recovery_lose_nothing() {
    let states = strike_all::<Digests>(Fault::Kill, effort(1, 25));
    assert!(states >= effort(10_000, 1_000_000));
}

#[test]
fn soak_an_error_from_any_call_loses_nothing() {
    strike_all::<Digests>(Fault::Io, effort(1, 10));
}

#[test]
fn soak_a_short_write_or_dropped_sync_at_any_call_loses_nothing() {
    strike_all::<Digests>(Fault::Halfway, effort(1, 20));
}

#[test]
fn soak_descriptors_that_run_out_at_any_call_lose_nothing_and_break_nothing() {
    strike_all::<Digests>(Fault::NoDescriptors, effort(1, 5));
}

#[test]
fn soak_a_file_that_cannot_be_removed_loses_nothing() {
    strike_all::<Digests>(Fault::Unremovable, effort(1, 5));
}

#[test]
fn soak_a_disk_that_fills_at_any_call_loses_nothing() {
    strike_all::<Digests>(Fault::Full, effort(1, 20));
}
