//! Lets the threads of a group wait for a short sync without going to sleep.
//!
//! With more threads than processors, waking them one after another takes as long as the sync
//! itself. Threads that call `yield_now` in a loop all resume within microseconds. That keeps the
//! processors busy, so it is done only where it pays, and it pauses when other work wants them.

use std::num::NonZero;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Threads yield only through syncs up to this long. Beside a longer one, the time to wake them
/// matters little.
const LONGEST_SYNC: Duration = Duration::from_micros(500);

/// A thread that has yielded this long in all goes to sleep after all.
const LONGEST_WAIT: Duration = Duration::from_millis(1);

/// As [`LONGEST_WAIT`], for a thread that is waiting only for a few others to run.
const BRIEF_WAIT: Duration = Duration::from_micros(100);

/// More threads than this for each processor would mostly yield to each other.
const MOST_THREADS_PER_PROCESSOR: usize = 16;

/// A single yield that takes this long has given the processor to other work. A sleeper would have got
/// it back sooner, so yielding pauses.
const SLOW_YIELD: Duration = Duration::from_millis(1);

/// The pause grows between these lengths each time that yielding resumes and is slow again.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// After this many groups without a slow yield, the next pause is the shortest again.
const GROUPS_TO_RESET_PAUSE: u32 = 32;

static PROCESSORS: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(usize::MAX, NonZero::get));

#[derive(Default)]
pub(crate) struct Yielding {
    /// Whether more than one thread appends, and yielding is not paused.
    is_allowed: AtomicBool,
    /// Whether the group's size and the sync's length make it pay to yield for a whole sync.
    pays: AtomicBool,
    pause: Mutex<Pause>,
}

#[derive(Default)]
struct Pause {
    until: Option<Instant>,
    length: Duration,
    groups_since: u32,
}

impl Pause {
    fn begin(&mut self, now: Instant) {
        let is_new_work = std::mem::take(&mut self.groups_since) >= GROUPS_TO_RESET_PAUSE;
        let length = if is_new_work { FIRST_PAUSE } else { 4 * self.length };
        self.length = length.clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.until = Some(now + self.length);
    }

    fn lets_a_group_yield(&mut self, now: Instant) -> bool {
        let is_over = self.until.is_none_or(|until| until <= now);
        self.groups_since = self.groups_since.saturating_add(is_over.into());
        is_over
    }
}

impl Yielding {
    /// Decides for the next group, which is expected to have `members` and to sync in `sync_time`.
    pub fn plan(&self, members: usize, sync_time: Duration) {
        // The size is tested first, so that a single appending thread never has to count the
        // processors.
        let is_allowed = members > 1 && self.pause.lock().lets_a_group_yield(Instant::now());
        let pays = is_allowed && pays_off(members, *PROCESSORS, sync_time);
        self.is_allowed.store(is_allowed, Ordering::Relaxed);
        self.pays.store(pays, Ordering::Relaxed);
    }

    /// Yields until `is_done`, which may take a sync, but only if that pays. The caller then sleeps,
    /// if it still must.
    pub fn until(&self, is_done: impl Fn() -> bool) {
        if self.pays.load(Ordering::Relaxed) {
            self.for_at_most(LONGEST_WAIT, is_done);
        }
    }

    /// As [`Self::until`], for what takes only microseconds, and so pays in a group of any size.
    pub fn briefly(&self, is_done: impl Fn() -> bool) {
        self.for_at_most(BRIEF_WAIT, is_done);
    }

    fn for_at_most(&self, longest: Duration, is_done: impl Fn() -> bool) {
        let started = Instant::now();
        let mut before = started;
        while !is_done() && before - started < longest && self.is_allowed.load(Ordering::Relaxed) {
            thread::yield_now();
            let now = Instant::now();
            // The whole group notices the same delay, and the first begins the pause.
            if now - before >= SLOW_YIELD && self.is_allowed.swap(false, Ordering::Relaxed) {
                self.pause.lock().begin(now);
            }
            before = now;
        }
    }
}

fn pays_off(members: usize, processors: usize, sync_time: Duration) -> bool {
    let crowded =
        processors.saturating_mul(2)..=processors.saturating_mul(MOST_THREADS_PER_PROCESSOR);
    crowded.contains(&members) && sync_time <= LONGEST_SYNC
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHORT: Duration = Duration::from_micros(150);

    #[test]
    fn it_pays_only_for_a_short_sync_and_a_few_threads_to_each_processor() {
        assert!(pays_off(16, 2, SHORT));
        assert!(!pays_off(16, 2, Duration::from_millis(5)));
        assert!(!pays_off(16, 16, SHORT) && !pays_off(200, 2, SHORT));
        assert!(!pays_off(16, usize::MAX, SHORT), "the processors could not be counted");
    }

    #[test]
    fn a_wait_that_never_ends_is_left_to_the_caller() {
        let (yielding, asked) = (Yielding::default(), std::cell::Cell::new(0));
        let never = || asked.replace(asked.get() + 1) < 0;
        yielding.until(never);
        assert_eq!(asked.get(), 0);
        yielding.pays.store(true, Ordering::Relaxed);
        yielding.is_allowed.store(true, Ordering::Relaxed);
        yielding.until(never);
        assert!(asked.get() > 1);
    }

    #[test]
    fn the_pause_grows_while_other_work_wants_the_processors_and_shrinks_once_that_ends() {
        let (mut pause, mut now) = (Pause::default(), Instant::now());
        for _ in 0..10 {
            pause.begin(now);
            assert!(!pause.lets_a_group_yield(now));
            now += pause.length;
            assert!(pause.lets_a_group_yield(now));
        }
        assert_eq!(pause.length, LONGEST_PAUSE);
        assert!((0..GROUPS_TO_RESET_PAUSE).all(|_| pause.lets_a_group_yield(now)));
        pause.begin(now);
        assert_eq!(pause.length, FIRST_PAUSE);
    }
}
