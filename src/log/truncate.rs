//! Removing entries from either end of the log. Each commit point is a change of metadata.

use super::format::names::{INDEX, SEGMENT, SNAPSHOT};
use super::format::segment::{FIRST_BATCH, Segment, SegmentHeader};
use super::handle::Log;
use super::open::listing::Listing;
use super::read::cursor::Entries;
use super::read::view::Located;
use super::write::temp_segment::TempSegment;
use crate::codec::MAX_COUNTER;
use crate::disk::Access;
use crate::error::{Error, ErrorKind, Quoted, Result};
use crate::units::{Boundary, Offset, Position};

/// The rest of a segment is copied only if it is at most this many times what the copy gets rid of,
const COPIED_PER_FREED_BYTE: u64 = 2;
/// or at most this many blocks, which cost no more than the syncs of a truncation do.
const ALWAYS_COPIED_BLOCKS: u64 = 16;

/// How to free the part of a segment that lies below the start of the log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reclaim {
    /// Only by punching a hole. The segment goes when the start has passed all of it, and its file may
    /// then be kept for reuse.
    WholeSegments,
    /// Also by copying the rest of the segment, where that is worth its cost. No file is kept.
    Everything,
}

impl Log {
    /// Removes the entries below `offset` from the log, and frees their space. Appends go on meanwhile.
    ///
    /// An offset outside the log is clamped to it. Once this returns the entries stay gone; a crash
    /// before that leaves all of them or none. It works on a full disk.
    ///
    /// The cost follows what is freed. After a cut inside a segment, the rest of that segment is copied
    /// if it is at most 64 KiB, or twice what was cut. Otherwise a hole is punched in the file, where
    /// the file system can do that, and some bytes of the last removed entries stay in it.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] in the directory of a [`Store`](crate::Store) or a node, whose state needs
    /// those entries. [`Error::Damaged`] or [`Error::Io`] if a segment cannot be read, copied or
    /// removed, and [`Error::Refused`] or [`Error::Uncertain`] as for [`append`](Self::append). After
    /// an error, [`first_offset`](Self::first_offset) tells whether the cut was made.
    pub fn truncate_before(&self, offset: Offset) -> Result<()> {
        self.expect_own_process()?;
        let _reshaping = self.reshaping.lock();
        self.move_start(offset)?;
        self.free_compacted(Reclaim::Everything)
    }

    /// As [`truncate_before`](Self::truncate_before), for a log that is cut again and again while it
    /// is written. It is cheaper, and makes later appends faster, but gives less space back at once.
    ///
    /// A segment stays on the disk until all its entries are removed. Up to four such files are then
    /// kept to become new segments, since a sync is fastest over blocks that were written before. They
    /// are deleted when the log has been idle for two seconds, when it closes, when the disk runs short,
    /// and by `truncate_before`.
    ///
    /// # Errors
    ///
    /// Those of [`truncate_before`](Self::truncate_before).
    pub fn recycle_before(&self, offset: Offset) -> Result<()> {
        self.expect_own_process()?;
        let _reshaping = self.reshaping.lock();
        self.move_start(offset)?;
        self.recycle_old_segments()
    }

    /// Makes a bare log start at `offset`, clamped to its entries.
    fn move_start(&self, offset: Offset) -> Result<()> {
        let offset = offset.min(self.next_offset()).max(self.first_offset());
        if offset > self.first_offset() {
            self.expect_no_state()?;
        }
        if self.commit_to(offset).is_err() {
            // The last entries may be stalled on a full disk. Cut below the committed ones first,
            // which frees space, and then try again.
            self.start_at(self.boundary(offset.min(self.committed()))?, false)?;
            self.free_compacted(Reclaim::WholeSegments)?;
            self.commit_to(offset)?;
        }
        self.start_at(self.boundary(offset)?, false)
    }

