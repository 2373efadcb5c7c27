//! The way from the async thread to the disk, so that a slow disk never delays a heartbeat.

use std::sync::Arc;
use std::time::Duration;

use crate::state::State;
use crate::store::engine::Engine;

/// What each job takes in a simulation, during which the power can fail.
const SIMULATED_LATENCY: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub(crate) struct Storage {
    pub engine: Arc<Engine<State>>,
}

impl Storage {
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Engine<State>) -> T + Send + 'static,
    ) -> T {
        let engine = self.engine.clone();
        if !engine.options.log.threads {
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
