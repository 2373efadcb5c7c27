//! Random steps with random faults, so that one crash's leftovers meet the next operation.

use fastrand::Rng;

use super::rig::{Rig, lone, member};
use super::step::Step::{self, *};
use super::subject::{Digests, Subject};
use super::{Verdict, effort};
use crate::log::SyncMode;
use crate::testing::disk::Fault;

const FAULTS: [Fault; 7] = [
    Fault::Io,
    Fault::Halfway,
    Fault::Full,
    Fault::NoDescriptors,
    Fault::Unremovable,
    Fault::Kill,
    Fault::PowerLoss,
];

/// Runs one history for each seed below `seeds`. Returns the number of crash states.
pub(crate) fn run_all<S: Subject>(sync: SyncMode, seeds: u64) -> u64 {
    let mut tally = Tally::default();
    for seed in 0..seeds {
        run::<S>(sync, seed, &mut tally)
            .unwrap_or_else(|why| panic!("{sync:?}, seed {seed}: {why}"));
    }
    let Tally { states, stale_tails } = tally;
    println!("{seeds} random histories in {sync:?}: {states} crash states, {stale_tails} stale");
    assert!(stale_tails >= seeds / 20, "too few crashes met a reused file");
    states
}

#[derive(Default)]
struct Tally {
    states: u64,
    /// Those of them with stale bytes in the newest segment.
    stale_tails: u64,
}

fn run<S: Subject>(sync: SyncMode, seed: u64, tally: &mut Tally) -> Verdict {
    let mut rng = Rng::with_seed(seed);
    let options = if rng.bool() { lone(sync) } else { member(sync) };
    let mut rig = Rig::<S>::new(options, seed);
    // Other histories seldom get through all that it takes to reuse a file between two restarts.
    let recycles = rng.u8(..3) == 0;
    for round in 0..25 {
        if rig.engine.is_none() {
            tally.states += 1;
            tally.stale_tails += u64::from(rig.has_stale_tail());
        }
        if recycles && rng.u8(..3) == 0 && rig.engine.is_none() {
            rig.run(&[Open, SmallBlocks, Append(8), Roll, Recycle(u64::MAX), Append(1), Roll])?;
        }
        let mut steps = vec![Open];
        steps.extend((0..rng.u8(..6)).map(|_| step(&mut rng, rig.model.first, rig.model.end())));
        let (fault, calls) = (FAULTS[rng.usize(..FAULTS.len())], rng.u64(..40));
        let played = rig.run_into(&steps, fault, calls).and_then(|_| rig.carry_on());
        played
            .map_err(|why| format!("round {round}, {steps:?}, {fault:?} after {calls}: {why}"))?;
        match rng.u8(..4) {
            0 => rig.lose_power(),
            1 => rig.kill(),
            _ if rig.engine.as_ref().is_some_and(|engine| engine.log().is_broken()) => rig.kill(),
            _ => {}
        }
    }
    rig.lose_power();
    rig.run(&[Open])?;
    tally.states += 1;
    Ok(())
}

fn step(rng: &mut Rng, first: u64, end: u64) -> Step {
    let (offset, count) = (rng.u64(first..end + 3), rng.u64(1..5));
    match rng.u8(..24) {
        0 => Close,
        1 => Sync,
        2 if rng.u8(..4) == 0 => SmallBlocks,
        2 => Idle,
        3 if rng.u8(..4) == 0 => Spare,
        3 | 4 => Roll,
        5 => Snapshot,
        6 => Compact(offset),
        7 if rng.bool() => Compact(offset),
        7 => Recycle(offset),
        8 => Maintain,
        9 | 10 => Apply(offset),
        11 | 12 => Truncate(offset),
        13 => InstallKeeping(offset),
        14 => InstallDiscarding(offset),
        15 if rng.bool() => ReceiveAgain,
        15 => Vote,
        16 | 17 => Submit(count),
        _ => Append(count),
    }
}

#[test]
fn soak_random_histories_that_always_sync_match_the_model() {
    run_all::<Digests>(SyncMode::Always, effort(200, 10_000));
}

#[test]
fn soak_random_histories_that_sync_in_batches_match_the_model() {
    run_all::<Digests>(SyncMode::Batch10ms, effort(200, 10_000));
}

#[test]
fn soak_random_histories_that_never_sync_match_the_model() {
    run_all::<Digests>(SyncMode::None, effort(200, 10_000));
}
