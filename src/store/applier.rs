//! Has a store's appenders apply their entries in the order of the log.
//!
//! Each applies its own, since a state machine's output need not be `Send`. So each takes a ticket
//! together with its offsets, and waits for that number to come up.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, Thread};

use parking_lot::Mutex;

use super::engine::Engine;
use super::machine::{Machine, StateMachine};
use super::maintenance::Maintenance;
use crate::error::{Error, Result};
use crate::log::{Entry, plain};
use crate::units::{Offset, Term};

pub(super) struct Applier<S> {
    engine: Arc<Engine<S>>,
    maintenance: Arc<Maintenance<S>>,
    next_ticket: Mutex<u64>,
    now_serving: AtomicU64,
    sleepers: Mutex<BTreeMap<u64, Thread>>,
}

/// A place in the line. It must be [applied](Applier::apply) with, or those behind it wait for ever.
#[must_use]
pub(super) struct Ticket(u64);

/// Passes the turn on when dropped, even if the state machine panics.
struct Turn<'a, S>(&'a Applier<S>);

impl<S: StateMachine> Applier<S> {
    pub fn new(engine: Arc<Engine<S>>, maintenance: Arc<Maintenance<S>>) -> Self {
        Self {
            engine,
            maintenance,
            next_ticket: Mutex::default(),
            now_serving: AtomicU64::default(),
            sleepers: Mutex::default(),
        }
    }

    pub fn engine(&self) -> &Engine<S> {
        &self.engine
    }

    /// Gives `payloads` their offsets and a ticket, and hands both to `admitted` before anyone else
    /// gets any. It never waits. `None` if room must be made first.
    pub fn admit<T>(
        &self,
        payloads: &[impl AsRef<[u8]>],
        admitted: impl FnOnce(Ticket, Range<Offset>) -> T,
    ) -> Result<Option<T>> {
        let mut next_ticket = self.next_ticket.lock();
        let Some(offsets) = self.engine.log.try_admit(plain(payloads))? else { return Ok(None) };
        *next_ticket += 1;
        Ok(Some(admitted(Ticket(*next_ticket - 1), offsets)))
    }

    /// Waits for the turn of `ticket`, and applies `payloads` from offset `first` if they were `committed`.
    pub fn apply(
        &self,
        ticket: Ticket,
        committed: Result<()>,
        first: Offset,
        payloads: &[impl AsRef<[u8]>],
    ) -> Result<Vec<S::Output>> {
        let turn = self.wait_for_turn(ticket);
        committed?;
        let apply_all = |machine: &mut Machine<S>| {
            let mut outputs = Vec::with_capacity(payloads.len());
            for (offset, (kind, payload)) in (first.0..).map(Offset).zip(plain(payloads)) {
                outputs.push(machine.apply(Entry { offset, term: Term(0), kind, payload }));
            }
            outputs
        };
        let applied =
            self.engine.catch_up(first).and_then(|()| self.engine.state.change(apply_all));
        drop(turn);
        self.maintenance.notice();
        // The entries are in the log, and the next start applies them.
        applied.map_err(|error| Error::Uncertain { cause: error.to_string() })
    }

    fn wait_for_turn(&self, Ticket(number): Ticket) -> Turn<'_, S> {
        let is_up = || self.now_serving.load(Ordering::Acquire) == number;
        self.engine.log.yield_until(is_up);
        if is_up() {
            return Turn(self);
        }
        self.sleepers.lock().insert(number, thread::current());
        while !is_up() {
            thread::park();
        }
        self.sleepers.lock().remove(&number);
        Turn(self)
    }
}

impl<S> Drop for Turn<'_, S> {
    fn drop(&mut self) {
        let next = self.0.now_serving.fetch_add(1, Ordering::Release) + 1;
        let sleeper = self.0.sleepers.lock().get(&next).cloned();
        if let Some(sleeper) = sleeper {
            sleeper.unpark();
        }
    }
}

/// What [`Applier::apply`] gave for a single entry.
pub(super) fn only_output<T>(mut outputs: Vec<T>) -> T {
    outputs.pop().expect("one entry has one output")
}
