//! Stages a chain of segments, some kept and some written anew, and the metadata that leads to it.

use super::swap::Swap;
use crate::audit::inventory::{Inventory, NeededSegment};
use crate::audit::segment_reader::SegmentContents;
use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::format::metadata::{METADATA_NAMES, Metadata};
use crate::log::format::names::SEGMENT;
use crate::log::format::segment::{
    FIRST_BATCH, MAX_SEGMENT_BYTES, MAX_SEGMENT_ENTRIES, SegmentHeader,
};
use crate::log::write::temp_segment::TempSegment;
use crate::log::{Entry, Kind};
use crate::units::{Boundary, Offset, Position};

/// The new log's segments so far.
pub(crate) struct NewChain {
    dir: Dir,
    /// Follows the name of each file, if a swap is to put them in place.
    suffix: String,
    log_id: u64,
    generation: u64,
    /// The last finished segment, and where its batches end.
    last: Option<(SegmentHeader, Position)>,
    end: Boundary,
    max_segment_bytes: u64,
    /// The segment being written, and where it starts.
    temp_segment: Option<(TempSegment, Boundary)>,
}

impl NewChain {
    /// An empty chain that `swap` stages, for the log that `metadata` will describe.
    pub fn new(dir: &Dir, swap: &Swap<'_>, inventory: &Inventory, metadata: &Metadata) -> Self {
        // Higher than any before, so that no old index or batch passes for a new one.
        let generations = inventory.segments.iter().map(|needed| needed.header.generation);
        Self {
            suffix: swap.staged_name(""),
            generation: generations.fold(metadata.sequence, u64::max) + 1,
            ..Self::of_new_log(dir, inventory.log_id(), metadata.start)
        }
    }

    /// An empty chain in a directory without a log, whose files get their real names at once.
    pub fn of_new_log(dir: &Dir, log_id: u64, start: Boundary) -> Self {
        Self {
            dir: dir.clone(),
            suffix: String::new(),
            log_id,
            generation: 0,
            last: None,
            end: start,
            max_segment_bytes: MAX_SEGMENT_BYTES,
            temp_segment: None,
        }
    }

    /// Starts another segment once the records of one come to `size_bytes`.
    pub fn limit_segments(&mut self, size_bytes: u64) {
        self.max_segment_bytes = size_bytes.clamp(1, MAX_SEGMENT_BYTES);
    }

    /// The offset of the next entry.
    pub fn end(&self) -> Offset {
        self.end.offset
    }

    /// The boundary below the next entry.
    pub fn end_boundary(&self) -> Boundary {
        self.end
    }

    /// Completes `metadata` with this chain, and stages both copies.
    pub fn finish(self, metadata: &mut Metadata) -> Result<()> {
        (metadata.newest, _) = self.last.expect("a log has a segment");
        metadata.newest_pending = false;
        metadata.sequence = self.generation;
        for name in METADATA_NAMES {
            let file = self.create(name)?;
            file.write(&metadata.encode(), Position(0))?;
            // Each copy must be whole by the time that the new log takes effect.
            file.sync()?;
        }
        Ok(())
    }

    /// Adds a placeholder for each entry that is still to come below `end`.
    pub fn give_up_below(&mut self, end: Offset) -> Result<()> {
        while self.end.offset < end {
            let Boundary { offset, term, .. } = self.end;
            self.push(Entry { offset, term, kind: Kind::LOST, payload: &[] })?;
        }
        Ok(())
    }

    pub fn keep(&mut self, header: SegmentHeader, contents: &SegmentContents) {
        self.last = Some((header, contents.size));
        self.end = contents.end;
    }

    /// `header`, made to name the last finished segment as the one before it.
    fn linked(&self, header: SegmentHeader) -> SegmentHeader {
        let (previous, previous_size) = self.last.unwrap_or_default();
        SegmentHeader { previous_first: previous.first(), previous_size, ..header }
    }

    /// Stages a copy of `needed` whose header links to the new chain. The link is no part of the
    /// seed, so the batches and the index stay valid.
    pub fn relink(&self, needed: &NeededSegment) -> Result<SegmentHeader> {
        let (header, name) = (self.linked(needed.header), needed.name());
        let (original, copy) = (self.dir.open(&name, Access::Read)?, self.create(&name)?);
        header.write(&copy)?;
        original.read_pieces(FIRST_BATCH, original.end()?, |bytes, at| copy.write(bytes, at))?;
        // The swap relies on each staged file being whole.
        copy.sync()?;
        Ok(header)
    }

    /// Adds `entry` to the open temp file, or to the next if that is full.
    pub fn push(&mut self, entry: Entry<'_>) -> Result<()> {
        let (_, start) = self.temp_segment.as_ref().expect("entries are pushed during a rewrite");
        let is_full = self.end.offset - start.offset >= MAX_SEGMENT_ENTRIES
            || self.end.bytes_before - start.bytes_before >= self.max_segment_bytes;
        if is_full {
            self.close_temp_segment()?;
            self.open_temp_segment()?;
        }
        self.end = entry.boundary_after(self.end);
        let (temp_segment, _) = self.temp_segment.as_mut().expect("a temp file is open");
        temp_segment.push(entry)
    }

    pub fn open_temp_segment(&mut self) -> Result<()> {
        let Self { log_id, generation, end: start, .. } = *self;
        let header = self.linked(SegmentHeader { log_id, generation, start, ..Default::default() });
        self.temp_segment = Some((TempSegment::create(&self.dir, header)?, start));
        Ok(())
    }

    pub fn close_temp_segment(&mut self) -> Result<()> {
        if let Some((temp_segment, start)) = self.temp_segment.take() {
            let name = SEGMENT.name(start.offset) + &self.suffix;
            let segment = temp_segment.publish_as(&name)?.segment;
            self.last = Some((segment.header, segment.size));
        }
        Ok(())
    }

    fn create(&self, name: &str) -> Result<File> {
        self.dir.open(&format!("{name}{}", self.suffix), Access::Create)
    }
}
