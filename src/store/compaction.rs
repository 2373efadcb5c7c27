//! Taking snapshots, and cutting the log at one.
//!
//! Compaction at N is three steps, and a crash between any two loses nothing:
//!
//! 1. [`Engine::prepare_cut`] makes a snapshot at N durable.
//! 2. The log records that it starts at N. This is the commit point.
//! 3. [`Engine::delete_compacted`] deletes what lies below N. Recovery does so too.
//!
//! A lone store and a member differ only in step 2, which on a member is Raft's to take.

use super::cause::Cause;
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

/// The base is written anew only if that frees at least one part in this many of it.
const SMALLEST_TRIMMED_SHARE: u64 = 8;

/// A compaction that was asked for.
#[derive(Clone, Debug)]
pub(crate) struct Compaction {
    /// It is clamped to the applied entries.
    pub offset: Offset,
    pub reclaim: Reclaim,
    pub cause: Cause,
}

/// A durable snapshot at which a [`Compaction`] can cut the log.
pub(crate) enum Cut {
    /// This is the cut that was asked for.
    Final(Boundary),
    /// The snapshot for the requested cut does not fit on the disk. This lower cut frees space for
    /// another try.
    Partial(Boundary),
}

impl Cut {
    pub fn at(&self) -> Boundary {
        let (Self::Final(at) | Self::Partial(at)) = *self;
        at
    }
}

impl<S: StateMachine> Engine<S> {
    /// Takes a snapshot of the present state, because a user asked.
    pub fn snapshot(&self) -> Result<SnapshotInfo> {
        let snapshot = self.snapshot_at(PRESENT)?;
        self.seal_a_large_segment()?;
        Ok(snapshot)
    }

    /// Compacts at `offset` because the program asked, and returns the new start.
    pub fn compact(&self, offset: Offset, reclaim: Reclaim) -> Result<Boundary> {
        self.carry_out(&Compaction { offset, reclaim, cause: Cause::Call })
    }

    /// Takes all steps of `compaction` in a lone store, and returns the new start.
    pub fn carry_out(&self, compaction: &Compaction) -> Result<Boundary> {
        let _one_at_a_time = self.lock_snapshots();
        loop {
            let cut = self.prepare_cut(compaction)?;
            self.logging_cut(|| self.log.start_at(cut.at(), true))?;
            self.delete_compacted(compaction.reclaim)?;
            if let Cut::Final(start) = cut {
                return Ok(start);
            }
        }
    }

    /// The first step of `compaction`, or of its next part.
    pub fn prepare_cut(&self, compaction: &Compaction) -> Result<Cut> {
        let _one_at_a_time = self.lock_snapshots();
        let offset = compaction.offset.min(self.applied().offset);
        let had_snapshot = self.find_snapshot(offset).is_some();
        let cut = match self.prepare_base(offset) {
            Err(error) if error.is_out_of_space() => {
                self.prepare_cut_on_full_disk(offset, &compaction.cause)?
            }
            prepared => Cut::Final(prepared?),
        };
        if let Cut::Final(start) = cut
            && !had_snapshot
            && start.offset > self.log.first_offset()
        {
            self.expect_space_after_cut(start)?;
        }
        self.note_prepared_cut(cut.at().offset, compaction.cause.clone());
        Ok(cut)
    }

    /// Runs `cut`, which moves the start of the log, and logs what that removed.
    ///
    /// On a member it is Raft that makes the cut, perhaps long after it was asked to. So the cause is the
    /// one that was noted when the base was prepared. Raft's only other cut is for the leader's snapshot.
    pub fn logging_cut(&self, cut: impl FnOnce() -> Result<()>) -> Result<()> {
        let (old_start, old_end) = (self.log.start_boundary(), self.log.end());
        let result = cut();
        let start = self.log.start_boundary();
        let end = if start.offset < old_end.offset { start } else { old_end };
        if end.offset <= old_start.offset {
            return result;
        }
        let offsets = match (old_start.offset, Offset(end.offset.0 - 1)) {
            (first, last) if first == last => format!("offset {first}"),
            (first, last) => format!("offsets {first} to {last}"),
        };
        let size_bytes = end.bytes_before.saturating_sub(old_start.bytes_before);
        let retention = self.options.retention.describe(self.options.log.is_library_store());
        let cause = match self.cause_of_cut_at(start.offset) {
            Some(Cause::Call) => "a call of `compact`".to_owned(),
            #[cfg(feature = "node")]
            Some(Cause::Request(sender)) => format!("a request from {sender}"),
            Some(Cause::Retention) => retention,
            Some(Cause::FullDisk) => format!("{retention}, as the disk is nearly full"),
            None => "the leader's snapshot".to_owned(),
        };
        tracing::info!("compacted {offsets} ({size_bytes} bytes) for {cause}");
        result
    }

    /// Sees to it that a sound, durable snapshot stands at `offset`, clamped to the applied entries.
    pub(super) fn prepare_base(&self, offset: Offset) -> Result<Boundary> {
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
        self.log.free_compacted(reclaim).and(cleaned)?;
        match self.trim_base() {
            Err(error) if !error.is_out_of_space() => {
                tracing::warn!("cannot shrink the snapshot at the start of the log: {error}");
            }
            _ => {}
        }
        Ok(())
    }

    /// Writes the base anew without the items that describe deleted entries, if that is worth its cost.
    ///
    /// They cannot be left out from the start. Until the commit point the snapshot is one like any
    /// other, and a recovery from it needs them for the entries that the log still holds.
    fn trim_base(&self) -> Result<()> {
        let base = self.find_snapshot(self.log.first_offset());
        let (Some(is_obsolete), Some(base)) = (S::HINTS.describes_entries, base) else {
            return Ok(());
        };
        let block_bytes = self.log.dir().limits().block_bytes;
        let was_searched = self.lock_snapshots().trimmed.replace(base.at.offset) == base.at.offset;
        if was_searched || base.size_bytes <= block_bytes {
            return Ok(());
        }
        let (mut reader, mut obsolete_bytes) = (self.snapshots.read(base.at.offset)?, 0);
        while let Some(item) = reader.next_item()? {
            obsolete_bytes += if is_obsolete(item) { item.len() as u64 } else { 0 };
        }
        drop(reader);
        if obsolete_bytes < block_bytes.max(base.size_bytes / SMALLEST_TRIMMED_SHARE)
            || !self.log.fits(base.size_bytes.saturating_sub(obsolete_bytes))
        {
            return Ok(());
        }
        // The rename replaces one whole base with another, so a crash leaves either.
        let trimmed = self.snapshots.create(base.at, |writer| {
            let mut reader = self.snapshots.read(base.at.offset)?;
            while let Some(item) = reader.next_item()? {
                if !is_obsolete(item) {
                    writer.put(item)?;
                }
            }
            Ok(())
        })?;
        self.note_state_size(trimmed);
        Ok(())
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
            // The entries below it may be about to be deleted, so an existing snapshot is checked
            // first.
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
        // Sealing is only an optimisation, so it is skipped on a full disk, where a roll would
        // stall the log.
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
        // Retention cuts at a snapshot only once that is old enough, so the oldest one above the
        // base is kept.
        let next_cut = above_base.first().filter(|_| self.options.retention.is_on());
        let protected = self.lock_snapshots();
        let protected = [protected.next_base.get(), protected.expired.get()];
        self.snapshots.clean(first, |offset| {
            newest.contains(&offset) || next_cut == Some(&offset) || protected.contains(&offset)
        })
    }
}
