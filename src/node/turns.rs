//! Limits the threads that clients' requests keep at the disk, so that syncs always find one.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The threads for disk work that a runtime is given, and how many requests of one kind may take.
const DISK_THREADS: usize = 16;
const THREADS_OF_A_KIND: usize = 4;

/// The runtime of a member or a server. All its tasks run on the caller's thread.
pub(super) fn runtime() -> tokio::runtime::Builder {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().max_blocking_threads(DISK_THREADS);
    builder
}

/// Quick requests have their own turns, as the others can take minutes.
#[derive(Clone)]
pub(super) struct Turns {
    quick: Arc<Semaphore>,
    slow: Arc<Semaphore>,
}

impl Turns {
    pub fn new() -> Self {
        let turns = || Arc::new(Semaphore::new(THREADS_OF_A_KIND));
        Self { quick: turns(), slow: turns() }
    }

    /// The job must keep the result until it is done, even if nobody waits for it any more.
    pub async fn take(&self, is_quick: bool) -> OwnedSemaphorePermit {
        let turns = if is_quick { &self.quick } else { &self.slow };
        turns.clone().acquire_owned().await.expect("it is never closed")
    }
}
