//! The thread that reads and parses stdin, and the bounded queue in which its messages wait.
//!
//! So the next requests are parsed while the log syncs, and all that have arrived share the next sync.

use std::io::{self, Read};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};

use parking_lot::{Condvar, Mutex};

use crate::protocol::{Framer, Incoming};

const READ_BYTES: usize = 256 << 10;

/// Messages are handed on after this much input, so that the first are being synced while the rest
/// of a burst is parsed.
const PIECE_BYTES: usize = 16 << 10;

/// With this much waiting, reading stops until the node has taken it.
const MAX_WAITING_BYTES: usize = 2 << 20;

/// Answers and removes the messages that it is given. False if the node should stop.
type Shortcut = Box<dyn Fn(&mut Vec<Incoming>) -> bool + Send + Sync>;

#[derive(Default)]
pub(crate) struct Inbox {
    state: Mutex<Waiting>,
    changed: Condvar,
    shortcut: OnceLock<Shortcut>,
}

#[derive(Default)]
struct Waiting {
    messages: Vec<Incoming>,
    size_bytes: usize,
    /// Bytes have been read, and their messages are not here yet.
    parsing: bool,
    stopping: bool,
    /// The node has answered all that it took, and waits for more.
    idle: bool,
    failure: Option<io::Error>,
    waker: Option<Waker>,
}

impl Inbox {
    /// Reads `input` to its end, or until [`Self::stop`].
    pub fn fill_from(self: Arc<Self>, mut input: impl Read, mut framer: Framer) {
        let (mut buffer, mut messages) = (vec![0; READ_BYTES], Vec::new());
        loop {
            let read = match input.read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                read => read,
            };
            let count = *read.as_ref().unwrap_or(&0);
            self.state.lock().parsing = true;
            for piece in buffer[..count].chunks(PIECE_BYTES) {
                framer.feed(piece, &mut messages);
                if piece.len() == count && messages.len() == 1 {
                    self.try_shortcut(&mut messages);
                }
                self.push(&mut messages);
            }
            if count == 0 {
                framer.feed(&[], &mut messages);
                self.push(&mut messages);
            }
            let mut state = self.state.lock();
            state.parsing = false;
            if count == 0 {
                (state.stopping, state.failure) = (true, read.err());
            }
            self.changed.wait_while(&mut state, |state| {
                state.size_bytes >= MAX_WAITING_BYTES && !state.stopping
            });
            if state.stopping {
                return self.wake(state);
            }
        }
    }

    /// Lets the reading thread itself answer a single message while the node is idle. A client that
    /// waits for each reply then does not also wait for a second thread to wake.
    pub fn set_shortcut(&self, shortcut: Shortcut) {
        let _ = self.shortcut.set(shortcut);
    }

    fn try_shortcut(&self, messages: &mut Vec<Incoming>) {
        // Only this thread could end the idleness, by pushing or by finishing its parsing.
        let state = self.state.lock();
        let is_idle = state.idle && state.messages.is_empty();
        drop(state);
        if is_idle && self.shortcut.get().is_some_and(|answer| !answer(messages)) {
            self.stop();
        }
    }

    pub fn push(&self, messages: &mut Vec<Incoming>) {
        if messages.is_empty() {
            return;
        }
        let size_bytes: usize = messages.iter().map(Incoming::size_bytes).sum();
        let mut state = self.state.lock();
        state.size_bytes += size_bytes;
        state.messages.append(messages);
        self.wake(state);
    }

    /// Ends the input here. What has been read is still handed out.
    pub fn stop(&self) {
        let mut state = self.state.lock();
        state.stopping = true;
        self.wake(state);
    }

    /// Waits for messages, and swaps all of them into the empty `window`. False at the end of input.
    pub fn take(&self, window: &mut Vec<Incoming>) -> bool {
        let mut state = self.state.lock();
        state.idle = true;
        self.changed.wait_while(&mut state, |state| !state.is_ready());
        state.idle = false;
        self.hand_over(&mut state, window)
    }

    /// As [`Self::take`], for an async caller.
    pub fn poll_take(&self, context: &Context<'_>, window: &mut Vec<Incoming>) -> Poll<bool> {
        let mut state = self.state.lock();
        if state.is_ready() {
            return Poll::Ready(self.hand_over(&mut state, window));
        }
        state.waker = Some(context.waker().clone());
        Poll::Pending
    }

    pub fn take_failure(&self) -> Option<io::Error> {
        self.state.lock().failure.take()
    }

    fn hand_over(&self, state: &mut Waiting, window: &mut Vec<Incoming>) -> bool {
        std::mem::swap(&mut state.messages, window);
        state.size_bytes = 0;
        self.changed.notify_all();
        !window.is_empty()
    }

    fn wake(&self, mut state: parking_lot::MutexGuard<'_, Waiting>) {
        let waker = state.waker.take();
        drop(state);
        self.changed.notify_all();
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

impl Waiting {
    fn is_ready(&self) -> bool {
        !self.messages.is_empty() || self.stopping && !self.parsing
    }
}
