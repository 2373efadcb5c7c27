//! Group commit: how many threads share one writer, and its syncs.
//!
//! An append joins the queue under a short lock. Whoever then finds the writer free takes it, writes
//! the whole queue and syncs once, for everyone. What arrives meanwhile is the next group.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::flusher::Orders;
use super::janitor::Janitor;
use super::queue::{Queue, Step};
use super::stats::Stats;
use super::writer::{Failure, Writer};
use crate::error::{Error, Result};
use crate::log::format::batch::{Batch, MAX_BATCH_BYTES};
use crate::log::format::record::{Kind, Record, record_bytes};
use crate::log::options::{Options, SyncMode};
use crate::log::read::view::View;
use crate::units::{Boundary, Offset, Term};

/// An append that finds this much queued writes it first, which bounds memory.
const MAX_QUEUED_BYTES: u64 = 8 << 20;

/// A group never waits longer than this for its members, however slow the disk.
const LONGEST_GATHER: Duration = Duration::from_millis(1);

pub(in crate::log) struct Shared {
    pub options: Options,
    pub view: Arc<View>,
    pub janitor: Arc<Janitor>,
    pub state: Mutex<State>,
    /// Signalled when the writer is given back.
    progress: Condvar,
    /// Wakes the flusher.
    pub nudge: Condvar,
    /// The entries below this offset count as acknowledged, and may be read.
    committed: AtomicU64,
}

pub(in crate::log) struct State {
    pub queue: Queue,
    /// `None` while a thread is using it. The three fields below are as it was last given back.
    writer: Option<Box<Writer>>,
    pub written: Boundary,
    pub durable: Offset,
    pub witnessed: Offset,
    pub health: Health,
    pub stats: Stats,
    pub flusher: Orders,
    group: Group,
    /// Set while threads wait in [`Shared::wait_for_round`].
    round: Option<Arc<Once>>,
}

#[derive(Clone, PartialEq)]
pub(in crate::log) enum Health {
    Sound,
    /// The queue holds entries whose write failed. They keep their offsets, and are tried again.
    Stalled(String),
    Broken(String),
}

/// Threads that append in a loop are all released by one sync, and come back a moment later. If the
/// first one back started the next sync, they would split into groups that take turns. So a group
/// waits until as many have joined as were seen last time, though not for longer than a sync takes.
/// A lone writer is its whole group, and never waits.
#[derive(Default)]
struct Group {
    joined: usize,
    expected: usize,
    /// Set while one member keeps the time for the others.
    deadline: Option<Instant>,
}

/// How far a caller needs its entries to get.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::log) enum Goal {
    /// As far as the sync mode asks.
    Committed,
    /// The same, for a caller that appended just now and may well do so again.
    CommittedInGroup,
    Durable,
}

impl Shared {
    pub fn new(writer: Writer, options: Options) -> Self {
        let (view, janitor) = (writer.view.clone(), writer.janitor.clone());
        let queue =
            Queue::new(writer.written, view.catalog.read().newest(), options.max_segment_bytes);
        let committed = AtomicU64::new(writer.durable.0);
        let state = Mutex::new(State {
            queue,
            written: writer.written,
            durable: writer.durable,
            witnessed: writer.witnessed,
            writer: Some(Box::new(writer)),
            health: Health::Sound,
            stats: Stats::default(),
            flusher: Default::default(),
            group: Group::default(),
            round: None,
        });
        let (progress, nudge) = (Condvar::new(), Condvar::new());
        Self { options, view, janitor, state, progress, nudge, committed }
    }

    pub fn committed(&self) -> Offset {
        Offset(self.committed.load(Ordering::Acquire))
    }

    /// Gives offsets to `entries`, which stay together in one batch. An error means no effect.
    pub fn enqueue<'a>(
        &self,
        state: &mut MutexGuard<'_, State>,
        term: Term,
        entries: impl Iterator<Item = (Kind, &'a [u8])> + Clone,
    ) -> Result<Range<Offset>> {
        let (mut count, mut size_bytes) = (0, 0);
        for (_, payload) in entries.clone() {
            within("a payload", payload.len() as u64, self.options.max_entry_bytes as u64)?;
            count += 1;
            size_bytes += record_bytes(payload.len());
        }
        within("a batch", size_bytes, MAX_BATCH_BYTES)?;

        if !state.has_room() {
            self.drain(state, Goal::Committed).map_err(refusal)?;
        }
        let first = state.queue.end.offset;
        if count > 0 {
            let records = entries.map(|(kind, payload)| Record::new(kind, payload));
            state.queue.push(term, records, count, size_bytes);
            state.stats.appends += count;
        }
        Ok(first..first + count)
    }

