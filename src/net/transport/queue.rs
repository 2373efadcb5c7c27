//! The frames that wait for one connection, and how far that connection has got.

use parking_lot::Mutex;
use tokio::sync::Notify;

/// A longer frame counts as bulk, whatever it holds.
const PROMPT_FRAME_BYTES: usize = 4 << 10;

/// Which of the two connections to a member a frame takes.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    /// Heartbeats, votes and short answers.
    Prompt,
    /// Entries, however small, so that they keep their order; and snapshots.
    Bulk,
}

impl Lane {
    pub fn of(has_bulk: bool, frame_bytes: usize) -> Self {
        if has_bulk || frame_bytes > PROMPT_FRAME_BYTES { Self::Bulk } else { Self::Prompt }
    }

    /// A queue that holds this much takes no more. So it can always take one frame of any size.
    fn full_bytes(self) -> usize {
        match self {
            Self::Prompt => 2 << 20,
            Self::Bulk => 16 << 20,
        }
    }
}

pub(super) struct Queue {
    lane: Lane,
    state: Mutex<State>,
    filled: Notify,
    hurried: Notify,
    /// Why the last attempt to dial failed, if it did.
    dial_failure: Mutex<Option<String>>,
}

#[derive(Default)]
struct State {
    /// The frames, concatenated so that one call writes them all.
    frames: Vec<u8>,
    /// On the present connection: what was taken to be written, and what the other end has received.
    taken_bytes: u64,
    received_bytes: u64,
}

impl Queue {
    pub fn new(lane: Lane) -> Self {
        Self {
            lane,
            state: Mutex::default(),
            filled: Notify::new(),
            hurried: Notify::new(),
            dial_failure: Mutex::default(),
        }
    }

    /// Drops `frame` if the queue is full.
    pub fn push(&self, frame: Vec<u8>) {
        let mut state = self.state.lock();
        if state.frames.is_empty() {
            state.frames = frame;
            self.filled.notify_one();
        } else if state.frames.len() < self.lane.full_bytes() {
            state.frames.extend_from_slice(&frame);
        }
    }

    /// Returns once it holds a frame.
    pub async fn filled(&self) {
        while self.state.lock().frames.is_empty() {
            self.filled.notified().await;
        }
    }

    /// Takes all frames, to be written.
    pub fn take(&self) -> Vec<u8> {
        let mut state = self.state.lock();
        state.taken_bytes += state.frames.len() as u64;
        std::mem::take(&mut state.frames)
    }

    pub fn note_received(&self, received_bytes: u64) {
        self.state.lock().received_bytes = received_bytes;
    }

    /// Whether the other end has yet to say that it has received something that was taken.
    pub fn awaits_receipt(&self) -> bool {
        let state = self.state.lock();
        state.received_bytes < state.taken_bytes
    }

    /// Whether nothing waits, and nothing is on its way.
    pub fn is_settled(&self) -> bool {
        let is_empty = self.state.lock().frames.is_empty();
        is_empty && !self.awaits_receipt()
    }

    /// Drops the queued frames after a connection has failed. They would be stale by the next
    /// connection.
    pub fn clear(&self) {
        *self.state.lock() = State::default();
    }

    pub fn note_dialled(&self, failure: Option<String>) {
        *self.dial_failure.lock() = failure;
    }

    pub fn dial_failure(&self) -> Option<String> {
        self.dial_failure.lock().clone()
    }

    /// Ends the outlet's pause between two attempts to dial.
    pub fn hurry(&self) {
        self.hurried.notify_one();
    }

    pub async fn hurried(&self) {
        self.hurried.notified().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_drops_whole_frames() {
        let queue = Queue::new(Lane::Prompt);
        (0..10_000).for_each(|_| queue.push(vec![0; 1000]));
        assert_eq!(queue.take().len(), Lane::Prompt.full_bytes().next_multiple_of(1000));
    }
}
