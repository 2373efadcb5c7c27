//! The inside of a store: a log, its snapshots and a state, shared with the background thread.
//!
//! Compaction at N is three steps, and a crash between any two loses nothing:
//!
//! 1. [`Engine::prepare_base`] makes a snapshot at N durable.
//! 2. The log records that it starts at N. This is the commit point.
//! 3. [`Engine::delete_compacted`] deletes what lies below N. Recovery does so too.

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, ReentrantMutex};

use super::history::{self, Replay};
use super::machine::{Machine, StateMachine};
use super::options::StoreOptions;
use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::log::format::metadata::Owner;
use crate::log::open::recovery::Recovery;
use crate::log::{Entry, Log};
use crate::snapshot::Backlog;
use crate::snapshot::set::{SnapshotInfo, Snapshots};
use crate::units::{Boundary, Offset};

/// Past any entry, and so clamped to the present state.
pub(crate) const PRESENT: Offset = Offset(u64::MAX);

/// A requested snapshot seals a newest segment of this size, which the next start then need not scan.
const SEAL_AT_SNAPSHOT_BYTES: u64 = 1 << 20;

pub(crate) struct Engine<S> {
    pub(super) log: Log,
    pub(super) snapshots: Snapshots,
    pub(super) machine: Mutex<Machine<S>>,
    pub(super) options: StoreOptions,
    replay: Replay,
    recovery_time: Duration,
    snapshots_taken: AtomicU64,
    /// Lets one snapshot, compaction or install run at a time. Taken before `machine`.
    pub(super) upkeep: ReentrantMutex<()>,
    /// The snapshot that is about to become the base, which no clean-up may remove.
    next_base: Mutex<Offset>,
    last_snapshot: Mutex<Instant>,
}

/// How much of the space below the start of the log to free.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reclaim {
    WholeSegments,
    Everything,
}