    /// Returns once the entries below `end` have reached `goal`.
    pub fn wait(&self, state: &mut MutexGuard<'_, State>, end: Offset, goal: Goal) -> Result<()> {
        let needs_sync = self.needs_sync(goal);
        let gathers = goal == Goal::CommittedInGroup && needs_sync;
        let mut counted = false;
        let mut keeps_time = None;
        loop {
            // A truncation may have taken the entries away, after it made them durable.
            let end = end.min(state.queue.end.offset);
            if end <= if needs_sync { state.durable } else { state.written.offset } {
                break Ok(());
            }
            if let Health::Broken(cause) = &state.health {
                break Err(Error::Uncertain { cause: cause.clone() });
            }
            if gathers && !std::mem::replace(&mut counted, true) {
                state.group.joined += 1;
            }
            if state.writer.is_none() {
                Self::wait_for_round(state);
            } else if gathers && state.group.joined < state.group.expected {
                if state.group.deadline.is_some() && state.group.deadline != keeps_time {
                    Self::wait_for_round(state);
                    continue;
                }
                let patience = state.stats.last_sync_time().min(LONGEST_GATHER);
                let deadline =
                    *state.group.deadline.get_or_insert_with(|| Instant::now() + patience);
                keeps_time = Some(deadline);
                if self.progress.wait_until(state, deadline).timed_out()
                    && state.group.deadline == keeps_time
                {
                    state.group.expected = 0;
                }
            } else if let Err(error) = self.flush(state, needs_sync) {
                // The failure may have struck a later batch than ours.
                if end > if needs_sync { state.durable } else { state.written.offset } {
                    break Err(error);
                }
            }
        }
    }

    /// Returns once all that is queued now, rolls too, has reached `goal`.
    pub fn drain(&self, state: &mut MutexGuard<'_, State>, goal: Goal) -> Result<()> {
        self.wait_for_writer(state);
        self.flush(state, self.needs_sync(goal))
    }

    /// Lends the writer to `work`, with the lock released so that appends can go on queueing.
    pub fn with_writer<T>(
        &self,
        state: &mut MutexGuard<'_, State>,
        work: impl FnOnce(&mut Writer) -> Result<T, Failure>,
    ) -> Result<T> {
        let mut writer = self.take_writer(state)?;
        let result = MutexGuard::unlocked(state, || work(&mut writer));
        self.give_back(state, writer, result)
    }

    /// Lends the writer to `work` with everything durable and appends shut out, so that it may move
    /// the end of the log.
    pub fn with_log_at_rest(
        &self,
        state: &mut MutexGuard<'_, State>,
        work: impl FnOnce(&mut Writer) -> Result<(), Failure>,
    ) -> Result<()> {
        let mut writer = self.take_writer(state)?;
        // This releases any group that is gathering. No later one may wait for its timekeeper.
        state.group = Group::default();
        let limit_bytes = state.queue.segment_limit_bytes();
        let mut result =
            self.write(&mut writer, &mut state.queue.steps, &mut Vec::new(), limit_bytes, true);
        if result.is_ok() {
            result = work(&mut writer);
            let newest = *self.view.catalog.read().newest();
            state.queue = Queue::new(writer.written, &newest, state.queue.max_segment_bytes);
            state.health = Health::Sound;
        }
        self.give_back(state, writer, result)
    }

    fn needs_sync(&self, goal: Goal) -> bool {
        goal == Goal::Durable || self.options.sync == SyncMode::Always
    }

    /// Writes the queue. The writer must be free.
    fn flush(&self, state: &mut MutexGuard<'_, State>, sync: bool) -> Result<()> {
        let mut writer = self.take_writer(state)?;
        let mut steps = std::mem::take(&mut state.queue.steps);
        let members = std::mem::take(&mut state.group).joined;
        let limit_bytes = state.queue.segment_limit_bytes();
        let mut done = Vec::new();
        let result = MutexGuard::unlocked(state, || {
            self.write(&mut writer, &mut steps, &mut done, limit_bytes, sync)
        });
        state.group.expected = members + state.group.joined;
        done.into_iter().for_each(|batch| state.queue.recycle(batch));
        // What was not written goes back to the front.
        steps.append(&mut state.queue.steps);
        state.queue.steps = steps;
        if result.is_ok() {
            state.health = Health::Sound;
        }
        self.give_back(state, writer, result)
    }

