//! Has a store's appenders apply their entries in the order of the log.
//!
//! Each applies its own, since a state machine's output need not be `Send`. So each takes a ticket
//! together with its offsets, and waits for that number to come up.
//!
//! Waking a thread takes many times as long as applying a small entry. So a thread sleeps only once,
//! for the commit and its turn together, and is woken a little ahead of its turn.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, Thread};

use parking_lot::Mutex;

use super::engine::Engine;
use super::machine::{Machine, StateMachine};
use super::maintenance::Maintenance;
use crate::error::Result;
use crate::log::{Entry, plain};
use crate::units::{Offset, Term};

/// A sleeping thread is woken when this many tickets are left before its own.
const WOKEN_AHEAD: u64 = 2;

pub(super) struct Applier<S> {
    engine: Arc<Engine<S>>,
    maintenance: Arc<Maintenance<S>>,
    next_ticket: Mutex<u64>,
    now_serving: AtomicU64,
    sleepers: Mutex<BTreeMap<u64, Thread>>,
}

/// A place in the order of applying. It must be passed to [`Applier::apply`], or later tickets wait
/// for ever.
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

    /// Gives `payloads` their offsets and a ticket, and passes both to `admitted` before any later
    /// append gets its own. It never waits. `None` if disk space must be reserved first.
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

    /// Commits the entries of `ticket`, which end at `end`, for one of several threads that append.
    ///
    /// The first in line never waits for its turn, so there is always a thread to do the commit.
    pub fn commit(&self, ticket: &Ticket, end: Offset) -> Result<()> {
        self.engine.log.commit_in_group(end, &|| self.wait_for_turn(ticket))
    }

    /// Waits for the turn of `ticket`, and applies `payloads` from offset `first` if they were `committed`.
    pub fn apply(
        &self,
        ticket: Ticket,
        committed: Result<()>,
        first: Offset,
        payloads: &[impl AsRef<[u8]>],
    ) -> Result<Vec<S::Output>> {
        self.wait_for_turn(&ticket);
        let turn = Turn(self);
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
        applied.map_err(|error| error.to_uncertain())
    }

    fn wait_for_turn(&self, &Ticket(number): &Ticket) {
        let left_before = || number - self.now_serving.load(Ordering::Acquire);
        let is_up = || left_before() == 0;
        if is_up() {
            return;
        }
        self.sleepers.lock().insert(number, thread::current());
        while left_before() > WOKEN_AHEAD {
            thread::park();
        }
        self.engine.log.yielding().briefly(is_up);
        while !is_up() {
            thread::park();
        }
        self.sleepers.lock().remove(&number);
    }
}

impl<S> Drop for Turn<'_, S> {
    fn drop(&mut self) {
        let next = self.0.now_serving.fetch_add(1, Ordering::Release) + 1;
        let sleepers = self.0.sleepers.lock();
        let due = [next, next + WOKEN_AHEAD].map(|number| sleepers.get(&number).cloned());
        drop(sleepers);
        due.iter().flatten().for_each(Thread::unpark);
    }
}

/// What [`Applier::apply`] gave for a single entry.
pub(super) fn only_output<T>(mut outputs: Vec<T>) -> T {
    outputs.pop().expect("one entry has one output")
}
