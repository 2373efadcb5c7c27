//! Background work, on a thread that exists only while there is some to do.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// A thread with nothing due waits this long for more before it ends.
const LINGER: Duration = Duration::from_millis(500);

/// Does what is due, and says how soon it wants to run again, if at all.
type Job = Box<dyn FnMut() -> Option<Duration> + Send>;

/// Runs one job whenever it is due. Without a job it does nothing, which is what a simulation wants.
#[derive(Clone)]
pub(crate) struct Worker(Arc<Inner>);

struct Inner {
    name: &'static str,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// `None` until it is assigned, while it runs, and once the worker is stopped.
    job: Option<Job>,
    due: Option<Instant>,
    thread: Option<JoinHandle<()>>,
    is_stopped: bool,
    has_warned: bool,
}

impl Worker {
    pub fn new(name: &'static str) -> Self {
        Self(Arc::new(Inner { name, state: Mutex::default(), changed: Condvar::new() }))
    }

    /// The job is dropped by [`Self::stop`], so it may hold whatever holds this worker.
    pub fn assign(&self, job: impl FnMut() -> Option<Duration> + Send + 'static) {
        self.0.state.lock().job = Some(Box::new(job));
    }

    /// Has the job run at once. False if no thread can be had for it; the next call tries again.
    pub fn wake(&self) -> bool {
        self.wake_within(Duration::ZERO)
    }

    /// As [`Self::wake`], but no later than after `delay`.
    pub fn wake_within(&self, delay: Duration) -> bool {
        let mut state = self.0.state.lock();
        if state.bring_forward(delay) {
            self.0.changed.notify_one();
        }
        if state.thread.is_none() && state.job.is_some() {
            let inner = self.0.clone();
            match thread::Builder::new().name(self.0.name.to_owned()).spawn(move || inner.run()) {
                Ok(thread) => state.thread = Some(thread),
                Err(error) if !std::mem::replace(&mut state.has_warned, true) => {
                    tracing::warn!("cannot start the thread {}: {error}", self.0.name);
                }
                Err(_) => {}
            }
        }
        state.thread.is_some()
    }

    /// Waits for a run that is under way. No other follows.
    pub fn stop(&self) {
        let mut state = self.0.state.lock();
        state.is_stopped = true;
        let (thread, _job) = (state.thread.take(), state.job.take());
        drop(state);
        self.0.changed.notify_one();
        // The user's code, running in the job, may drop the last reference to our owner.
        if let Some(thread) = thread.filter(|it| it.thread().id() != thread::current().id()) {
            let _ = thread.join();
        }
    }
}

impl Inner {
    fn run(&self) {
        let mut state = self.state.lock();
        while !state.is_stopped {
            let Some(due) = state.due else {
                if self.changed.wait_for(&mut state, LINGER).timed_out() && state.due.is_none() {
                    break;
                }
                continue;
            };
            if Instant::now() < due {
                self.changed.wait_until(&mut state, due);
                continue;
            }
            state.due = None;
            let mut job = state.job.take().expect("a thread is started only for a job");
            let again = MutexGuard::unlocked(&mut state, &mut job);
            if state.is_stopped {
                // The job is dropped after the lock, for it may hold the last reference to our owner.
                return drop(state);
            }
            state.job = Some(job);
            if let Some(delay) = again {
                state.bring_forward(delay);
            }
        }
        state.thread = None;
    }
}

impl State {
    /// Returns whether the job is now due sooner than it was.
    fn bring_forward(&mut self, delay: Duration) -> bool {
        let Some(wanted) = Instant::now().checked_add(delay) else { return false };
        let is_sooner = self.due.is_none_or(|due| wanted < due);
        if is_sooner {
            self.due = Some(wanted);
        }
        is_sooner
    }
}