    /// Removes the entry at `offset` and all after it, so that the next append gets `offset`.
    ///
    /// Past the end it does nothing. Once this returns the entries stay gone; a crash before that
    /// leaves all of them or none. Appends and [submits](Self::submit) wait for it, since it decides
    /// their offsets.
    ///
    /// # Errors
    ///
    /// [`Error::Compacted`] if `offset` is below the first, and [`Error::Refused`] if it is below a
    /// snapshot of a [`Store`](crate::Store) or a node. [`Error::Damaged`] if the batch just below it
    /// cannot be read, and [`Error::Refused`] or [`Error::Uncertain`] as for [`append`](Self::append).
    pub fn truncate_from(&self, offset: Offset) -> Result<()> {
        self.expect_own_process()?;
        let _reshaping = self.reshaping.lock();
        if offset >= self.next_offset() {
            return Ok(());
        }
        let start = self.view.start();
        if offset < start.offset {
            return Err(Error::Compacted { offset, first_offset: start.offset });
        }
        self.expect_no_snapshot_above(offset)?;
        self.commit_to(self.next_offset())?;
        let holder = self.segment_for(offset).header;
        let header = if offset == holder.first() {
            SegmentHeader { rewritten_size: Position(0), ..holder }
        } else {
            let (boundary, size) = self.view.boundary(offset)?;
            holder.successor(boundary, size.unwrap_or_default(), 0)
        };
        self.cut(start, false, header)
    }

    /// Removes every entry, and has the next append get `offset`. This is what a Raft follower does
    /// when it takes a snapshot from its leader.
    ///
    /// `offset` may lie past the end, or within the log. Once this returns the entries stay gone; a
    /// crash before that leaves all of them or none.
    ///
    /// # Errors
    ///
    /// [`Error::Compacted`] if `offset` is below the first, since the start of a log never moves back.
    /// [`Error::Refused`] if it is above 2^61, and as for [`truncate_before`](Self::truncate_before).
    pub fn restart_at(&self, offset: Offset) -> Result<()> {
        self.expect_own_process()?;
        let _reshaping = self.reshaping.lock();
        let first_offset = self.first_offset();
        if offset < first_offset {
            return Err(Error::Compacted { offset, first_offset });
        }
        if offset.0 > MAX_COUNTER / 2 {
            let cause = format!("offset {offset} leaves too few to go on with");
            return Err(Error::refused(ErrorKind::Misuse, cause));
        }
        self.expect_no_state()?;
        let start = Boundary { offset, ..self.end() };
        self.cut(
            start,
            false,
            SegmentHeader { log_id: self.id(), start, ..SegmentHeader::default() },
        )
    }

    /// Discards all entries, and continues from a snapshot at `start`, not below the first offset.
    pub(crate) fn reset(&self, start: Boundary) -> Result<()> {
        let _reshaping = self.reshaping.lock();
        assert!(start.offset >= self.first_offset(), "the start of a log never moves back");
        let header = SegmentHeader { log_id: self.id(), start, ..SegmentHeader::default() };
        self.cut(start, start != self.start_boundary(), header)
    }

    /// The commit point of a compaction: records that the log starts at `start`. Deletes nothing.
    pub(crate) fn start_at(&self, start: Boundary, has_base: bool) -> Result<()> {
        let _reshaping = self.reshaping.lock();
        // The log cannot start past its durable end.
        self.sync_to(start.offset)?;
        assert!(start.offset <= self.durable(), "the log starts within its entries");
        self.committer.with_writer(|writer| {
            if start.offset > writer.metadata().start.offset {
                writer
                    .update(|metadata| (metadata.start, metadata.has_base) = (start, has_base))?;
                self.view.catalog.write().start_at(start);
            }
            Ok(())
        })
    }

