//! Automatic snapshots and retention, in the background while appends go on.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::engine::Engine;
use super::machine::{StateMachine, catching_panics};
use crate::error::{Error, Result};
use crate::worker::Worker;

/// How long to leave the disk alone after a failure. It doubles with each in a row, up to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub(crate) const FAILED: &str = "a background snapshot or deletion failed, and no entry is lost";

pub(super) struct Maintenance<S> {
    engine: Arc<Engine<S>>,
    worker: Worker,
    /// The failure of the last round, if it failed.
    failure: Mutex<Option<Failure>>,
}

struct Failure {
    error: Error,
    at: Instant,
    pause: Duration,
}

impl<S: StateMachine> Maintenance<S> {
    pub fn start(engine: Arc<Engine<S>>) -> Arc<Self> {
        let worker = Worker::new("walnode-snapshot");
        let maintenance = Arc::new(Self { engine, worker, failure: Mutex::default() });
        if maintenance.engine.options().log.threads {
            let this = maintenance.clone();
            maintenance.worker.assign(move || this.run());
            maintenance.notice();
        }
        maintenance
    }

    /// Sees to it that a round runs when the entries just applied make one due.
    pub fn notice(&self) {
        if let Some(delay) = self.time_to_next_round() {
            self.worker.wake_within(delay);
        }
    }

    pub fn failure(&self) -> Option<String> {
        self.failure.lock().as_ref().map(|failure| failure.error.to_string())
    }

    /// Does what is still due, and no more after that. The error is that of this last round.
    pub fn finish(&self) -> Result<()> {
        self.worker.stop();
        if self.engine.options().log.threads && !self.engine.log().is_broken() {
            self.round();
        }
        self.failure.lock().take().map_or(Ok(()), |failure| Err(failure.error))
    }

    fn run(&self) -> Option<Duration> {
        if self.time_to_next_round() == Some(Duration::ZERO) {
            self.round();
        }
        let can_go_on = !self.engine.log().is_broken() && self.engine.expect_usable().is_ok();
        self.time_to_next_round().filter(|_| can_go_on)
    }

    fn time_to_next_round(&self) -> Option<Duration> {
        if let Some(failure) = &*self.failure.lock() {
            return Some(failure.pause.saturating_sub(failure.at.elapsed()));
        }
        // A policy that panics does so again in the round, which reports it.
        let asked = catch_unwind(AssertUnwindSafe(|| self.engine.time_to_maintenance()));
        asked.unwrap_or(Some(Duration::ZERO))
    }

    fn round(&self) {
        let result = catching_panics(|| self.engine.maintain());
        if let Err(error) = &result {
            tracing::warn!("{FAILED}: {error}");
        }
        let mut failure = self.failure.lock();
        let pause = failure.take().map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(2 * last.pause));
        *failure = result.err().map(|error| Failure { error, at: Instant::now(), pause });
    }
}
