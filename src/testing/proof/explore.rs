//! Strikes each file operation of a scenario in turn, and then each of the recovery that follows.

use std::collections::BTreeSet;
use std::marker::PhantomData;

use super::Verdict;
use super::rig::{Rig, SyncUse};
use super::scenarios::Scenario;
use super::step::Step::{Append, DeleteMetadataCopy, Open};
use super::subject::Subject;
use crate::log::SyncMode;
use crate::testing::disk::Fault;

pub(crate) const SYNC_MODES: [SyncMode; 3] =
    [SyncMode::Always, SyncMode::Batch10ms, SyncMode::None];

#[derive(Default)]
pub(crate) struct Explorer<S> {
    /// How many crashed disks were recovered and checked.
    pub states: u64,
    /// How many of the struck runs ended with stale bytes in the newest segment.
    pub stale_tails: u64,
    pub skipped_sync: Option<SyncUse>,
    /// The syncs that the struck steps and the recoveries made.
    pub syncs: BTreeSet<SyncUse>,
    subject: PhantomData<S>,
}

impl<S: Subject> Explorer<S> {
    /// Runs `scenario` once for each call that `fault` can strike, and once more to its end.
    pub fn strike(
        &mut self,
        scenario: &Scenario,
        sync: SyncMode,
        fault: Fault,
        seed: u64,
    ) -> Verdict {
        for calls in 0.. {
            let struck = self.strike_once(scenario, sync, fault, seed, calls).map_err(|why| {
                let name = scenario.name;
                format!("{name}, {sync:?}, seed {seed}, {fault:?} after {calls} calls: {why}")
            })?;
            if !struck {
                break;
            }
        }
        Ok(())
    }

    fn strike_once(
        &mut self,
        scenario: &Scenario,
        sync: SyncMode,
        fault: Fault,
        seed: u64,
        calls: u64,
    ) -> Verdict<bool> {
        let mut rig = Rig::<S>::new((scenario.options)(sync), seed);
        rig.run(&scenario.setup)?;
        // The same entries each time, so that `calls` counts the same operations; but new crashes.
        rig.reseed_crashes(seed << 16 | calls);
        rig.skipped_sync = self.skipped_sync.clone();
        rig.syncs.clear();
        let struck = rig.run_into(&scenario.steps, fault, calls)?;
        self.syncs.append(&mut rig.syncs);
        self.stale_tails += u64::from(rig.has_stale_tail());

        // A new log needs room, and so does a copy of the metadata that has to be made anew.
        let needs_room = scenario.setup.is_empty() || scenario.setup.contains(&DeleteMetadataCopy);
        if fault == Fault::Full && !needs_room {
            self.recover(&mut rig.fork()).map_err(|why| format!("restarted while full: {why}"))?;
        }
        let mut killed = rig.fork();
        killed.disk.make_room();
        let mut dark = killed.fork();
        dark.lose_power();
        for (mut crashed, crash) in [(killed, "killed"), (dark, "power lost")] {
            if fault == Fault::Kill {
                self.strike_recovery(&mut crashed).map_err(|why| format!("{crash}, {why}"))?;
            }
            self.repeat(crashed, scenario).map_err(|why| format!("{crash}: {why}"))?;
        }
        rig.carry_on()?;
        rig.lose_power();
        if !struck {
            rig.lose_a_metadata_copy();
        }
        self.recover(&mut rig).map_err(|why| format!("carried on: {why}"))?;
        Ok(struck)
    }

    fn strike_recovery(&mut self, crashed: &mut Rig<S>) -> Verdict {
        for calls in 0.. {
            let mut rig = crashed.fork();
            let fault =
                [Fault::PowerLoss, Fault::Kill, Fault::PowerLoss, Fault::Halfway][rig.pick(4)];
            let mut strike = || {
                let struck = rig.run_into(&[Open], fault, calls)?;
                rig.kill();
                self.recover(&mut rig)?;
                rig.lose_power();
                self.recover(&mut rig).map(|()| struck)
            };
            if !strike().map_err(|why| format!("{fault:?} after {calls} of recovery: {why}"))? {
                break;
            }
        }
        Ok(())
    }

    /// Tries the steps again, since they may now rely on what the first try left unsynced.
    fn repeat(&mut self, mut rig: Rig<S>, scenario: &Scenario) -> Verdict {
        self.recover(&mut rig)?;
        rig.run(&scenario.steps)?;
        rig.run(&[Open, Append(1)])?;
        rig.lose_power();
        // With no change under way, either copy of the metadata is enough.
        rig.lose_a_metadata_copy();
        self.recover(&mut rig)
    }

    fn recover(&mut self, rig: &mut Rig<S>) -> Verdict {
        self.states += 1;
        rig.syncs.clear();
        rig.run(&[Open])?;
        self.syncs.append(&mut rig.syncs);
        Ok(())
    }
}
