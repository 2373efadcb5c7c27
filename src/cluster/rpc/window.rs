//! A delay-based congestion window. It keeps fragments from queueing up on the path to a member,
//! where heartbeats would wait behind them.
//!
//! Only so many fragments may be unanswered. The number grows while they are answered about as fast
//! as the quickest was, and shrinks once they take longer, which shows that a queue has formed.

use crate::cluster::settings::WINDOW_IDLE_RESET;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

const FEWEST_FRAGMENTS: usize = 2;
pub(super) const MOST_FRAGMENTS: usize = 64;

pub(super) struct Window {
    tolerated_delay: Duration,
    /// A fair lock, so that fragments are sent in the order in which they asked.
    queue: tokio::sync::Mutex<()>,
    state: Mutex<State>,
    freed: Notify,
    moved: Mutex<Option<Instant>>,
}

struct State {
    limit: usize,
    unanswered: usize,
    quickest: Duration,
    last_used: Instant,
}

/// One fragment's place in the window, until it is dropped.
pub(super) struct Slot<'a> {
    window: &'a Window,
    taken: Instant,
}

impl State {
    fn fresh() -> Self {
        let last_used = Instant::now();
        Self { limit: FEWEST_FRAGMENTS, unanswered: 0, quickest: Duration::MAX, last_used }
    }
}

impl Window {
    pub fn new(tolerated_delay: Duration) -> Self {
        let state = Mutex::new(State::fresh());
        Self {
            tolerated_delay,
            queue: tokio::sync::Mutex::default(),
            state,
            freed: Notify::new(),
            moved: Mutex::default(),
        }
    }

    pub async fn slot(&self) -> Slot<'_> {
        let _turn = self.queue.lock().await;
        while !self.try_take() {
            self.freed.notified().await;
        }
        Slot { window: self, taken: Instant::now() }
    }

    /// Whether a fragment has been answered within the last `period`.
    pub fn has_moved_within(&self, period: Duration) -> bool {
        self.moved.lock().is_some_and(|moved| moved.elapsed() < period)
    }

    fn try_take(&self) -> bool {
        let mut state = self.state.lock();
        if state.unanswered == 0 && state.last_used.elapsed() > WINDOW_IDLE_RESET {
            *state = State::fresh();
        }
        let has_capacity = state.unanswered < state.limit;
        state.unanswered += usize::from(has_capacity);
        has_capacity
    }
}

impl Slot<'_> {
    pub fn answered(self) {
        *self.window.moved.lock() = Some(Instant::now());
        let took = self.taken.elapsed();
        let mut state = self.window.state.lock();
        state.quickest = state.quickest.min(took);
        if took > state.quickest + self.window.tolerated_delay {
            state.limit = FEWEST_FRAGMENTS.max(state.limit - 1);
        } else if 2 * state.unanswered >= state.limit {
            // Grow only a window that is at least half full. An emptier one says nothing of how
            // much the path can carry.
            state.limit = MOST_FRAGMENTS.min(state.limit + 1);
        }
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut state = self.window.state.lock();
        state.unanswered -= 1;
        state.last_used = Instant::now();
        self.window.freed.notify_one();
    }
}
