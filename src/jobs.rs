//! Blocking work that a caller hands to another thread, and whose result it awaits or waits for.
//!
//! This is all that the library's `async` functions need, so they run on any executor.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::worker::Worker;

/// With this much waiting, callers hold back their entries, which bounds memory.
const MAX_WAITING_BYTES: u64 = 8 << 20;

/// About what a job takes besides the bytes that it holds.
const OVERHEAD_BYTES: u64 = 256;

/// Runs jobs one after another, in the order in which they were added.
pub(crate) struct JobQueue {
    waiting: Arc<Mutex<Waiting>>,
    worker: Worker,
}

#[derive(Default)]
struct Waiting {
    jobs: VecDeque<Job>,
    size_bytes: u64,
    /// How many jobs were left when the abandoned ones were last dropped.
    count_after_sweep: usize,
}

struct Job {
    work: Box<dyn FnOnce() + Send>,
    size_bytes: u64,
    /// Set if the job may be skipped once its caller has dropped the [`Outcome`].
    awaited: Option<Weak<dyn Send + Sync>>,
}

impl Job {
    fn new<T: Send + 'static>(
        held_bytes: u64,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> (Self, Outcome<T>) {
        let outcome = Outcome(Arc::new(Mutex::new(Slot { result: None, waker: None })));
        let slot = Arc::downgrade(&outcome.0);
        let work = Box::new(move || {
            let result = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
                // The panic is the user's code's. If it came from `apply`, the entry is in the log.
                Err(Error::from_panic(panic).to_uncertain())
            });
            let waker = slot.upgrade().and_then(|slot| {
                let mut slot = slot.lock();
                slot.result = Some(result);
                slot.waker.take()
            });
            waker.into_iter().for_each(Waker::wake);
        });
        (Self { work, size_bytes: OVERHEAD_BYTES + held_bytes, awaited: None }, outcome)
    }

    fn is_abandoned(&self) -> bool {
        self.awaited.as_ref().is_some_and(|outcome| outcome.strong_count() == 0)
    }
}

impl Waiting {
    fn push(&mut self, job: Job) {
        self.size_bytes += job.size_bytes;
        self.jobs.push_back(job);
    }

    /// Drops the abandoned jobs whenever the queue has doubled, which costs little for each.
    fn sweep(&mut self) {
        self.count_after_sweep = self.count_after_sweep.min(self.jobs.len());
        if self.jobs.len() > 2 * self.count_after_sweep {
            self.jobs.retain(|job| !job.is_abandoned());
            self.size_bytes = self.jobs.iter().map(|job| job.size_bytes).sum();
            self.count_after_sweep = self.jobs.len();
        }
    }
}

impl JobQueue {
    /// Without `threads`, each job runs on the thread that starts it.
    pub fn new(threads: bool) -> Self {
        let jobs = Self { waiting: Arc::default(), worker: Worker::new("walnode-commit") };
        if threads {
            let waiting = jobs.waiting.clone();
            jobs.worker.assign(move || {
                run_all(&waiting);
                None
            });
        }
        jobs
    }

    pub fn is_full(&self) -> bool {
        self.waiting.lock().size_bytes > MAX_WAITING_BYTES
    }

    /// Queues `work`, which holds `held_bytes` of memory, and is carried out whether or not anyone
    /// still wants its result. [`Self::start`] must follow.
    pub fn add<T: Send + 'static>(
        &self,
        held_bytes: u64,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Outcome<T> {
        let (job, outcome) = Job::new(held_bytes, work);
        self.waiting.lock().push(job);
        outcome
    }

    /// Sees to it that what was added runs. If no thread can be had, blocking beats never finishing.
    pub fn start(&self) {
        if !self.worker.wake() {
            run_all(&self.waiting);
        }
    }

    /// Adds and starts a job that holds little.
    pub fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Outcome<T> {
        let outcome = self.add(0, work);
        self.start();
        outcome
    }

    /// As [`Self::run`], for callers who are being held back. They may give up and come again any
    /// number of times, so their jobs may go with them.
    pub fn run_if_awaited(
        &self,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Outcome<()> {
        let (job, outcome) = Job::new(0, work);
        let awaited = Arc::downgrade(&outcome.0);
        let mut waiting = self.waiting.lock();
        waiting.sweep();
        waiting.push(Job { awaited: Some(awaited), ..job });
        drop(waiting);
        self.start();
        outcome
    }

    /// Returns once every job is done, and the thread has ended.
    pub fn finish(&self) {
        self.worker.stop();
        run_all(&self.waiting);
    }
}

fn run_all(waiting: &Mutex<Waiting>) {
    loop {
        let mut waiting = waiting.lock();
        let Some(job) = waiting.jobs.pop_front() else { return };
        waiting.size_bytes -= job.size_bytes;
        drop(waiting);
        // The caller's waker, or the drop of a result that nobody wants, must not end the thread.
        let _ = catch_unwind(AssertUnwindSafe(job.work));
    }
}

/// The result of a job, once it has run.
pub(crate) struct Outcome<T>(Arc<Mutex<Slot<T>>>);

struct Slot<T> {
    result: Option<Result<T>>,
    waker: Option<Waker>,
}

impl<T> Future for Outcome<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let mut slot = self.0.lock();
        if slot.result.is_none() {
            slot.waker = Some(context.waker().clone());
        }
        slot.result.take().map_or(Poll::Pending, Poll::Ready)
    }
}

/// Wakers are the user's code. One that panics must neither keep the others asleep nor break off a
/// commit.
pub(crate) fn wake_all(wakers: Vec<Waker>) {
    for waker in wakers {
        let _ = catch_unwind(AssertUnwindSafe(|| waker.wake()));
    }
}

/// Waits for `future` on this thread.
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    block_until(None, |context| future.as_mut().poll(context)).expect("there is no deadline")
}

/// Polls on this thread, and sleeps in between. `None` if `deadline` comes first.
pub(crate) fn block_until<T>(
    deadline: Option<Instant>,
    mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
) -> Option<T> {
    let waker = Waker::from(Arc::new(Unparker(thread::current())));
    loop {
        if let Poll::Ready(result) = poll(&mut Context::from_waker(&waker)) {
            return Some(result);
        }
        match deadline {
            Some(deadline) => {
                thread::park_timeout(deadline.checked_duration_since(Instant::now())?)
            }
            None => thread::park(),
        }
    }
}

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jobs_of_callers_who_gave_up_do_not_pile_up() {
        let jobs = JobQueue::new(true);
        let (release, released) = std::sync::mpsc::channel::<()>();
        drop(jobs.run(move || Ok(released.recv())));
        let kept = jobs.run_if_awaited(|| Ok(()));
        (0..10_000).for_each(|_| drop(jobs.run_if_awaited(|| Ok(()))));
        assert!(jobs.waiting.lock().jobs.len() < 10);
        drop(release);
        block_on(kept).unwrap();
        jobs.finish();
    }
}
