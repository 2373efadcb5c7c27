//! The inside of a store: a log, its snapshots and a state. A [`Store`](crate::Store), a lone node and
//! a member of a cluster each drive one.

use std::cell::Cell;
use std::ops::Deref;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, ReentrantMutex, ReentrantMutexGuard};

use super::cause::Cause;
use super::cell::StateCell;
use super::history::{self, Replay};
use super::machine::{Machine, StateMachine};
use super::options::StoreOptions;
use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::log::format::metadata::Owner;
use crate::log::open::recovery::Recovery;
use crate::log::{Demand, Entry, Log, Stats};
use crate::snapshot::set::{SnapshotInfo, Snapshots};
use crate::units::{Boundary, Offset};

/// Past any entry, and so clamped to the present state.
pub(crate) const PRESENT: Offset = Offset(u64::MAX);

/// Gives a state that was just made or restored whatever else it needs.
type SetUp<S> = Box<dyn Fn(&mut S) + Send + Sync>;

pub(crate) struct Engine<S> {
    pub(super) log: Log,
    pub(super) snapshots: Snapshots,
    pub(super) state: StateCell<S>,
    pub(super) options: StoreOptions,
    replay: Replay,
    pub(super) set_up: SetUp<S>,
    /// Lets one snapshot, compaction or install run at a time. Taken before `state`.
    snapshot_lock: ReentrantMutex<Protected>,
    tally: Mutex<Tally>,
}

/// What only the holder of the snapshot lock needs.
#[derive(Default)]
pub(super) struct Protected {
    /// The snapshot that is about to become the base. No clean-up may remove it.
    pub next_base: Cell<Offset>,
    /// The snapshot at which expired entries will be cut off. No clean-up may remove it either.
    pub expired: Cell<Offset>,
    /// The base that was last searched for items that it does not need.
    pub trimmed: Cell<Offset>,
    /// The applied offset and the free bytes at which retention last failed to free space.
    pub failed_to_free_space: Cell<Option<(Offset, u64)>>,
}

struct Tally {
    snapshots_taken: u64,
    last_snapshot: Instant,
    /// The newest point at which the size of a snapshot is known.
    state_size: SnapshotInfo,
    /// The entries that were last refused for lack of space, if the log cannot go on without them.
    required: Demand,
    /// Retention has already handled the expiry of the entries below this offset.
    expiry_handled: Offset,
    /// The offset and the cause of the last compaction that was prepared.
    prepared_cut: Option<(Offset, Cause)>,
    /// The newest snapshot that was removed to free disk space.
    displaced: SnapshotInfo,
}

impl<S: StateMachine> Engine<S> {
    pub fn open(dir: Dir, options: StoreOptions) -> Result<Self> {
        Self::open_with(dir, options, Box::new(|_| {}))
    }

    /// Changes no file until the whole state is rebuilt, so damage leaves them as they are.
    pub fn open_with(dir: Dir, mut options: StoreOptions, set_up: SetUp<S>) -> Result<Self> {
        options.log.has_state = true;
        let mut recovery = Recovery::begin(dir.clone(), options.log.clone())?;
        let names = dir.list()?;
        let (snapshots, (machine, replay)) = match recovery.survey() {
            Some(survey) => {
                let snapshots = history::find_snapshots(&dir, &names, survey)?;
                let (machine, replay) = history::recover(&snapshots, survey, &set_up)?;
                expect_own_snapshots(&dir, &survey.metadata.owner, &options.log.owner, replay)?;
                (Some(snapshots), (machine, replay))
            }
            None => {
                history::expect_no_snapshots(&dir, &names)?;
                let mut machine = Machine::default();
                set_up(&mut machine.state);
                (None, (machine, Replay::default()))
            }
        };
        let newest = snapshots.as_ref().and_then(Snapshots::newest).unwrap_or_default();
        // Recovery may add a mark of its own, which says nothing of the clock in earlier runs.
        let timeline = recovery.survey().map(|survey| survey.metadata.timeline).unwrap_or_default();
        recovery.add_witness(newest.at.offset);
        let log = recovery.finish()?;
        let snapshots = snapshots.unwrap_or_else(|| Snapshots::new(dir, log.id()));
        snapshots.tidy(log.first_offset())?;
        let (now, is_library) = (log.dir().clock().now(), options.log.is_library_store());
        options.retention.warn_of_a_wrong_clock(timeline.marks(), now, is_library);
        let tally = Tally {
            snapshots_taken: 0,
            last_snapshot: Instant::now(),
            state_size: newest,
            required: Demand::default(),
            expiry_handled: Offset(0),
            prepared_cut: None,
            displaced: SnapshotInfo::default(),
        };
        Ok(Self {
            log,
            snapshots,
            state: StateCell::new(machine),
            options,
            replay,
            set_up,
            snapshot_lock: ReentrantMutex::default(),
            tally: Mutex::new(tally),
        })
    }

    /// The log underneath, to read it, or to append what the caller will then [apply](Self::apply).
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Whose directory this is.
    pub fn owner(&self) -> &Owner {
        &self.options.log.owner
    }

    pub fn options(&self) -> &StoreOptions {
        &self.options
    }

    /// What the recovery at the start did.
    pub fn replay(&self) -> Replay {
        self.replay
    }

    pub fn stats(&self) -> Result<Stats> {
        let (snapshots, snapshots_taken) = (self.snapshots().len() as u64, self.snapshots_taken());
        Ok(Stats { snapshots, snapshots_taken, ..self.log.stats()? })
    }

