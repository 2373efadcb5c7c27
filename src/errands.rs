//! Blocking work that a caller hands to another thread, and whose result it awaits or waits for.
//!
//! This is all that the library's `async` functions need, so they run on any executor. An errand is
//! carried out whether or not anyone still wants its result.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::worker::Worker;

/// With this much waiting, callers hold back their entries, which bounds memory.
const MAX_WAITING_BYTES: u64 = 8 << 20;

/// About what an errand takes besides the bytes that it holds.
const OVERHEAD_BYTES: u64 = 256;

/// Runs errands one after another, in the order in which they were added.
pub(crate) struct Errands {
    waiting: Arc<Mutex<Waiting>>,
    worker: Worker,
}

#[derive(Default)]
struct Waiting {
    errands: VecDeque<Errand>,
    size_bytes: u64,
}

struct Errand {
    work: Box<dyn FnOnce() + Send>,
    size_bytes: u64,
}

impl Errands {
    /// Without `threads`, each errand runs on the thread that starts it.
    pub fn new(threads: bool) -> Self {
        let errands = Self { waiting: Arc::default(), worker: Worker::new("walnode-commit") };
        if threads {
            let waiting = errands.waiting.clone();
            errands.worker.assign(move || {
                run_all(&waiting);
                None
            });
        }
        errands
    }

    pub fn is_full(&self) -> bool {
        self.waiting.lock().size_bytes > MAX_WAITING_BYTES
    }

    /// Queues `work`, which holds `held_bytes` of memory. [`Self::start`] must follow.
    pub fn add<T: Send + 'static>(
        &self,
        held_bytes: u64,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Outcome<T> {
        let slot = Arc::new(Mutex::new(Slot { result: None, waker: None }));
        let outcome = Outcome(slot.clone());
        let work = Box::new(move || {
            let result = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
                // Only a state machine's `apply` can panic here, by when the entry is in the log.
                Err(Error::Uncertain { cause: Error::from_panic(panic).to_string() })
            });
            let waker = {
                let mut slot = slot.lock();
                slot.result = Some(result);
                slot.waker.take()
            };
            waker.into_iter().for_each(Waker::wake);
        });
        let size_bytes = OVERHEAD_BYTES + held_bytes;
        let mut waiting = self.waiting.lock();
        waiting.size_bytes += size_bytes;
        waiting.errands.push_back(Errand { work, size_bytes });
        outcome
    }

    /// Sees to it that what was added runs. If no thread can be had, blocking beats never finishing.
    pub fn start(&self) {
        if !self.worker.wake() {
            run_all(&self.waiting);
        }
    }

    /// Adds and starts an errand that holds little.
    pub fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Outcome<T> {
        let outcome = self.add(0, work);
        self.start();
        outcome
    }

    /// Returns once every errand is done, and the thread has ended.
    pub fn finish(&self) {
        self.worker.stop();
        run_all(&self.waiting);
    }
}

fn run_all(waiting: &Mutex<Waiting>) {
    loop {
        let Some(errand) = waiting.lock().errands.pop_front() else { return };
        waiting.lock().size_bytes -= errand.size_bytes;
        // The caller's waker, or the drop of a result that nobody wants, must not end the thread.
        let _ = catch_unwind(AssertUnwindSafe(errand.work));
    }
}

/// The result of an errand, once it has run.
pub(crate) struct Outcome<T>(Arc<Mutex<Slot<T>>>);

struct Slot<T> {
    result: Option<Result<T>>,
    waker: Option<Waker>,
}

impl<T> Outcome<T> {
    pub fn wait(mut self) -> Result<T> {
        block_until(None, |context| Pin::new(&mut self).poll(context))
            .expect("there is no deadline")
    }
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