    /// Frees the space below the start of the log. It works on a full disk.
    pub(crate) fn free_compacted(&self, reclaim: Reclaim) -> Result<()> {
        let _reshaping = self.reshaping.lock();
        let deleted = match reclaim {
            Reclaim::WholeSegments => self.recycle_old_segments(),
            Reclaim::Everything => {
                self.give_up_reuse();
                self.delete_old_segments()
            }
        };
        let last_compacted = match self.view.locate_last_compacted() {
            Ok(Some(located)) => located,
            Ok(None) => return deleted,
            Err(error) => return deleted.and(Err(error)),
        };
        let (segment, kept_from) = (last_compacted.segment, last_compacted.slot.batch());
        let dead_bytes =
            self.start_boundary().bytes_before.saturating_sub(segment.header.start.bytes_before);
        let rest_bytes = live_bytes(&last_compacted);
        let always_copied_bytes = ALWAYS_COPIED_BLOCKS * self.dir().limits().block_bytes;
        let wants_copy = reclaim == Reclaim::Everything
            && rest_bytes <= always_copied_bytes.max(COPIED_PER_FREED_BYTE * dead_bytes);
        // Three times the size, since with the smallest records the copy's index is twice as large
        // as they are.
        let can_copy = || wants_copy && self.disk_reserve.fits(3 * rest_bytes);
        drop(last_compacted);

        if !can_copy() {
            self.punch_hole(&segment, kept_from)?;
        }
        // Punching the hole may have freed enough space for the copy.
        if can_copy() {
            match self.copy_rest_of_oldest_segment() {
                // Another program has taken the space meanwhile.
                Err(error) if error.is_out_of_space() => self.punch_hole(&segment, kept_from)?,
                result => result?,
            }
        }
        deleted
    }

    /// About how much of the disk a cut at `offset`, above the first, would free with no copy.
    pub(crate) fn bytes_freed_by_cut(&self, offset: Offset) -> Result<u64> {
        let Located { segment, slot, .. } = self.view.locate(Offset(offset.0 - 1))?;
        let kept_from = segment.header.start.bytes_before + slot.batch().0;
        let unfreed_bytes =
            self.start_boundary().bytes_before + 2 * self.dir().limits().block_bytes;
        Ok(kept_from.saturating_sub(unfreed_bytes))
    }

    /// Removes the indexes of the segments that a cut at `offset` would delete. A read that still
    /// needs one rebuilds it.
    pub(crate) fn remove_indexes_below(&self, offset: Offset) -> Result<()> {
        self.indexer.finish_waiting();
        let kept = self.segment_for(offset).first();
        self.view.handles.close(|family, first| family == INDEX && first < kept);
        for first in INDEX.among(&self.view.own_files(|first| first < kept)?) {
            self.dir().remove_or_warn(&INDEX.name(first));
        }
        Ok(())
    }

    /// Deletes the segments that lie wholly below the start.
    ///
    /// No sync: recovery removes any that come back.
    pub(crate) fn delete_old_segments(&self) -> Result<()> {
        // A deleted file's space comes back only once it is closed.
        self.indexer.finish_waiting();
        let oldest = self.view.catalog.read().segments[0].first();
        let is_old = |first| first < oldest;
        self.view.remove_files(&self.view.own_files(is_old)?, is_old)
    }

    /// As [`Self::delete_old_segments`], but keeps a few of their files for reuse.
    fn recycle_old_segments(&self) -> Result<()> {
        // A member reuses no files: healing takes the start of the zeros for the furthest that its
        // log may have reached, and a reused file has stale bytes there.
        let is_member = self.committer.options().owner.is_replicated();
        if !is_member && !self.view.is_closed() {
            // The indexer must not trim a file that has become another segment's.
            self.indexer.finish_waiting();
            let oldest = self.view.catalog.read().segments[0].first();
            self.view.handles.close(|_, first| first < oldest);
            for first in SEGMENT.among(&self.view.own_files(|first| first < oldest)?) {
                self.recycled.offer(&SEGMENT.name(first));
            }
            // The background sync deletes the kept files if the log stays idle.
            self.committer.background().wake();
        }
        self.delete_old_segments()
    }

    /// Gives back the recycled files, and the stale bytes in the newest segment's.
    fn give_up_reuse(&self) {
        self.recycled.discard();
        if self.view.newest().header.is_reused {
            // An error means that the log has failed, and then its newest segment must not be
            // changed anyway.
            let _ = self.committer.with_writer(|writer| {
                writer.trim_stale_bytes();
                Ok(())
            });
        }
    }