    /// Carries out `steps`, as far as it can, and moves the written batches to `done`.
    fn write(
        &self,
        writer: &mut Writer,
        steps: &mut VecDeque<Step>,
        done: &mut Vec<Batch>,
        limit_bytes: u64,
        sync: bool,
    ) -> Result<(), Failure> {
        let mut result = Ok(());
        while let Some(step) = steps.front_mut() {
            let mut attempt = || match step {
                Step::Write(batch) => writer.write(batch, limit_bytes),
                Step::Roll => writer.roll(),
            };
            result = match attempt() {
                Err(Failure::Stalled(_)) if self.janitor.free_space() => attempt(),
                result => result,
            };
            if result.is_err() {
                break;
            }
            if let Some(Step::Write(batch)) = steps.pop_front() {
                done.push(batch);
            }
        }
        if sync && !matches!(result, Err(Failure::Broken(_))) {
            writer.sync()?;
        }
        result
    }

    /// Waits until the writer is next given back. A condition variable would hand the lock from one
    /// sleeper to the next, so that a group woke one thread at a time.
    fn wait_for_round(state: &mut MutexGuard<'_, State>) {
        let round = state.round.get_or_insert_with(|| Arc::new(Once::new())).clone();
        MutexGuard::unlocked(state, || round.wait());
    }

    fn wait_for_writer(&self, state: &mut MutexGuard<'_, State>) {
        self.progress.wait_while(state, |state| state.writer.is_none());
    }

    fn take_writer(&self, state: &mut MutexGuard<'_, State>) -> Result<Box<Writer>> {
        self.wait_for_writer(state);
        match &state.health {
            Health::Broken(cause) => Err(Error::Refused { cause: cause.clone() }),
            _ => Ok(state.writer.take().expect("the writer is free")),
        }
    }

    fn give_back<T>(
        &self,
        state: &mut State,
        mut writer: Box<Writer>,
        result: Result<T, Failure>,
    ) -> Result<T> {
        (state.written, state.durable) = (writer.written, writer.durable);
        state.witnessed = writer.witnessed;
        writer.sync_times.drain(..).for_each(|time| state.stats.record_sync(time));
        state.writer = Some(writer);
        let committed =
            if self.needs_sync(Goal::Committed) { state.durable } else { state.written.offset };
        self.committed.store(committed.0, Ordering::Release);
        self.progress.notify_all();
        if std::mem::take(&mut state.flusher.asleep) {
            self.nudge.notify_one();
        }
        if let Some(round) = state.round.take() {
            round.call_once(|| {});
        }
        result.map_err(|failure| state.fail(failure))
    }
}

impl State {
    pub fn has_room(&self) -> bool {
        let queued_bytes = self.queue.end.bytes_before - self.written.bytes_before;
        self.health == Health::Sound && queued_bytes <= MAX_QUEUED_BYTES
    }

    fn fail(&mut self, failure: Failure) -> Error {
        let (cause, health): (_, fn(String) -> Health) = match failure {
            Failure::Stalled(error) => {
                (format!("{error}; writing resumes once it can"), Health::Stalled)
            }
            Failure::Broken(error) => {
                (format!("{error}; check the disk, then restart"), Health::Broken)
            }
        };
        let health = health(cause.clone());
        if self.health != health {
            tracing::error!("{cause}");
            self.health = health;
        }
        Error::Uncertain { cause }
    }
}

pub(crate) fn within(what: &'static str, size_bytes: u64, limit_bytes: u64) -> Result<()> {
    match size_bytes <= limit_bytes {
        true => Ok(()),
        false => Err(Error::TooLarge { what, size_bytes, limit_bytes }),
    }
}

/// The failure was of earlier entries. The caller's own never got an offset.
fn refusal(error: Error) -> Error {
    match error {
        Error::Uncertain { cause } => Error::Refused { cause },
        error => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::open::recovery::Recovery;
    use crate::testing::disk::SimDisk;

    #[test]
    fn a_truncation_leaves_no_group_waiting_for_a_timekeeper_that_it_released() {
        let options = Options { threads: false, ..Options::default() };
        let log = Recovery::begin(SimDisk::new(0).dir(), options).unwrap().finish().unwrap();
        let offset = log.append("a").unwrap();
        let gathering = Group { joined: 1, expected: 4, deadline: Some(Instant::now()) };
        log.shared.state.lock().group = gathering;
        log.truncate_from(offset).unwrap();
        assert_eq!(log.shared.state.lock().group.deadline, None);
        assert_eq!(log.append("b").unwrap(), offset);
    }
}
