//! What a member is given by the program that it runs in: a network, threads and randomness.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::wire::Outgoing;

/// `R` is the state machine's [receipt](super::Replicable::Receipt).
pub(crate) struct Host<R> {
    pub transport: Arc<dyn Transport<R>>,
    pub disk_workers: Arc<dyn DiskWorkers>,
    /// All of the member's randomness follows from it. It must differ from one start to the next.
    pub seed: u64,
}

/// Carries messages to other members, in any format that serde has. On arrival they are handed to
/// [`Member::receive`](super::Member::receive). They may be lost, repeated, delayed and reordered.
pub(crate) trait Transport<R>: Send + Sync {
    /// Sends `message` to the member named `to`, without waiting for it to arrive.
    fn send(&self, to: &str, message: &Outgoing<'_, R>);
}

/// Runs the jobs that may wait for the disk.
pub(crate) trait DiskWorkers: Send + Sync {
    /// The future ends once `job` has run.
    fn run(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()>;
}

/// The threads that tokio keeps for blocking work.
pub(crate) struct BlockingPool;

impl DiskWorkers for BlockingPool {
    fn run(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            match tokio::task::spawn_blocking(job).await {
                Ok(()) => {}
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                // The runtime is shutting down, and is about to drop this task too.
                Err(_) => std::future::pending().await,
            }
        })
    }
}
