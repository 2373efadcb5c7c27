//! Appending in steps, for a store or a cluster: entries of any kind and term are queued first, and
//! committed later.

use std::ops::Range;

use super::format::record::Kind;
use super::handle::Log;
use super::write::commit::{Admission, Goal};
use super::write::disk_reserve::{Demand, ReserveSize};
use super::write::yielding::Yielding;
use crate::error::{Error, Result};
use crate::jobs::JobQueue;
use crate::units::{Offset, Term};

impl Log {
    /// Gives offsets to a client's `entries`, without ever waiting. `None` if the caller must first
    /// [reserve space](Self::reserve_space).
    pub(crate) fn try_admit<'a>(
        &self,
        entries: impl Iterator<Item = (Kind, &'a [u8])> + Clone,
    ) -> Result<Option<Range<Offset>>> {
        self.committer.try_enqueue(Term(0), entries, Admission::WithinAllowance)
    }

    /// Waits until the queue takes entries, and grants an allowance for `demand`. False if the disk
    /// cannot take it and still leave the `reserve` free.
    pub(crate) fn reserve_space(&self, demand: Demand, reserve: ReserveSize) -> Result<bool> {
        self.disk_reserve.admit(demand, reserve)
    }

    /// Charges `demand` to the allowance, for entries that are admitted well before they are
    /// appended. False if the caller must first [reserve space](Self::reserve_space).
    #[cfg(feature = "replica")]
    pub(crate) fn spend_allowance(&self, demand: Demand) -> bool {
        self.disk_reserve.spend(demand)
    }

    /// Whether the disk can take `size_bytes`, and still let the log be cut.
    pub(crate) fn fits(&self, size_bytes: u64) -> bool {
        self.disk_reserve.fits(size_bytes)
    }

    /// Whether entries were refused for lack of disk space, and none has been admitted since.
    #[cfg(feature = "replica")]
    pub(crate) fn is_refusing(&self) -> bool {
        self.disk_reserve.is_refusing()
    }

    /// The error for entries that do not fit beside a snapshot of `reserve_bytes`. It is logged
    /// only if it `is_final`, and its text ends with `note`.
    pub(crate) fn disk_full_error(&self, is_final: bool, reserve_bytes: u64, note: &str) -> Error {
        self.disk_reserve.refusal(is_final, reserve_bytes, note)
    }

    /// Gives offsets to a leader's `entries`, even if they cut into the disk reserve.
    pub(crate) fn enqueue<'a>(
        &self,
        term: Term,
        entries: impl Iterator<Item = (Kind, &'a [u8])> + Clone,
    ) -> Result<Range<Offset>> {
        loop {
            match self.committer.try_enqueue(term, entries.clone(), Admission::Unconditional)? {
                Some(offsets) => return Ok(offsets),
                None => self.write_queue().map_err(Error::into_refusal)?,
            }
        }
    }

    /// Whether [`Self::enqueue`] would return without waiting.
    pub(crate) fn has_queue_capacity(&self) -> bool {
        self.committer.status().takes_entries
    }

    /// Does the waiting that [`Self::enqueue`] would do.
    pub(crate) fn write_queue(&self) -> Result<()> {
        self.committer.unblock_queue()
    }

    /// Runs blocking work for callers who cannot wait. Closing the log finishes it first.
    pub(crate) fn jobs(&self) -> &JobQueue {
        &self.jobs
    }

    /// Commits the entries below `end`.
    pub(crate) fn commit_to(&self, end: Offset) -> Result<()> {
        self.committer.wait(end, Goal::Committed)
    }

    /// Has another thread start to commit what is queued. Only [`Self::commit_to`] tells how it went.
    #[cfg(feature = "node")]
    pub(crate) fn commit_in_background(&self) {
        self.committer.background().wake();
    }

    /// As [`Self::commit_to`], for one of several threads that append in a loop. If another
    /// thread is seeing to the commit, this one calls `other_wait` meanwhile.
    pub(crate) fn commit_in_group(&self, end: Offset, other_wait: &dyn Fn()) -> Result<()> {
        self.committer.wait_with(end, Goal::CommittedInGroup, Some(other_wait))
    }

    /// Lets an appending thread wait a moment for another without sleeping, where that pays.
    pub(crate) fn yielding(&self) -> &Yielding {
        self.committer.yielding()
    }

    /// Makes the entries below `end` durable.
    pub(crate) fn sync_to(&self, end: Offset) -> Result<()> {
        self.committer.wait(end, Goal::Durable)
    }

    /// Seals the newest segment, unless it is empty.
    pub(crate) fn roll(&self) -> Result<()> {
        self.committer.roll()
    }

    pub(crate) fn set_max_segment_bytes(&self, max_segment_bytes: u64) {
        self.committer.set_max_segment_bytes(max_segment_bytes);
    }

    /// Gives back all space that was only preallocated.
    pub(crate) fn release_space(&self) -> Result<()> {
        self.disk_reserve.release_space()
    }

    /// Does at once what the background would do in an idle moment.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn idle(&self) {
        super::write::background_sync::settle(&self.committer);
        self.indexer.finish_waiting();
    }

    /// Prepares a small spare at once. A real one is ordered only for segments of megabytes.
    #[cfg(test)]
    pub(crate) fn prepare_spare(&self) {
        self.spare.order(crate::units::Position(64 << 10));
        self.spare.fill();
    }
}
