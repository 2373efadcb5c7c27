//! Compacting on a disk that is nearly full, so that the next compaction still has room too.

use super::engine::Engine;
use super::machine::StateMachine;
use crate::error::{Error, ErrorKind, Result};
use crate::log::{Demand, Kind, Reclaim};
use crate::units::{Boundary, Offset};

impl<S: StateMachine> Engine<S> {
    /// As [`Self::prepare_base`]. If there is no room for that, it first gives up what it can.
    pub(super) fn prepare_base_making_room(&self, offset: Offset) -> Result<Boundary> {
        match self.prepare_base(offset) {
            Err(error) if error.is_out_of_space() => {}
            result => return result,
        }
        let offset = offset.min(self.applied().offset);
        // A cut at a snapshot that exists needs no room, and makes some.
        let mut existing = self.snapshots().into_iter().map(|snapshot| snapshot.at.offset);
        if let Some(nearest) = existing.rfind(|&it| self.log.first_offset() < it && it < offset) {
            self.compact(nearest, Reclaim::WholeSegments)?;
        }
        self.log.remove_indexes_below(offset)?;
        self.prepare_base(offset)
    }

    /// Makes room for appends that would otherwise be refused.
    ///
    /// After a failure it waits for the log or the free space to change, rather than write a snapshot
    /// in vain for each append that is refused.
    pub(super) fn cut_as_deep_as_retention_allows(&self) {
        let circumstances = || (self.applied().offset, self.log().dir().free_bytes());
        let locked = self.lock_snapshots();
        if locked.failed_to_make_room.get() == Some(circumstances()) {
            return;
        }
        let cut = self.deepest_retention_cut();
        if let Err(error) = cut.and_then(|cut| self.compact_to_make_room(cut)) {
            tracing::warn!("retention cannot make room: {error}");
            locked.failed_to_make_room.set(Some(circumstances()));
        }
        self.measure_state();
    }

    /// Compacts for retention, which chooses its snapshots itself. So those that are too new to cut at
    /// may go, if they take the room that the cut needs.
    fn compact_to_make_room(&self, offset: Offset) -> Result<Boundary> {
        let compact = || self.compact(offset, Reclaim::Everything);
        match compact() {
            Err(error) if error.is_out_of_space() && self.remove_snapshots_above(offset) => {
                compact()
            }
            result => result,
        }
    }

    /// Refuses a cut at the snapshot just made at `start`, and removes that, if it took more room than
    /// the cut would free, and the present state would then no longer fit on the disk.
    pub(super) fn expect_room_after_cut(&self, start: Boundary) -> Result<()> {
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
        let cause = format!(
            "No space left on device: a cut at offset {} frees less than its snapshot takes, and \
             would leave no room for the next; compact further",
            start.offset
        );
        Err(Error::refused(ErrorKind::DiskFull, cause))
    }

    /// Removes them if they only save time, and returns whether any went. One that stands above a lost
    /// or damaged entry may hold the only trace of that, and stays.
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
        (first == Offset(0) || self.check_snapshot(first).is_ok())
            && log_is_whole()
            && self.snapshots.clean(first, |it| it <= offset).is_ok()
    }
}
