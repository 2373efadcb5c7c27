//! The way from the async thread to the disk, so that a slow disk never delays a heartbeat.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::state::State;
use crate::store::engine::Engine;

/// How often a write is tried again on a full disk.
const STALL_RETRY: Duration = Duration::from_millis(100);

/// What each job takes in a simulation, during which the power can fail.
const SIMULATED_LATENCY: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub(crate) struct Storage {
    pub engine: Arc<Engine<State>>,
    giving_up: Arc<AtomicBool>,
}

impl Storage {
    pub(super) fn new(engine: Arc<Engine<State>>) -> Self {
        Self { engine, giving_up: Arc::default() }
    }

    /// Runs `job` until it gets past a full disk. It must be safe to repeat after a failed write.
    pub(super) async fn run_patiently(
        &self,
        job: impl Fn(&Engine<State>) -> Result<()> + Clone + Send + 'static,
    ) -> io::Result<()> {
        loop {
            match self.run(job.clone()).await {
                Err(Error::Uncertain { .. })
                    if !self.engine.log().is_broken()
                        && !self.giving_up.load(Ordering::Relaxed) =>
                {
                    tokio::time::sleep(STALL_RETRY).await;
                }
                result => return result.map_err(io::Error::other),
            }
        }
    }

    /// Ends all waiting for room, so that Raft can stop.
    pub(super) fn give_up(&self) {
        self.giving_up.store(true, Ordering::Relaxed);
    }

    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Engine<State>) -> T + Send + 'static,
    ) -> T {
        let engine = self.engine.clone();
        if !engine.options().log.threads {
            tokio::time::sleep(SIMULATED_LATENCY).await;
            return job(&engine);
        }
        match tokio::task::spawn_blocking(move || job(&engine)).await {
            Ok(result) => result,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down, and is about to drop this task too.
            Err(_) => std::future::pending().await,
        }
    }
}
