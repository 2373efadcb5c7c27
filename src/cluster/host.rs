//! What a member is given by the program that it runs in: a network, threads and randomness.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::membership::contact::Contact;
use super::rpc::wire::Outgoing;

/// `R` is the state machine's [receipt](super::Replicable::Receipt).
pub(crate) struct Host<R> {
    pub transport: Arc<dyn Transport<R>>,
    pub disk_workers: Arc<dyn DiskWorkers>,
    /// All of the member's randomness follows from it. It must differ from one start to the next.
    pub seed: u64,
}

impl<R> Host<R> {
    /// A host for one more start within this process, with a seed that no other start has.
    pub fn for_next_start(&mut self) -> Self {
        // An odd step, so that seeds never repeat, and a large one, so that all their bits differ.
        const STEP: u64 = 0x9E37_79B9_7F4A_7C15;
        let seed = self.seed;
        self.seed = seed.wrapping_add(STEP);
        Self { transport: self.transport.clone(), disk_workers: self.disk_workers.clone(), seed }
    }
}

/// Carries messages to other members, in any format that serde has. On arrival they are handed to
/// [`Member::receive`](super::Member::receive). They may be lost, repeated, delayed and reordered.
pub(crate) trait Transport<R>: Send + Sync {
    /// Sends `message` to the member `to`, without waiting for it to arrive.
    fn send(&self, to: &Contact, message: &Outgoing<'_, R>);

    /// Whether a message is lost only when a connection breaks. An answer that is late is then
    /// seldom lost, so calls are repeated less eagerly, and payloads are fragmented less often.
    fn is_reliable(&self) -> bool {
        false
    }
}

/// Runs the jobs that may wait for the disk.
pub(crate) trait DiskWorkers: Send + Sync {
    /// The future ends once `job` has run.
    fn run(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()>;
}

/// Runs `job` on `workers`, and returns its result.
pub(super) async fn run_on<T: Send + 'static>(
    workers: &dyn DiskWorkers,
    job: impl FnOnce() -> T + Send + 'static,
) -> T {
    let (sender, result) = oneshot::channel();
    workers.run(Box::new(move || _ = sender.send(job()))).await;
    result.await.expect("the job has run")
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
