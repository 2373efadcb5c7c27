//! Group commit: how many threads share one writer, and its syncs.
//!
//! An append joins the queue under a short lock. Whoever then finds the writer free takes it, writes
//! the whole queue and syncs once, for everyone. What arrives meanwhile is the next group. The lock is
//! never held while the disk is waited for.

use std::ops::Range;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::counters::Counters;
use super::group::Group;
use super::queue::Queue;
use super::state::{Action, Health, State};
use super::writer::{Failure, Progress, Writer};
use super::yielding::Yielding;
use crate::error::{ErrorKind, Result, SharedError, within};
use crate::log::format::batch::{BATCH_HEADER_BYTES, MAX_BATCH_BYTES};
use crate::log::format::record::{Kind, Record, record_bytes};
use crate::log::format::segment::FIRST_BATCH;
use crate::log::format::timeline::Timeline;
use crate::log::options::{Options, SyncMode};
use crate::log::read::index::SLOT_BYTES;
use crate::log::read::view::View;
use crate::units::{Boundary, Offset, Term};
use crate::worker::Worker;

/// How long [`SyncMode::Batch10ms`] leaves an entry unsynced.
pub(super) const BATCH_INTERVAL: Duration = Duration::from_millis(10);

/// How often the writer checks that nobody has deleted or replaced its segment file.
const FILE_CHECK_INTERVAL: Duration = Duration::from_millis(100);

pub(in crate::log) struct Committer {
    options: Options,
    view: Arc<View>,
    state: Mutex<State>,
    /// Signalled when the writer is given back.
    writer_returned: Condvar,
    /// As `writer_returned`, for the appenders. A condition variable would hand the lock from one
    /// sleeper to the next, so that a group woke one thread at a time. A `Once` wakes them all
    /// together.
    round: Mutex<Option<Arc<Once>>>,
    yielding: Yielding,
    last_file_check: Mutex<Instant>,
    /// The process's limit on file size (`ulimit -f`). A write past it would fail, or kill the
    /// process.
    largest_segment_bytes: u64,
    /// Runs the background sync. It is woken after each write, to finish what no caller waits for.
    background: Worker,
}

/// How far a caller needs its entries to get.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::log) enum Goal {
    /// As far as the sync mode asks.
    Committed,
    /// As `Committed`, for a thread that may append in a loop, and so joins a [`Group`].
    CommittedInGroup,
    Durable,
}

/// Whether an append must respect the [disk reserve](super::disk_reserve).
#[derive(Clone, Copy, PartialEq)]
pub(in crate::log) enum Admission {
    WithinAllowance,
    /// For a Raft follower, which has to store every entry that its leader accepted.
    Unconditional,
}

/// The state of the writing side at one moment.
pub(crate) struct Status {
    /// The end of the log, counting the entries that are only queued.
    pub end: Boundary,
    pub progress: Progress,
    /// A write has failed, and no retry has succeeded yet.
    pub is_stalled: bool,
    /// A sync has failed, or the log is closed. It takes no more writes.
    pub is_broken: bool,
    /// An append would get its offset without waiting.
    pub takes_entries: bool,
    /// The disk space that the queued entries and the newest segment's index will take once
    /// written.
    pub owed_bytes: u64,
}

type Locked<'a> = MutexGuard<'a, State>;