    pub fn snapshots_taken(&self) -> u64 {
        self.tally.lock().snapshots_taken
    }

    /// The snapshots that are not known to be damaged, oldest first.
    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        self.snapshots.list()
    }

    pub fn newest_snapshot(&self) -> Option<SnapshotInfo> {
        self.snapshots.newest()
    }

    pub fn find_snapshot(&self, offset: Offset) -> Option<SnapshotInfo> {
        self.snapshots.get(offset)
    }

    /// Reads and checks all of the snapshot at `offset`.
    pub fn check_snapshot(&self, offset: Offset) -> Result<()> {
        self.snapshots.read(offset)?.check_to_end().map(drop)
    }

    /// An error if the state machine has panicked, or if this thread holds the state.
    pub fn expect_usable(&self) -> Result<()> {
        self.state.expect_usable()
    }

    /// The state, which nothing changes until the guard is dropped. It must be usable.
    pub fn machine(&self) -> impl Deref<Target = Machine<S>> + '_ {
        self.try_machine().unwrap_or_else(|error| panic!("{error}"))
    }

    /// As [`Self::machine`], with an error if the state is not [usable](Self::expect_usable).
    pub fn try_machine(&self) -> Result<impl Deref<Target = Machine<S>> + '_> {
        self.state.lock()
    }

    /// As [`Self::machine`], for a thread that must not wait. `None` if another holds the state.
    #[cfg(feature = "node")]
    pub fn machine_if_free(&self) -> Option<impl Deref<Target = Machine<S>> + '_> {
        self.state.try_lock()
    }

    /// A copy of the state, for work that applying should not wait for. It must be usable.
    pub fn frozen(&self) -> Machine<S> {
        self.machine().clone()
    }

    /// Applies the next committed entry. The state must be usable.
    pub fn apply(&self, entry: Entry<'_>) -> S::Output {
        self.state.change(|machine| machine.apply(entry)).unwrap_or_else(|error| panic!("{error}"))
    }

    /// The state holds the effect of the entries below this. Asking never waits for the state.
    pub fn applied(&self) -> Boundary {
        self.state.applied()
    }

    /// Applies the committed entries below `end` that no caller has applied: those whose write
    /// failed at first, and went through later.
    pub fn catch_up(&self, end: Offset) -> Result<()> {
        if self.applied().offset >= end {
            return Ok(());
        }
        let replay = |machine: &mut Machine<S>| {
            machine.replay(self.log.entries_in(machine.applied.offset..end))
        };
        self.state.change(replay)?.map(drop)
    }

    pub(super) fn try_frozen(&self) -> Result<Machine<S>> {
        Ok(self.state.lock()?.clone())
    }

    pub(super) fn lock_snapshots(&self) -> ReentrantMutexGuard<'_, Protected> {
        self.snapshot_lock.lock()
    }

    pub(super) fn time_since_snapshot(&self) -> Duration {
        self.tally.lock().last_snapshot.elapsed()
    }

    pub(super) fn note_snapshot(&self, snapshot: SnapshotInfo) {
        self.note_state_size(snapshot);
        let mut tally = self.tally.lock();
        tally.snapshots_taken += 1;
        tally.last_snapshot = Instant::now();
    }

    pub(super) fn expiry_handled(&self) -> Offset {
        self.tally.lock().expiry_handled
    }

    pub(super) fn note_expiry_handled(&self, below: Offset) {
        self.tally.lock().expiry_handled = below;
    }

    pub(super) fn note_prepared_cut(&self, offset: Offset, cause: Cause) {
        self.tally.lock().prepared_cut = Some((offset, cause));
    }

    pub(super) fn cause_of_cut_at(&self, offset: Offset) -> Option<Cause> {
        let (prepared, cause) = self.tally.lock().prepared_cut.clone()?;
        (prepared == offset).then_some(cause)
    }

    pub(super) fn note_displaced(&self, snapshot: SnapshotInfo) {
        self.tally.lock().displaced = snapshot;
    }

    /// The snapshot from which the policy counts. One that was removed to free disk space still
    /// counts, or the policy would have it written again at once.
    pub(super) fn last_snapshot_taken(&self) -> SnapshotInfo {
        let (newest, displaced) =
            (self.newest_snapshot().unwrap_or_default(), self.tally.lock().displaced);
        if displaced.at.offset > newest.at.offset { displaced } else { newest }
    }

    pub(super) fn required(&self) -> Demand {
        self.tally.lock().required
    }

    pub(super) fn note_required(&self, demand: Demand) {
        self.tally.lock().required = demand;
    }

    pub(super) fn known_state_size(&self) -> SnapshotInfo {
        self.tally.lock().state_size
    }

    pub(super) fn note_state_size(&self, size: SnapshotInfo) {
        let mut tally = self.tally.lock();
        if size.at.offset >= tally.state_size.at.offset {
            tally.state_size = size;
        }
    }
}

/// A directory of version 1 does not say whether a `Store` keeps it. But a node that finds snapshots in
/// a library's directory, and cannot read them, must not replace them with its own.
fn expect_own_snapshots(dir: &Dir, owner: &Owner, claimant: &Owner, replay: Replay) -> Result<()> {
    if replay.met_foreign_snapshot && owner.is_library() && !claimant.is_library() {
        let (owner, claimant) = (owner.to_string(), claimant.to_string());
        return Err(Error::WrongOwner { path: dir.path().to_owned(), owner, claimant });
    }
    Ok(())
}
