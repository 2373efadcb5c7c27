//! Keeps threads that append in a loop together, so that they share one sync and not several.
//!
//! One sync releases them all, and they come back a moment later. If the first one back started the
//! next sync at once, they would split into groups that take turns. So a group *lingers* until as
//! many threads have joined as were seen last time, though not for longer than a sync takes. A
//! single appending thread is a whole group, and never lingers.

use std::time::{Duration, Instant};

/// A group never waits longer than this for its members, however slow the disk.
const LONGEST_LINGER: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Group {
    joined: usize,
    expected: usize,
    /// When the lingering ends. Set while one member waits for this deadline; the others just
    /// sleep.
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

    /// Makes the caller the member that waits for the deadline, and returns that deadline.
    pub fn linger(&mut self, last_sync_time: Duration) -> Instant {
        *self.deadline.insert(Instant::now() + last_sync_time.min(LONGEST_LINGER))
    }

    /// Called when the member that waited for `deadline` wakes. If the time is up, the group stops
    /// expecting more members. If that group was closed meanwhile, nothing changes.
    pub fn stop_lingering(&mut self, deadline: Instant) {
        if self.deadline.take_if(|ours| *ours == deadline).is_some() && Instant::now() >= deadline {
            self.expected = 0;
        }
    }

    /// Closes the group as its entries go to the writer, and begins the next. Returns how many
    /// members the closed group had.
    pub fn close(&mut self) -> usize {
        std::mem::take(self).joined
    }

    /// Expects the `members` of the group just written to append again, besides the threads that
    /// have joined meanwhile. Returns the expected size of the next group.
    pub fn expect_back(&mut self, members: usize) -> usize {
        self.expected = members + self.joined;
        self.expected
    }
}
