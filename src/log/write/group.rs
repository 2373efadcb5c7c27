//! Keeps threads that append in a loop together, so that they share one sync and not several.
//!
//! One sync releases them all, and they come back a moment later. If the first one back started the
//! next sync, they would split into groups that take turns. So a group waits until as many have joined
//! as were seen last time, though not for longer than a sync takes. A lone writer is its whole group,
//! and never waits.

use std::time::{Duration, Instant};

/// A group never waits longer than this for its members, however slow the disk.
const LONGEST_LINGER: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Group {
    joined: usize,
    expected: usize,
    /// Set while one member keeps the time for the others.
    deadline: Option<Instant>,
}

impl Group {
    pub fn join(&mut self) {
        self.joined += 1;
    }

    pub fn is_complete(&self) -> bool {
        self.joined >= self.expected
    }

    pub fn is_lingering(&self) -> bool {
        self.deadline.is_some()
    }

    /// Makes the caller the timekeeper, and says until when it should wait.
    pub fn linger(&mut self, last_sync_time: Duration) -> Instant {
        *self.deadline.insert(Instant::now() + last_sync_time.min(LONGEST_LINGER))
    }

    /// The timekeeper that was given `deadline` has woken. Its group may have left meanwhile.
    pub fn stop_lingering(&mut self, deadline: Instant) {
        if self.deadline.take_if(|ours| *ours == deadline).is_some() && Instant::now() >= deadline {
            self.expected = 0;
        }
    }

    /// The group's entries go to the writer, and the next group begins. Returns how many members left.
    pub fn close(&mut self) -> usize {
        std::mem::take(self).joined
    }

    /// The `members` that departed are about to be released, and are expected back. Returns how
    /// large that makes the next group.
    pub fn expect_back(&mut self, members: usize) -> usize {
        self.expected = members + self.joined;
        self.expected
    }
}
