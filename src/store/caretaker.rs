//! The thread that takes snapshots and applies retention while appends go on.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::engine::Engine;
use super::machine::StateMachine;
use crate::error::Result;
use crate::units::Boundary;

/// How often the policy is asked when nothing is appended.
pub(crate) const UPKEEP_INTERVAL: Duration = Duration::from_millis(100);

/// How long to leave the disk alone after a failure.
pub(crate) const UPKEEP_RETRY: Duration = Duration::from_secs(5);

pub(crate) const UPKEEP_FAILED: &str =
    "a background snapshot or deletion failed, and no entry is lost";

pub(super) struct Caretaker {
    bell: Arc<Bell>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Bell {
    stopping: Mutex<bool>,
    rung: Condvar,
}

impl Caretaker {
    pub fn start<S: StateMachine>(engine: &Arc<Engine<S>>) -> Result<Self> {
        let bell = Arc::new(Bell::default());
        let (theirs, worked_on) = (bell.clone(), engine.clone());
        let run = move || run(&worked_on, &theirs);
        let thread = engine.options.log.threads.then(|| engine.log.spawn("walnode-caretaker", run));
        Ok(Self { bell, thread: thread.transpose()? })
    }

    /// Wakes the thread if the entries up to `applied` give it work.
    pub fn notice<S: StateMachine>(&self, engine: &Engine<S>, applied: Boundary) {
        if engine.snapshot_is_due(applied) || engine.retention_cut(applied).is_some() {
            self.bell.rung.notify_one();
        }
    }

    /// Waits for the thread to finish what is due, and end.
    pub fn stop(&mut self) {
        *self.bell.stopping.lock() = true;
        self.bell.rung.notify_one();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn run<S: StateMachine>(engine: &Engine<S>, bell: &Bell) {
    let mut stopping = bell.stopping.lock();
    loop {
        if !*stopping {
            bell.rung.wait_for(&mut stopping, UPKEEP_INTERVAL);
        }
        let last_round = *stopping;
        let maintained = MutexGuard::unlocked(&mut stopping, || engine.maintain());
        if let Err(error) = &maintained {
            tracing::warn!("{UPKEEP_FAILED}: {error}");
        }
        if last_round || engine.log.is_broken() {
            return;
        }
        if maintained.is_err() {
            bell.rung.wait_while_for(&mut stopping, |stopping| !*stopping, UPKEEP_RETRY);
        }
    }
}