impl Committer {
    pub fn new(writer: Writer, options: Options) -> Self {
        let (view, progress) = (writer.view().clone(), writer.progress());
        let newest = view.newest();
        // A marker may follow the last batch.
        let largest_segment_bytes =
            view.dir.limits().file_bytes.saturating_sub(BATCH_HEADER_BYTES as u64);
        let committer = Self {
            largest_segment_bytes,
            state: Mutex::new(State {
                queue: Queue::new(progress.written, &newest, 0),
                timeline: writer.metadata().timeline,
                writer: Some(Box::new(writer)),
                progress,
                health: Health::Sound,
                counters: Counters::default(),
                group: Group::default(),
                queued_for_writer: 0,
                is_truncating: false,
                allowance_bytes: 0,
            }),
            options,
            view,
            writer_returned: Condvar::new(),
            round: Mutex::default(),
            yielding: Yielding::default(),
            last_file_check: Mutex::new(Instant::now()),
            background: Worker::new("walnode-sync"),
        };
        committer.set_max_segment_bytes(committer.options.max_segment_bytes);
        committer
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn background(&self) -> &Worker {
        &self.background
    }

    pub fn committed(&self) -> Offset {
        self.view.committed()
    }

    pub fn yielding(&self) -> &Yielding {
        &self.yielding
    }

    pub fn status(&self) -> Status {
        let state = self.state.lock();
        // A new segment and the index of the old one may each leave most of a block unused.
        let roll_bytes = state.queue.rolls() * 2 * self.view.dir.limits().block_bytes;
        let index_bytes = state.queue.segment_entries() * SLOT_BYTES as u64;
        Status {
            end: state.queue.end(),
            progress: state.progress,
            is_stalled: matches!(state.health, Health::Stalled(_)),
            is_broken: matches!(state.health, Health::Broken(_)),
            takes_entries: !state.is_truncating && !state.is_backed_up(),
            owed_bytes: state.queued_bytes() + roll_bytes + index_bytes,
        }
    }

    pub fn counters(&self) -> Counters {
        self.state.lock().counters.clone()
    }

    pub fn timeline(&self) -> Timeline {
        self.state.lock().timeline
    }

    pub fn set_max_segment_bytes(&self, max_segment_bytes: u64) {
        let limit_bytes = max_segment_bytes.min(self.largest_segment_bytes);
        self.state.lock().queue.set_max_segment_bytes(limit_bytes);
    }

    pub fn segment_for_next(&self, payload_bytes: usize) -> Offset {
        self.state.lock().queue.segment_for_next(record_bytes(payload_bytes))
    }

    pub fn set_allowance(&self, allowance_bytes: u64) {
        self.state.lock().allowance_bytes = allowance_bytes;
    }

    /// Takes `cost_bytes` out of the allowance, if that covers them.
    #[cfg(feature = "replica")]
    pub fn spend_allowance(&self, cost_bytes: u64) -> bool {
        let allowance_bytes = &mut self.state.lock().allowance_bytes;
        allowance_bytes.checked_sub(cost_bytes).map(|left| *allowance_bytes = left).is_some()
    }

    /// Gives offsets to `entries`, which stay together in one batch, without ever waiting.
    ///
    /// `None` if the caller must first [unblock the queue](Self::unblock_queue) or renew the
    /// allowance. After `None` or an error, nothing was queued.
    pub fn try_enqueue<'a>(
        &self,
        term: Term,
        entries: impl Iterator<Item = (Kind, &'a [u8])> + Clone,
        admission: Admission,
    ) -> Result<Option<Range<Offset>>> {
        let (mut count, mut size_bytes) = (0, 0);
        for (_, payload) in entries.clone() {
            within("a payload", payload.len() as u64, self.options.max_entry_bytes as u64)?;
            count += 1;
            size_bytes += record_bytes(payload.len());
        }
        within("a batch", size_bytes, MAX_BATCH_BYTES)?;
        let segment_bytes = FIRST_BATCH.0 + BATCH_HEADER_BYTES as u64 + size_bytes;
        within("under `ulimit -f`, a segment", segment_bytes, self.largest_segment_bytes)?;

        let mut state = self.state.lock();
        let cost_bytes = disk_cost_bytes(count, size_bytes);
        let is_allowed =
            admission == Admission::Unconditional || cost_bytes <= state.allowance_bytes;
        if state.is_truncating || state.is_backed_up() || !is_allowed {
            return Ok(None);
        }
        let (first, rolls) = (state.queue.end().offset, state.queue.rolls());
        if count > 0 {
            let records = entries.map(|(kind, payload)| Record::new(kind, payload));
            state.queue.push(term, records, count, size_bytes);
            state.counters.appends += count;
        }
        // The cost does not include a roll's new files, so a roll forces a new check of the free
        // space.
        let has_rolled = state.queue.rolls() > rolls;
        state.allowance_bytes =
            if has_rolled { 0 } else { state.allowance_bytes.saturating_sub(cost_bytes) };
        Ok(Some(first..first + count))
    }

    /// Makes the queue take entries again: waits for any truncation to end, and writes the queue if
    /// it is too long or its last write failed.
    pub fn unblock_queue(&self) -> Result<()> {
        let mut state = self.state.lock();
        self.writer_returned.wait_while(&mut state, |state| state.is_truncating);
        if state.is_backed_up() {
            self.wait_for_writer(&mut state);
            self.flush(&mut state, self.needs_sync(Goal::Committed))?;
        }
        Ok(())
    }

    /// Returns once the entries below `end` have reached `goal`.
    pub fn wait(&self, end: Offset, goal: Goal) -> Result<()> {
        self.wait_with(end, goal, None)
    }

    /// As [`Self::wait`], for a caller that must also wait for something else, such as its turn to
    /// apply. `other_wait` replaces its first sleep, so the thread is woken once and not twice.
    /// While in `other_wait` it cannot take the writer, so another thread must be able to.
    pub fn wait_with(
        &self,
        end: Offset,
        goal: Goal,
        mut other_wait: Option<&dyn Fn()>,
    ) -> Result<()> {
        let synced = self.needs_sync(goal);
        let in_group = goal == Goal::CommittedInGroup && synced;
        let mut state = self.state.lock();
        if in_group && !state.has_reached(end, synced) {
            state.group.join();
        }
        loop {
            match state.next_action(end, synced, in_group) {
                Action::Return => return Ok(()),
                Action::Fail(cause) => return Err(cause.to_uncertain()),
                Action::Sleep => {
                    let round = self.next_round();
                    drop(state);
                    match other_wait.take() {
                        Some(other_wait) => other_wait(),
                        None => self.sleep(&round, in_group),
                    }
                    // Most sleepers wake to find their entries committed, and so need not queue for
                    // the lock.
                    if goal != Goal::Durable && end <= self.view.committed() {
                        return Ok(());
                    }
                    state = self.state.lock();
                }
                Action::Linger => self.linger(&mut state),
                Action::Write => {
                    let flushed = self.flush(&mut state, synced);
                    // The failure may have struck a later batch than ours.
                    if flushed.is_err() && !state.has_reached(end, synced) {
                        return flushed;
                    }
                }
            }
        }
    }

    /// Returns once all that is queued now, rolls too, has reached `goal`.
    pub fn drain(&self, goal: Goal) -> Result<()> {
        let mut state = self.state.lock();
        self.wait_for_writer(&mut state);
        self.flush(&mut state, self.needs_sync(goal))
    }

    /// Seals the newest segment, unless it is empty.
    pub fn roll(&self) -> Result<()> {
        let mut state = self.state.lock();
        self.writer_returned.wait_while(&mut state, |state| state.is_truncating);
        state.queue.roll();
        drop(state);
        self.drain(Goal::Committed)
    }

    /// Lends the writer to `work`. Appends go on queueing meanwhile.
    pub fn with_writer<T>(
        &self,
        work: impl FnOnce(&mut Writer) -> Result<T, Failure>,
    ) -> Result<T> {
        let mut state = self.state.lock();
        self.wait_for_writer(&mut state);
        let mut writer = take_writer(&mut state)?;
        let result = MutexGuard::unlocked(&mut state, || work(&mut writer));
        self.return_writer(&mut state, writer, result)
    }

    /// Lends the writer to `work` with everything durable and appends blocked, so that it may move
    /// the end of the log. Only one thread at a time may call this.
    pub fn with_log_at_rest(
        &self,
        work: impl FnOnce(&mut Writer) -> Result<(), Failure>,
    ) -> Result<()> {
        self.at_rest(&mut self.state.lock(), work)
    }

    /// Makes everything durable, records the end of the log, and refuses all writes from then on.
    pub fn close(&self) -> Result<()> {
        let mut state = self.state.lock();
        let closed = self.at_rest(&mut state, Writer::close);
        state.health = Health::Broken(SharedError::new(ErrorKind::Closed, "the log is closed"));
        self.view.abandon();
        closed
    }

    fn at_rest(
        &self,
        state: &mut Locked<'_>,
        work: impl FnOnce(&mut Writer) -> Result<(), Failure>,
    ) -> Result<()> {
        self.wait_for_writer(state);
        state.is_truncating = true;
        let flushed = self.flush(state, true);
        // The lock has been held since the flush gave the writer back, so it is still free.
        let result = flushed.and_then(|()| take_writer(state)).and_then(|mut writer| {
            let result = MutexGuard::unlocked(state, || work(&mut writer));
            let (newest, limit_bytes) = (self.view.newest(), state.queue.segment_limit_bytes());
            state.queue = Queue::new(writer.progress().written, &newest, limit_bytes);
            self.return_writer(state, writer, result)
        });
        state.is_truncating = false;
        self.writer_returned.notify_all();
        result
    }

    /// A signal that completes when the writer is next given back. The caller holds the state's
    /// lock, so that it cannot miss the signal.
    fn next_round(&self) -> Arc<Once> {
        self.round.lock().get_or_insert_with(|| Arc::new(Once::new())).clone()
    }

    fn sleep(&self, round: &Once, in_group: bool) {
        if in_group {
            self.yielding.until(|| round.is_completed());
        }
        round.wait();
    }

    /// Waits until the writer is given back, or the group's time to linger is up.
    fn linger(&self, state: &mut Locked<'_>) {
        let last_sync_time = state.counters.last_sync_time();
        let (deadline, round) = (state.group.linger(last_sync_time), self.next_round());
        let is_over = || round.is_completed() || Instant::now() >= deadline;
        MutexGuard::unlocked(state, || self.yielding.until(is_over));
        if !is_over() {
            self.writer_returned.wait_until(state, deadline);
        }
        state.group.stop_lingering(deadline);
    }

    fn needs_sync(&self, goal: Goal) -> bool {
        goal == Goal::Durable || self.options.sync == SyncMode::Always
    }

    /// Writes the queue. The writer must be free.
    fn flush(&self, state: &mut Locked<'_>, sync: bool) -> Result<()> {
        let mut writer = take_writer(state)?;
        let (mut steps, limit_bytes) =
            (state.queue.take_steps(), state.queue.segment_limit_bytes());
        let members = state.group.close();
        let mut written = Vec::new();
        let result = MutexGuard::unlocked(state, || {
            if !steps.is_empty() && self.file_check_is_due() {
                writer.check_segment_is_in_place()?;
            }
            let performed = writer.perform(&mut steps, &mut written, limit_bytes);
            // The batches before one that stalled are still committed.
            let is_broken = matches!(performed, Err(Failure::Broken(_)));
            if !is_broken && (sync || self.batch_is_due(writer.progress())) {
                writer.sync()?;
            }
            performed
        });
        let expected = state.group.expect_back(members);
        self.yielding.plan(expected, state.counters.last_sync_time());
        state.queue.return_steps(steps, written);
        if result.is_ok() {
            state.health = Health::Sound;
        }
        self.return_writer(state, writer, result)
    }

    /// Whether [`SyncMode::Batch10ms`] calls for a sync now. Appenders check this themselves, since
    /// on a busy machine the background thread may not run in time.
    fn batch_is_due(&self, progress: Progress) -> bool {
        self.options.sync == SyncMode::Batch10ms
            && self.options.threads
            && progress.unsynced_since.is_some_and(|since| since.elapsed() >= BATCH_INTERVAL)
    }

    /// Whether to check that the segment file is still in place. Without threads, as in a
    /// simulation, it is checked at each write, so that no clock affects the outcome.
    fn file_check_is_due(&self) -> bool {
        let mut last_file_check = self.last_file_check.lock();
        let is_time = !self.options.threads || last_file_check.elapsed() >= FILE_CHECK_INTERVAL;
        if is_time {
            *last_file_check = Instant::now();
        }
        is_time
    }

    fn wait_for_writer(&self, state: &mut Locked<'_>) {
        state.queued_for_writer += 1;
        self.writer_returned.wait_while(state, |state| state.writer.is_none());
        state.queued_for_writer -= 1;
    }

    /// Gives the writer back: publishes its progress, records any failure in `result`, and wakes
    /// all who wait.
    fn return_writer<T>(
        &self,
        state: &mut State,
        mut writer: Box<Writer>,
        result: Result<T, Failure>,
    ) -> Result<T> {
        let before = std::mem::replace(&mut state.progress, writer.progress());
        for time in writer.take_sync_times() {
            state.counters.record_sync(time);
            self.options.sync_observer.iter().for_each(|observer| observer.observe(time));
        }
        state.timeline = writer.metadata().timeline;
        state.writer = Some(writer);
        let result = result.map_err(|failure| state.fail(failure));

        let Progress { written, durable, .. } = state.progress;
        let committed = if self.needs_sync(Goal::Committed) { durable } else { written.offset };
        self.view.set_committed(committed);
        if matches!(state.health, Health::Broken(_)) {
            self.view.close();
        }
        self.writer_returned.notify_all();
        if let Some(round) = self.round.lock().take() {
            round.call_once(|| {});
        }
        if written != before.written || result.is_err() {
            self.background.wake_within(self.background_delay(result.is_err()));
        }
        result
    }

    fn background_delay(&self, has_failed: bool) -> Duration {
        let keeps_a_deadline = self.options.sync == SyncMode::Batch10ms && !has_failed;
        if keeps_a_deadline { BATCH_INTERVAL } else { FILE_CHECK_INTERVAL }
    }
}

/// The most that `count` records of `size_bytes` in all take of the disk, in a batch of their own.
pub(super) fn disk_cost_bytes(count: u64, size_bytes: u64) -> u64 {
    BATCH_HEADER_BYTES as u64 + size_bytes + count * SLOT_BYTES as u64
}

fn take_writer(state: &mut State) -> Result<Box<Writer>> {
    match &state.health {
        Health::Broken(cause) => Err(cause.to_uncertain().into_refusal()),
        _ => Ok(state.writer.take().expect("the writer is free")),
    }
}
