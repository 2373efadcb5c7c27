//! The bounded queue in which messages wait for the node.

use std::sync::OnceLock;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use crate::protocol::{Incoming, Request};
use crate::service::Prepared;

/// With this much waiting, reading stops until the node has taken it.
const MAX_WAITING_BYTES: usize = 2 << 20;

/// Messages that have arrived together, in their order.
pub(crate) type Window = Vec<Incoming<Prepared>>;

/// Answers and removes the messages that it is given. False if the node should stop.
type Shortcut = Box<dyn Fn(&mut Window) -> bool + Send + Sync>;

#[derive(Default)]
pub(crate) struct Inbox {
    state: Mutex<Waiting>,
    changed: Condvar,
    shortcut: OnceLock<Shortcut>,
    asked_to_stop: Notify,
}

#[derive(Default)]
struct Waiting {
    messages: Window,
    size_bytes: usize,
    /// Bytes have been read, and their messages are not here yet.
    parsing: bool,
    stopping: bool,
    is_asked_to_stop: bool,
    lingers: bool,
    /// The node has answered all that it took, and waits for more.
    idle: bool,
    /// How much of the input was no message.
    unreadable: u64,
    failure: Option<anyhow::Error>,
    waker: Option<Waker>,
}

impl Inbox {
    /// Says that bytes have been read. Even if it is stopped, the node waits for their messages.
    pub fn expect_more(&self) {
        self.state.lock().parsing = true;
    }

    /// Says that all messages read so far are pushed, and waits until more fit. False if no more are
    /// wanted.
    pub fn wait_for_capacity(&self) -> bool {
        let mut state = self.state.lock();
        state.parsing = false;
        self.changed.wait_while(&mut state, |state| {
            state.size_bytes >= MAX_WAITING_BYTES && !state.stopping
        });
        !state.stopping
    }

    /// Says that the reader has ended, and why.
    pub fn end(&self, outcome: anyhow::Result<()>) {
        let mut state = self.state.lock();
        state.parsing = false;
        state.stopping = true;
        state.failure = outcome.err();
        self.wake(state);
    }

    /// Lets the reading thread itself answer a single message while the node is idle. A client that
    /// waits for each reply then does not also wait for a second thread to wake.
    pub fn set_shortcut(&self, shortcut: Shortcut) {
        let _ = self.shortcut.set(shortcut);
    }

    pub fn try_shortcut(&self, messages: &mut Window) {
        // Only this thread could end the idleness, by pushing or by finishing its parsing.
        let state = self.state.lock();
        let is_idle = state.idle && state.messages.is_empty();
        drop(state);
        let is_quick = match &messages[..] {
            // This thread must go on reading, since the next request is what ends a wait.
            [Incoming::Request { request: Ok(Request::Query(query)), .. }] => {
                query.wait().is_zero()
            }
            [Incoming::Request { .. }] => true,
            _ => false,
        };
        if is_idle && is_quick && self.shortcut.get().is_some_and(|answer| !answer(messages)) {
            self.stop();
        }
    }

    pub fn push(&self, messages: &mut Window) {
        if messages.is_empty() {
            return;
        }
        let size_bytes: usize = messages.iter().map(Incoming::size_bytes).sum();
        let is_unreadable =
            |message: &&Incoming<_>| matches!(message, Incoming::Unanswerable { .. });
        let unreadable = messages.iter().filter(is_unreadable).count();
        let mut state = self.state.lock();
        state.unreadable += unreadable as u64;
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

    /// Ends the input, at once unless the node [lingers](Self::linger).
    pub fn ask_to_stop(&self) {
        let mut state = self.state.lock();
        state.is_asked_to_stop = true;
        state.stopping |= !state.lingers;
        self.wake(state);
        self.asked_to_stop.notify_one();
    }

    /// Keeps the input going after the node is asked to stop, until the result is dropped.
    pub fn linger(&self) -> Lingering<'_> {
        self.state.lock().lingers = true;
        Lingering(self)
    }

    /// Waits for messages, and swaps all of them into the empty `window`. False at the end of input.
    pub fn take(&self, window: &mut Window) -> bool {
        let mut state = self.state.lock();
        state.idle = true;
        self.changed.wait_while(&mut state, |state| !state.is_ready());
        state.idle = false;
        self.hand_over(&mut state, window)
    }

    /// Swaps any messages into the empty `window`, for a node that still holds its last one. A very
    /// large message stays, and so keeps the reader from adding another to the memory.
    pub fn take_without_waiting(&self, window: &mut Window) {
        let mut state = self.state.lock();
        if state.size_bytes <= 2 * MAX_WAITING_BYTES {
            self.hand_over(&mut state, window);
        }
    }

    /// Returns once a request is waiting or none can come, and at the latest after `patience`.
    pub fn await_request(&self, patience: Duration) {
        let is_quiet = |state: &mut Waiting| {
            let has_request = state.messages.iter().any(is_request);
            !has_request && !state.stopping && state.size_bytes < MAX_WAITING_BYTES
        };
        self.changed.wait_while_for(&mut self.state.lock(), is_quiet, patience);
    }

    /// As [`Self::take`], for an async caller.
    pub fn poll_take(&self, context: &Context<'_>, window: &mut Window) -> Poll<bool> {
        let mut state = self.state.lock();
        if state.is_ready() {
            return Poll::Ready(self.hand_over(&mut state, window));
        }
        state.waker = Some(context.waker().clone());
        Poll::Pending
    }

    /// Gives the reader's failure, if it had one, or else tells how much it has skipped.
    pub fn finish(&self) -> anyhow::Result<()> {
        let mut state = self.state.lock();
        state.failure.take().map_or(Ok(()), Err)?;
        report_unreadable(state.unreadable);
        Ok(())
    }

    fn hand_over(&self, state: &mut Waiting, window: &mut Window) -> bool {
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

pub(crate) struct Lingering<'a>(&'a Inbox);

impl Lingering<'_> {
    /// Returns once the node is asked to stop.
    pub async fn asked(&self) {
        self.0.asked_to_stop.notified().await;
    }
}

impl Drop for Lingering<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.lingers = false;
        state.stopping |= state.is_asked_to_stop;
        self.0.wake(state);
    }
}

impl Waiting {
    fn is_ready(&self) -> bool {
        !self.messages.is_empty() || self.stopping && !self.parsing
    }
}

pub(super) fn is_request(incoming: &Incoming<Prepared>) -> bool {
    matches!(incoming, Incoming::Request { .. })
}

/// Tells, at the end of the input, how much of it was no message.
pub(crate) fn report_unreadable(count: u64) {
    match count {
        0 => {}
        1 => tracing::warn!("1 message could not be read, and was skipped"),
        _ => tracing::warn!("{count} messages could not be read, and were skipped"),
    }
}

/// Tells of input that cannot be answered.
pub(super) fn report(line_number: u64, problem: &str) {
    tracing::warn!("line {line_number}: {problem}");
}
