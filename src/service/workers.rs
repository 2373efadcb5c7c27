//! Shares out the threads that do blocking work for clients, so that the async thread waits for none of
//! it, and the log's syncs always find a thread.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;

/// The pools below leave six of these to Raft and the log.
const BLOCKING_THREADS: usize = 16;

/// From this size on, parsing, hashing or encoding would hold up the async thread noticeably.
pub(crate) const LARGE_BYTES: usize = 256 << 10;

/// The runtime of a member or a server. All its tasks run on the caller's thread.
pub(crate) fn runtime() -> tokio::runtime::Builder {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().max_blocking_threads(BLOCKING_THREADS);
    builder
}

/// Lets a few jobs of one kind run at once. Clones share the threads.
#[derive(Clone)]
pub(crate) struct Pool(Arc<Semaphore>);

impl Pool {
    /// For requests that read the disk.
    pub fn for_reads() -> Self {
        Self::of(4)
    }

    /// For requests that can take minutes, such as a snapshot.
    pub fn for_maintenance() -> Self {
        Self::of(4)
    }

    /// For parsing and encoding large messages.
    pub fn for_large_messages() -> Self {
        Self::of(2)
    }

    fn of(threads: usize) -> Self {
        Self(Arc::new(Semaphore::new(threads)))
    }

    /// Waits for a thread. The job must keep the permit until it is done, even if nobody waits for it.
    pub async fn permit(&self) -> OwnedSemaphorePermit {
        self.0.clone().acquire_owned().await.expect("it is never closed")
    }

    /// Runs `job` on one of the threads. `None` if it has panicked.
    pub async fn run<T: Send + 'static>(
        self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let permit = self.permit().await;
        let job = move || {
            let _permit = permit;
            job()
        };
        spawn_blocking(job).await.ok()
    }
}