    /// Frees the whole blocks of `segment` between its header and `kept_from`.
    ///
    /// No sync: nothing reads below the batch that holds the last compacted entry.
    fn punch_hole(&self, segment: &Segment, kept_from: Position) -> Result<()> {
        let block_bytes = self.dir().limits().block_bytes;
        let start = Position(FIRST_BATCH.0.next_multiple_of(block_bytes));
        let end = Position(kept_from.0 / block_bytes * block_bytes);
        if start >= end {
            return Ok(());
        }
        match self.dir().open(&segment.header.name(), Access::Write)?.punch_hole(start..end) {
            // Then the space comes back with a later copy, or with the whole segment.
            Err(Error::Io { cause, .. }) if cause.kind() == std::io::ErrorKind::Unsupported => {
                Ok(())
            }
            result => result,
        }
    }

    /// Replaces the oldest segment with one that begins at the start of the log.
    fn copy_rest_of_oldest_segment(&self) -> Result<()> {
        if self.segment_for(self.next_offset()).first() < self.first_offset() {
            self.roll()?;
        }
        let (start, oldest) = {
            let catalog = self.view.catalog.read();
            (catalog.start, catalog.segments[0])
        };
        if oldest.first() < start.offset {
            // Not the next generation: a truncation could give that to a file of the same name.
            let generation = self.metadata()?.sequence;
            let header = SegmentHeader { generation, start, ..oldest.header };
            let mut temp_segment = TempSegment::create(self.dir(), header)?;
            let mut entries = Entries::new(self.view.clone(), start.offset, oldest.end);
            while let Some(entry) = entries.next_any()? {
                temp_segment.push(entry)?;
            }
            let index = self.view.hold_index(temp_segment.publish()?);
            self.view.catalog.write().segments[0] = index.segment;
            self.view.save_index(&index);
        }
        self.delete_old_segments()
    }

    fn cut(&self, start: Boundary, has_base: bool, header: SegmentHeader) -> Result<()> {
        self.committer.with_log_at_rest(|writer| {
            let result = writer.cut(start, has_base, header);
            // A cut that fails past its commit point has removed the entries all the same.
            if writer.progress().written.offset == header.first() {
                self.uncollected.lock().note_cut(start.offset, header.first());
            }
            result
        })?;
        self.delete_old_segments()
    }

    /// Refuses to cut a store that is opened as a bare log, since its state needs the whole
    /// history.
    fn expect_no_state(&self) -> Result<()> {
        if self.committer.options().has_state {
            return Ok(());
        }
        if self.metadata()?.has_state() {
            return Err(self.state_depends_on_entries());
        }
        self.expect_no_snapshot_above(Offset(0))
    }

    /// Refuses a truncation below a snapshot, which would keep the effect of entries that the log
    /// no longer has.
    fn expect_no_snapshot_above(&self, offset: Offset) -> Result<()> {
        if self.committer.options().has_state {
            return Ok(());
        }
        let mut names = self.dir().list()?;
        names.retain(|name| SNAPSHOT.offset_of(name).is_some());
        match SNAPSHOT.among(&Listing::of(self.dir(), names)?.names).last() {
            Some(&newest) if newest > offset => Err(self.state_depends_on_entries()),
            _ => Ok(()),
        }
    }

    fn state_depends_on_entries(&self) -> Error {
        let cause = format!(
            "{} holds the state of a `Store` or a node, which depends on those entries; \
             open it as such, and compact it",
            Quoted(self.dir().path())
        );
        Error::refused(ErrorKind::Misuse, cause)
    }
}

/// The bytes that remain in the segment of `last_compacted` after that entry.
fn live_bytes(last_compacted: &Located) -> u64 {
    let Located { segment, slot, .. } = last_compacted;
    let dead_end = slot.record().map_or(slot.batch(), |it| it + slot.record_bytes());
    segment.size.0.saturating_sub(dead_end.0)
}
