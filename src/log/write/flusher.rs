//! The thread that writes and syncs when no caller is waiting to.
//!
//! It commits appends that did not wait, syncs on time in [`SyncMode::Batch10ms`], and leaves a
//! marker when the log goes idle. With nothing left to do it sleeps until the next write.

use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::commit::{Goal, Health, Shared, State};
use crate::log::options::SyncMode;

const BATCH_INTERVAL: Duration = Duration::from_millis(10);
const IDLE_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(in crate::log) struct Orders {
    /// An append has returned without waiting.
    pub commit: bool,
    pub closing: bool,
    /// The flusher has no timer running, and must be woken by the next write.
    pub asleep: bool,
}

impl Shared {
    /// Failures need no handling here: the log's health keeps them for the next caller.
    pub(in crate::log) fn run_flusher(&self) {
        let batches = self.options.sync == SyncMode::Batch10ms;
        let interval = if batches { BATCH_INTERVAL } else { IDLE_INTERVAL };
        let mut state = self.state.lock();
        let mut tick = Instant::now() + interval;
        let mut seen = (state.queue.end.offset, Instant::now());
        while !state.flusher.closing {
            let (end, now) = (state.queue.end.offset, Instant::now());
            if now >= tick {
                tick = now + interval;
                if end != seen.0 {
                    seen = (end, now);
                }
                if now - seen.1 >= IDLE_INTERVAL {
                    self.settle(&mut state);
                } else if batches {
                    let _ = self.wait(&mut state, end, Goal::Durable);
                }
            } else if std::mem::take(&mut state.flusher.commit) {
                let _ = self.wait(&mut state, end, Goal::Committed);
            } else if state.witnessed >= end || matches!(state.health, Health::Broken(_)) {
                state.flusher.asleep = true;
                self.nudge.wait(&mut state);
                tick = Instant::now() + interval;
            } else {
                self.nudge.wait_until(&mut state, tick);
            }
        }
    }

    /// What an idle log does in every sync mode: syncs, and leaves a marker that says so.
    pub(in crate::log) fn settle(&self, state: &mut MutexGuard<'_, State>) {
        let _ = self.drain(state, Goal::Durable);
        let _ = self.with_writer(state, |writer| {
            writer.mark();
            Ok(())
        });
    }
}