impl<S: StateMachine> Engine<S> {
    /// Changes no file until the whole state is rebuilt, so damage leaves them as they are.
    pub fn open(dir: Dir, options: StoreOptions) -> Result<Self> {
        let started = Instant::now();
        let recovery = Recovery::begin(dir.clone(), options.log.clone())?;
        let names = dir.list()?;
        let (snapshots, (machine, replay)) = match &recovery.survey {
            Some(survey) => {
                let snapshots = history::find_snapshots(&dir, &names, survey)?;
                let recovered = history::recover(&snapshots, survey)?;
                (Some(snapshots), recovered)
            }
            None => {
                history::expect_no_snapshots(&dir, &names)?;
                Default::default()
            }
        };
        let log = recovery.finish()?;
        let snapshots = snapshots.unwrap_or_else(|| Snapshots::new(dir, log.id()));
        snapshots.tidy(log.first_offset())?;
        Ok(Self {
            log,
            snapshots,
            machine: Mutex::new(machine),
            options,
            replay,
            recovery_time: started.elapsed(),
            snapshots_taken: AtomicU64::new(0),
            upkeep: ReentrantMutex::new(()),
            next_base: Mutex::default(),
            last_snapshot: Mutex::new(Instant::now()),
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

    #[cfg(test)]
    pub fn options(&self) -> &StoreOptions {
        &self.options
    }

    /// What the recovery at the start did.
    pub fn replay(&self) -> Replay {
        self.replay
    }

    pub fn recovery_time(&self) -> Duration {
        self.recovery_time
    }

    pub fn snapshots_taken(&self) -> u64 {
        self.snapshots_taken.load(Ordering::Relaxed)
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

    /// The state, which nothing changes until the guard is dropped.
    pub fn machine(&self) -> impl Deref<Target = Machine<S>> + '_ {
        self.machine.lock()
    }

    /// A copy of the state, for work that applying should not wait for.
    pub fn frozen(&self) -> Machine<S> {
        self.machine.lock().clone()
    }

    /// Applies the next committed entry.
    pub fn apply(&self, entry: Entry<'_>) -> S::Output {
        self.machine.lock().apply(entry)
    }

    pub fn applied(&self) -> Boundary {
        self.machine.lock().applied
    }

    /// Applies the committed entries below `end` that no caller has applied: those whose write
    /// failed at first, and went through later.
    pub fn catch_up(&self, end: Offset) -> Result<()> {
        let mut machine = self.machine.lock();
        if machine.applied.offset < end {
            let entries = self.log.entries_in(machine.applied.offset..end);
            machine.replay(entries)?;
        }
        Ok(())
    }

    /// Takes a snapshot of the present state, because a user asked.
    pub fn snapshot(&self) -> Result<SnapshotInfo> {
        let snapshot = self.snapshot_at(PRESENT)?;
        if self.log.segment_for(self.log.next_offset()).size.0 >= SEAL_AT_SNAPSHOT_BYTES {
            self.log.roll()?;
        }
        Ok(snapshot)
    }

    /// Compacts at `offset`, clamped to the applied entries, and returns the new start.
    pub fn compact(&self, offset: Offset, reclaim: Reclaim) -> Result<Boundary> {
        let _upkeep = self.upkeep.lock();
        let start = self.prepare_base(offset)?;
        self.log.start_at(start, true)?;
        self.delete_compacted(reclaim)?;
        Ok(start)
    }

    /// Sees to it that a sound, durable snapshot stands at `offset`, clamped to the applied entries.
    pub fn prepare_base(&self, offset: Offset) -> Result<Boundary> {
        let _upkeep = self.upkeep.lock();
        let (start, offset) = (self.log.start_boundary(), offset.min(self.applied().offset));
        if offset <= start.offset {
            return Ok(start);
        }
        *self.next_base.lock() = offset;
        Ok(self.snapshot_at(offset)?.at)
    }

    pub fn delete_compacted(&self, reclaim: Reclaim) -> Result<()> {
        let _upkeep = self.upkeep.lock();
        self.machine.lock().state.compacted(self.log.first_offset());
        self.clean_snapshots()?;
        match reclaim {
            Reclaim::WholeSegments => self.log.delete_old_segments(),
            Reclaim::Everything => self.log.shed_prefix(),
        }
    }

    pub fn snapshot_is_due(&self, applied: Boundary) -> bool {
        let newest = self.snapshots.newest().unwrap_or_default();
        let backlog = Backlog {
            entries: applied.offset.0.saturating_sub(newest.at.offset.0),
            bytes: applied.bytes_before.saturating_sub(newest.at.bytes_before),
            elapsed: self.last_snapshot.lock().elapsed(),
            snapshot_bytes: newest.size_bytes,
        };
        backlog.entries > 0 && self.options.policy.is_due(&backlog)
    }

    pub fn snapshot_if_due(&self) -> Result<()> {
        if self.snapshot_is_due(self.applied()) {
            self.snapshot_at(PRESENT)?;
        }
        Ok(())
    }

    /// The newest snapshot at which retention may cut, if there is one.
    pub fn retention_cut(&self, applied: Boundary) -> Option<Offset> {
        if !self.options.retention_is_on() {
            return None;
        }
        let leaves_enough = |at: &Boundary| {
            let entries = applied.offset.0.saturating_sub(at.offset.0);
            let bytes = applied.bytes_before.saturating_sub(at.bytes_before);
            entries >= self.options.retain_entries.unwrap_or(0)
                && bytes >= self.options.retain_bytes.unwrap_or(0)
        };
        let cut =
            self.snapshots.list().into_iter().map(|snapshot| snapshot.at).rfind(leaves_enough)?;
        (cut.offset > self.log.first_offset()).then_some(cut.offset)
    }

    /// Takes a snapshot and applies retention, as far as either is due.
    pub fn maintain(&self) -> Result<()> {
        // Retention goes on when a snapshot fails: on a full disk it is what makes room.
        let snapshot = self.snapshot_if_due();
        if let Some(cut) = self.retention_cut(self.applied()) {
            self.compact(cut, Reclaim::WholeSegments)?;
        }
        snapshot
    }

    /// The snapshot at `offset`, or at the present state if that is lower. Made unless it exists.
    pub fn snapshot_at(&self, offset: Offset) -> Result<SnapshotInfo> {
        let _upkeep = self.upkeep.lock();
        let (offset, present) = {
            let machine = self.machine.lock();
            let offset = offset.min(machine.applied.offset);
            (offset, (offset == machine.applied.offset).then(|| machine.clone()))
        };
        if let Some(existing) = self.snapshots.get(offset) {
            // It may be about to stand for deleted entries, so it is not taken on trust.
            match self.check_snapshot(offset) {
                Ok(()) => return Ok(existing),
                Err(Error::Damaged(damage)) => tracing::warn!("{damage}; writing it anew"),
                Err(error) => return Err(error),
            }
        }
        // A snapshot must never be ahead of the durable log.
        self.log.sync_to(offset)?;
        let machine = match present {
            Some(machine) => machine,
            None => history::state_at(&self.snapshots, self.log.view(), offset)?.0,
        };
        let created =
            self.snapshots.create(machine.applied, |writer| machine.state.snapshot(writer))?;
        self.snapshots_taken.fetch_add(1, Ordering::Relaxed);
        *self.last_snapshot.lock() = Instant::now();
        self.clean_snapshots()?;
        Ok(created)
    }

    pub(super) fn clean_snapshots(&self) -> Result<()> {
        let first = self.log.first_offset();
        let offsets = self.snapshots.list().into_iter().map(|snapshot| snapshot.at.offset);
        let above_base: Vec<_> = offsets.filter(|&offset| offset > first).collect();
        let newest = &above_base[above_base.len().saturating_sub(self.options.keep_snapshots)..];
        // Retention waits for a snapshot to grow old enough, so one must be left to do that.
        let next_cut = above_base.first().filter(|_| self.options.retention_is_on());
        let next_base = *self.next_base.lock();
        self.snapshots.clean(first, |offset| {
            newest.contains(&offset) || next_cut == Some(&offset) || offset == next_base
        })
    }
}
