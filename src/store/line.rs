//! Has appenders apply their entries in the order of the log.
//!
//! Each applies its own, since a state machine's output need not be `Send`. So each takes a ticket
//! together with its offsets, and waits for that number to come up.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, Thread};

use parking_lot::Mutex;

use crate::error::Result;

/// One sync wakes a whole group, whose turns then follow each other within microseconds. Giving up the
/// processor this often is much cheaper than a second sleep.
const YIELDS_BEFORE_SLEEPING: u32 = 64;

#[derive(Default)]
pub(super) struct Line {
    next_ticket: Mutex<u64>,
    now_serving: AtomicU64,
    sleepers: Mutex<BTreeMap<u64, Thread>>,
}

/// A place in the line. It must be waited with, or those behind it wait for ever.
#[must_use]
pub(super) struct Ticket(u64);

/// Passes the turn on when dropped, even if the state machine panics.
pub(super) struct Turn<'a>(&'a Line);

impl Line {
    /// Runs `enqueue`, which may not wait, and gives a ticket if that gives offsets.
    pub fn join<T>(
        &self,
        enqueue: impl FnOnce() -> Result<Option<T>>,
    ) -> Result<Option<(Ticket, T)>> {
        let mut next_ticket = self.next_ticket.lock();
        let Some(offsets) = enqueue()? else { return Ok(None) };
        *next_ticket += 1;
        Ok(Some((Ticket(*next_ticket - 1), offsets)))
    }

    pub fn wait(&self, Ticket(number): Ticket) -> Turn<'_> {
        let is_up = || self.now_serving.load(Ordering::Acquire) == number;
        for _ in 0..YIELDS_BEFORE_SLEEPING {
            if is_up() {
                return Turn(self);
            }
            thread::yield_now();
        }
        self.sleepers.lock().insert(number, thread::current());
        while !is_up() {
            thread::park();
        }
        self.sleepers.lock().remove(&number);
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let next = self.0.now_serving.fetch_add(1, Ordering::Release) + 1;
        let sleeper = self.0.sleepers.lock().get(&next).cloned();
        if let Some(sleeper) = sleeper {
            sleeper.unpark();
        }
    }
}
