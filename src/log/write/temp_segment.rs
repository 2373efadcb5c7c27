//! Writes a whole segment under a temporary name, and then gives it its real one.

use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::format::batch::Batch;
use crate::log::format::names::SEGMENT_TEMP;
use crate::log::format::record::{Entry, Record};
use crate::log::format::segment::{Segment, SegmentHeader};
use crate::log::format::signature::vacate;
use crate::log::read::index::{Index, Slot};
use crate::units::Boundary;

pub(crate) struct TempSegment {
    dir: Dir,
    file: File,
    segment: Segment,
    slots: Vec<Slot>,
    batch: Batch,
    end: Boundary,
}

impl TempSegment {
    pub fn create(dir: &Dir, header: SegmentHeader) -> Result<Self> {
        let header = SegmentHeader { is_reused: false, ..header };
        let name = SEGMENT_TEMP.name(header.first());
        vacate(dir, &name, None)?;
        Ok(Self {
            dir: dir.clone(),
            file: dir.open(&name, Access::Create)?,
            segment: Segment::empty(header),
            slots: Vec::new(),
            batch: Batch::new(header.start, header.start.term, Vec::new()),
            end: header.start,
        })
    }

    pub fn push(&mut self, entry: Entry<'_>) -> Result<()> {
        assert_eq!(entry.offset, self.end.offset, "a segment has no gaps");
        let record = Record::new(entry.kind, entry.payload);
        if !self.batch.takes(entry.term, record.size_bytes()) {
            self.write_batch()?;
            self.batch = Batch::new(self.end, entry.term, Vec::new());
        }
        self.batch.push(record);
        self.end = self.batch.header().end();
        Ok(())
    }

    /// Makes the segment durable under its real name.
    pub fn publish(self) -> Result<Index> {
        let name = self.segment.header.name();
        vacate(&self.dir, &name, Some(self.segment.header.log_id))?;
        self.publish_as(&name)
    }

    /// Makes the segment durable under `name`, replacing any file of that name.
    pub fn publish_as(mut self, name: &str) -> Result<Index> {
        self.write_batch()?;
        self.segment.header.rewritten_size = self.segment.size;
        self.segment.header.write(&self.file)?;
        // A crash after the rename must not leave a partial segment under the real name.
        self.file.sync()?;
        self.dir.rename(&SEGMENT_TEMP.name(self.segment.first()), name)?;
        // The rename must be durable before the caller deletes the segment that this one replaces.
        self.dir.sync()?;
        Ok(Index { segment: self.segment, slots: std::mem::take(&mut self.slots) })
    }

    fn write_batch(&mut self) -> Result<()> {
        let (position, first) = (self.segment.size, self.batch.header().first);
        if self.batch.header().count > 0 {
            self.file
                .write(self.batch.encode(self.segment.header.seed(), position, first), position)?;
            self.slots.extend(Slot::for_batch(position, self.batch.record_bytes()));
            self.segment.size += self.batch.header().size_bytes();
            self.segment.end = self.end.offset;
        }
        Ok(())
    }
}

/// Removes an unpublished temp file, which would otherwise keep a full disk full.
impl Drop for TempSegment {
    fn drop(&mut self) {
        let _ = self.dir.remove(&SEGMENT_TEMP.name(self.segment.first()));
    }
}
