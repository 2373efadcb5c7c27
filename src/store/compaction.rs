//! Taking snapshots, and cutting the log at one.
//!
//! Compaction at N is three steps, and a crash between any two loses nothing:
//!
//! 1. [`Engine::prepare_base`] makes a snapshot at N durable.
//! 2. The log records that it starts at N. This is the commit point.
//! 3. [`Engine::delete_compacted`] deletes what lies below N. Recovery does so too.

use super::engine::{Engine, PRESENT};
use super::history;
use super::machine::{Machine, StateMachine};
use crate::error::{Error, Result};
use crate::log::Reclaim;
use crate::snapshot::set::SnapshotInfo;
use crate::units::{Boundary, Offset};

/// A snapshot may seal a newest segment of this size. The next start then need not scan it, and
/// retention can delete it whole.
const SEAL_AT_SNAPSHOT_BYTES: u64 = 1 << 20;

impl<S: StateMachine> Engine<S> {
    /// Takes a snapshot of the present state, because a user asked.
    pub fn snapshot(&self) -> Result<SnapshotInfo> {
        let snapshot = self.snapshot_at(PRESENT)?;
        self.seal_a_large_segment()?;
        Ok(snapshot)
    }

    /// Compacts at `offset`, clamped to the applied entries, and returns the new start.
    pub fn compact(&self, offset: Offset, reclaim: Reclaim) -> Result<Boundary> {
        let _one_at_a_time = self.lock_snapshots();
        let had_snapshot = self.find_snapshot(offset).is_some();
        let start = self.prepare_base_making_room(offset)?;
        if !had_snapshot && start.offset > self.log.first_offset() {
            self.expect_room_after_cut(start)?;
        }
        self.log.start_at(start, true)?;
        self.delete_compacted(reclaim)?;
        Ok(start)
    }

    /// Sees to it that a sound, durable snapshot stands at `offset`, clamped to the applied entries.
    pub fn prepare_base(&self, offset: Offset) -> Result<Boundary> {
        let protected = self.lock_snapshots();
        let (start, offset) = (self.log.start_boundary(), offset.min(self.applied().offset));
        if offset <= start.offset {
            return Ok(start);
        }
        protected.next_base.set(offset);
        Ok(self.snapshot_at(offset)?.at)
    }

    pub fn delete_compacted(&self, reclaim: Reclaim) -> Result<()> {
        let _one_at_a_time = self.lock_snapshots();
        self.state.change(|machine| machine.state.compacted(self.log.first_offset()))?;
        let cleaned = self.clean_snapshots();
        self.log.free_compacted(reclaim).and(cleaned)
    }

    /// The snapshot at `offset`, or at the present state if that is lower. Made unless it exists.
    pub fn snapshot_at(&self, offset: Offset) -> Result<SnapshotInfo> {
        let _one_at_a_time = self.lock_snapshots();
        let (offset, present) = {
            let machine = self.state.lock()?;
            let offset = offset.min(machine.applied.offset);
            (offset, (offset == machine.applied.offset).then(|| machine.clone()))
        };
        if let Some(existing) = self.find_snapshot(offset) {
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
            None => {
                let _calls_fail = self.state.as_if_held();
                history::state_at(&self.snapshots, self.log.view(), offset, &self.set_up)?.0
            }
        };
        let created = self.write_snapshot(&machine)?;
        self.note_snapshot(created);
        self.clean_snapshots()?;
        Ok(created)
    }

    fn write_snapshot(&self, machine: &Machine<S>) -> Result<SnapshotInfo> {
        let create = || self.snapshots.create(machine.applied, |writer| machine.write_to(writer));
        match create() {
            Err(error) if error.is_out_of_space() && self.log.release_space().is_ok() => create(),
            result => result,
        }
    }

    pub(super) fn seal_a_large_segment(&self) -> Result<()> {
        let size_bytes = self.log.segment_for(self.log.next_offset()).size.0;
        // On a full disk a roll would stall the log, for the sake of a convenience.
        if size_bytes >= SEAL_AT_SNAPSHOT_BYTES
            && self.log.dir().free_bytes() >= SEAL_AT_SNAPSHOT_BYTES
        {
            self.log.roll()?;
        }
        Ok(())
    }

    fn clean_snapshots(&self) -> Result<()> {
        let first = self.log.first_offset();
        let offsets = self.snapshots().into_iter().map(|snapshot| snapshot.at.offset);
        let above_base: Vec<_> = offsets.filter(|&offset| offset > first).collect();
        let newest = &above_base[above_base.len().saturating_sub(self.options.keep_snapshots)..];
        // Retention waits for a snapshot to grow old enough, so one must be left to do that.
        let next_cut = above_base.first().filter(|_| self.options.retention.is_on());
        let protected = self.lock_snapshots();
        let protected = [protected.next_base.get(), protected.expired.get()];
        self.snapshots.clean(first, |offset| {
            newest.contains(&offset) || next_cut == Some(&offset) || protected.contains(&offset)
        })
    }
}
