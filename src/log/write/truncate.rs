//! Removing entries from either end of the log. Each commit point is a change of metadata.

use super::commit::Goal;
use super::draft::Draft;
use crate::error::{Error, Result};
use crate::log::Log;
use crate::log::format::segment::SegmentHeader;
use crate::log::read::cursor::Entries;
use crate::units::{Boundary, Offset, Position};

impl Log {
    /// Removes the entries below `offset`, from the log and from the disk. Appends go on meanwhile.
    ///
    /// An offset outside the log is clamped to it. Once this returns the entries stay gone; a crash
    /// before that leaves all of them or none. A cut inside a segment rewrites the rest of it.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] or [`Error::Io`] if that segment cannot be read or rewritten, and
    /// [`Error::Refused`] or [`Error::Uncertain`] as for [`append`](Self::append). After an error,
    /// [`first_offset`](Self::first_offset) tells whether the cut was made.
    pub fn truncate_before(&self, offset: Offset) -> Result<()> {
        let _reshaping = self.reshaping.lock();
        let offset = offset.min(self.next_offset()).max(self.first_offset());
        self.commit_to(offset)?;
        self.start_at(self.boundary(offset)?, false)?;
        self.shed_prefix()
    }

    /// Removes the entry at `offset` and all after it, so that the next append gets `offset`.
    ///
    /// Past the end it does nothing. Once this returns the entries stay gone; a crash before that
    /// leaves all of them or none.
    ///
    /// # Errors
    ///
    /// [`Error::Compacted`] if `offset` is below the first, [`Error::Damaged`] if the batch just
    /// below it cannot be read, and [`Error::Refused`] or [`Error::Uncertain`] as for
    /// [`append`](Self::append).
    pub fn truncate_from(&self, offset: Offset) -> Result<()> {
        let _reshaping = self.reshaping.lock();
        if offset >= self.next_offset() {
            return Ok(());
        }
        self.commit_to(self.next_offset())?;
        let view = &self.shared.view;
        let start = view.start();
        if offset < start.offset {
            return Err(Error::Compacted { offset, first_offset: start.offset });
        }
        let holder = view.catalog.read().segment_for(offset).header;
        let header = if offset == holder.first() {
            SegmentHeader { rewritten_size: Position(0), ..holder }
        } else {
            let (boundary, size) = view.boundary(offset)?;
            holder.successor(boundary, size.unwrap_or_default(), 0)
        };
        self.cut(start, header)
    }

    /// Discards all entries, and continues from a snapshot at `start`, not below the first offset.
    pub(crate) fn reset(&self, start: Boundary) -> Result<()> {
        let _reshaping = self.reshaping.lock();
        assert!(start.offset >= self.first_offset(), "the start of a log never moves back");
        self.cut(start, SegmentHeader { log_id: self.id(), start, ..SegmentHeader::default() })
    }

    /// The commit point of a compaction: records that the log starts at `start`. Deletes nothing.
    pub(crate) fn start_at(&self, start: Boundary, has_base: bool) -> Result<()> {
        let _reshaping = self.reshaping.lock();
        // The log cannot start past its durable end.
        self.sync_to(start.offset)?;
        assert!(start.offset <= self.durable(), "the log starts within its entries");
        self.shared.with_writer(&mut self.shared.state.lock(), |writer| {
            if start.offset > writer.metadata.current().start.offset {
                writer
                    .update(|metadata| (metadata.start, metadata.has_base) = (start, has_base))?;
                writer.view.catalog.write().start_at(start);
            }
            Ok(())
        })
    }

    /// Deletes the segments that lie wholly below the start.
    ///
    /// No sync: recovery removes any that come back.
    pub(crate) fn delete_old_segments(&self) -> Result<()> {
        let oldest = self.shared.view.catalog.read().segments[0].first();
        self.shared.view.remove_files(|first| first < oldest)
    }

    /// Deletes everything below the start, down to the last byte.
    pub(crate) fn shed_prefix(&self) -> Result<()> {
        let _reshaping = self.reshaping.lock();
        // First, since on a full disk this makes the room for the rest.
        self.delete_old_segments()?;
        let view = &self.shared.view;
        let in_newest = {
            let catalog = view.catalog.read();
            catalog.newest().first() < catalog.start.offset
        };
        if in_newest {
            self.roll()?;
        }
        let (start, oldest) = {
            let catalog = view.catalog.read();
            (catalog.start, catalog.segments[0])
        };
        if oldest.first() < start.offset {
            // Not the next generation: a truncation could give that to a file of the same name.
            let generation = self.metadata()?.sequence;
            let mut draft =
                Draft::create(&view.dir, SegmentHeader { generation, start, ..oldest.header })?;
            let mut entries = Entries::new(view.clone(), start.offset, oldest.end);
            while let Some(entry) = entries.next_any()? {
                draft.push(entry)?;
            }
            let index = view.hold_index(draft.publish()?);
            let mut catalog = view.catalog.write();
            if catalog.segments[0] == oldest {
                catalog.segments[0] = index.segment;
            }
            drop(catalog);
            view.save_index(&index);
        }
        self.delete_old_segments()
    }

    /// Seals the newest segment, unless it is empty.
    pub(crate) fn roll(&self) -> Result<()> {
        let mut state = self.shared.state.lock();
        state.queue.roll();
        self.shared.drain(&mut state, Goal::Committed)
    }

    fn cut(&self, start: Boundary, header: SegmentHeader) -> Result<()> {
        self.shared.with_log_at_rest(&mut self.shared.state.lock(), |writer| {
            writer.cut(start, SegmentHeader { generation: writer.generation(), ..header })
        })?;
        self.delete_old_segments()
    }
}
