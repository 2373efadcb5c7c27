//! Compacting on a disk that is nearly full, so that the next compaction still fits too.

use super::cause::Cause;
use super::compaction::{Compaction, Cut};
use super::engine::Engine;
use super::machine::StateMachine;
use crate::error::{Error, ErrorKind, Result};
use crate::log::{Demand, Kind, Reclaim};
use crate::units::{Boundary, Offset};

impl<S: StateMachine> Engine<S> {
    /// Prepares a cut after the snapshot at `offset` did not fit: frees what it can, and tries
    /// again.
    pub(super) fn prepare_cut_on_full_disk(&self, offset: Offset, cause: &Cause) -> Result<Cut> {
        self.log.remove_indexes_below(offset)?;
        // A cut at an existing snapshot writes nothing, and frees space for the next try.
        let mut existing = self.snapshots().into_iter().map(|snapshot| snapshot.at.offset);
        if let Some(nearest) = existing.rfind(|&it| self.log.first_offset() < it && it < offset) {
            return self.prepare_base(nearest).map(Cut::Partial);
        }
        // Retention chooses its snapshots itself, so those that are too new to cut at may go.
        if *cause == Cause::FullDisk {
            self.remove_snapshots_above(offset);
        }
        self.prepare_base(offset).map(Cut::Final)
    }

    /// The deepest cut that retention allows, if `demand` does not fit without one.
    ///
    /// After a [failure](Self::note_failure_to_free_space) it waits for the log or the free space to
    /// change, rather than have a snapshot written in vain for each append that is refused.
    pub fn cut_to_free_space(&self, demand: Demand) -> Result<Option<Compaction>> {
        let locked = self.lock_snapshots();
        if !self.options.retention.is_on()
            || locked.failed_to_free_space.get() == Some(self.circumstances())
            || self.find_space(demand)?
        {
            return Ok(None);
        }
        let offset = match self.deepest_retention_cut() {
            Ok(offset) => offset,
            Err(error) => {
                self.note_failure_to_free_space(&error.to_string());
                return Ok(None);
            }
        };
        Ok(Some(Compaction { offset, reclaim: Reclaim::Everything, cause: Cause::FullDisk }))
    }

    pub fn note_failure_to_free_space(&self, why: &str) {
        tracing::warn!("retention cannot free disk space: {why}");
        self.lock_snapshots().failed_to_free_space.set(Some(self.circumstances()));
    }

    fn circumstances(&self) -> (Offset, u64) {
        (self.applied().offset, self.log.dir().free_bytes())
    }

    /// Removes the snapshots that are too new for retention to cut at, if `needed_bytes` fit then.
    pub(super) fn displace_snapshots(&self, needed_bytes: u64) -> bool {
        // A member's next base is already known to Raft, though the log may not be cut there yet.
        let base = self.log.first_offset().max(self.lock_snapshots().next_base.get());
        let newer = self.snapshots().into_iter().filter(|snapshot| snapshot.at.offset > base);
        let gained_bytes: u64 = newer.map(|snapshot| snapshot.size_bytes).sum();
        self.options.retention.is_on()
            && self.log.fits(needed_bytes.saturating_sub(gained_bytes))
            && self.remove_snapshots_above(base)
    }

    /// Refuses a cut at `start`, and removes the snapshot just made there, if that snapshot takes
    /// more space than the cut would free and a snapshot of the present state would then no longer
    /// fit.
    pub(super) fn expect_space_after_cut(&self, start: Boundary) -> Result<()> {
        let state_fits = |gained_bytes: u64| {
            let size_bytes = self.snapshot_estimate_bytes(Demand::default());
            self.log.fits(size_bytes.saturating_sub(gained_bytes))
        };
        if start == self.applied() || state_fits(0) {
            return Ok(());
        }
        self.measure_state();
        let (made, others): (Vec<_>, Vec<_>) =
            self.snapshots().into_iter().partition(|snapshot| snapshot.at == start);
        let gained_bytes = self.log.bytes_freed_by_cut(start.offset)?
            + others.iter().map(|snapshot| snapshot.size_bytes).sum::<u64>();
        if made.iter().all(|made| made.size_bytes <= gained_bytes) || state_fits(gained_bytes) {
            return Ok(());
        }
        self.snapshots.clean(self.log.first_offset(), |offset| offset != start.offset)?;
        self.lock_snapshots().next_base.take();
        let cause = format!(
            "No space left on device: a cut at offset {} frees less than its snapshot takes, and \
             would leave no space for the next; compact further",
            start.offset
        );
        Err(Error::refused(ErrorKind::DiskFull, cause))
    }

    /// Removes the snapshots above `offset` if the base and the log can replace them, and returns
    /// whether any went. One that stands above a lost or damaged entry may hold the only trace of
    /// that entry, and stays.
    fn remove_snapshots_above(&self, offset: Offset) -> bool {
        let Some(newest) = self.newest_snapshot().filter(|it| it.at.offset > offset) else {
            return false;
        };
        let first = self.log.first_offset();
        let log_is_whole = || {
            let mut entries = self.log.entries_in(first..newest.at.offset);
            loop {
                match entries.next_any() {
                    Ok(Some(entry)) if entry.kind != Kind::LOST => {}
                    Ok(None) => return true,
                    _ => return false,
                }
            }
        };
        let are_removed = (first == Offset(0) || self.check_snapshot(first).is_ok())
            && log_is_whole()
            && self.snapshots.clean(first, |it| it <= offset).is_ok();
        if are_removed {
            self.note_displaced(newest);
        }
        are_removed
    }
}
