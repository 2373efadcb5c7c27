//! Writes the files that a plan calls for, beside those that they will replace.

use std::ops::Range;

use super::base::BaseRemains;
use super::plan::{Plan, Treatment};
use super::swap::Swap;
use crate::audit::checked_log::CheckedLog;
use crate::audit::inventory::{Inventory, NeededSegment};
use crate::audit::segment_reader::{SegmentContents, read_segment};
use crate::disk::{Access, Dir};
use crate::error::Result;
use crate::log::format::metadata::METADATA_NAMES;
use crate::log::format::names::SEGMENT;
use crate::log::format::segment::{
    FIRST_BATCH, MAX_SEGMENT_BYTES, MAX_SEGMENT_ENTRIES, SegmentHeader,
};
use crate::log::write::draft::Draft;
use crate::log::{Entry, Kind};
use crate::snapshot::SnapshotWriter;
use crate::snapshot::format::{SNAPSHOT, SnapshotHeader};
use crate::units::{Boundary, Offset, Position};

pub(super) fn stage(dir: &Dir, swap: &Swap<'_>, log: &CheckedLog, plan: &Plan) -> Result<()> {
    let inventory = &log.inventory;
    plan.removed.iter().try_for_each(|name| swap.remove(name))?;
    if plan.base.is_some() {
        stage_base(dir, swap, inventory)?;
    }
    let Some(mut metadata) = plan.new_metadata(log).cloned() else { return Ok(()) };
    // Higher than any before, so that no old index or batch passes for a new one.
    let generations = inventory.segments.iter().map(|needed| needed.header.generation);
    metadata.sequence = generations.fold(metadata.sequence, u64::max) + 1;

    let mut chain = NewChain {
        dir,
        swap,
        log_id: inventory.log_id(),
        generation: metadata.sequence,
        last: None,
        end: metadata.start,
        draft: None,
    };
    for (index, treatment) in &plan.segments {
        let (needed, contents) = (&inventory.segments[*index], &log.segments[*index].contents);
        match treatment {
            Treatment::Keep => chain.keep(needed.header, contents),
            Treatment::Relink => chain.keep(chain.relink(needed)?, contents),
            Treatment::Rewrite(offsets) => {
                chain.rewrite(inventory, needed, offsets, &contents.unproven)?;
                metadata.confirmed = metadata.confirmed.max(offsets.end);
            }
        }
    }
    (metadata.newest, _) = chain.last.expect("a plan with metadata has a segment");
    metadata.newest_pending = false;
    METADATA_NAMES.iter().try_for_each(|name| swap.put(name, &metadata.encode()))
}

fn stage_base(dir: &Dir, swap: &Swap<'_>, inventory: &Inventory) -> Result<()> {
    let header = SnapshotHeader { log_id: inventory.log_id(), at: inventory.metadata.start };
    let mut writer = SnapshotWriter::new(swap.create(&SNAPSHOT.name(inventory.start()))?, header)?;
    BaseRemains::read(dir, inventory, |item| writer.put(item))?;
    writer.finish().map(drop)
}

/// The repaired log's segments so far.
struct NewChain<'a> {
    dir: &'a Dir,
    swap: &'a Swap<'a>,
    log_id: u64,
    generation: u64,
    /// The last finished segment, and where its batches end.
    last: Option<(SegmentHeader, Position)>,
    end: Boundary,
    /// The segment being written, and where it starts.
    draft: Option<(Draft, Boundary)>,
}

impl NewChain<'_> {
    fn keep(&mut self, header: SegmentHeader, contents: &SegmentContents) {
        self.last = Some((header, contents.size));
        self.end = contents.end;
    }

    /// `header`, made to name the last finished segment as the one before it.
    fn linked(&self, header: SegmentHeader) -> SegmentHeader {
        let (previous, previous_size) = self.last.unwrap_or_default();
        SegmentHeader { previous_first: previous.first(), previous_size, ..header }
    }

    /// The link is no part of the seed, so the batches and the index stay valid.
    fn relink(&self, needed: &NeededSegment) -> Result<SegmentHeader> {
        let (header, name) = (self.linked(needed.header), needed.name());
        let (original, copy) = (self.dir.open(&name, Access::Read)?, self.swap.create(&name)?);
        header.write(&copy)?;
        original.read_pieces(FIRST_BATCH, original.end()?, |bytes, at| copy.write(bytes, at))?;
        // The swap relies on each staged file being whole.
        copy.sync()?;
        Ok(header)
    }

    /// `unproven` are the entries that the plan gave up.
    fn rewrite(
        &mut self,
        inventory: &Inventory,
        needed: &NeededSegment,
        offsets: &Range<Offset>,
        unproven: &[Range<Offset>],
    ) -> Result<()> {
        assert_eq!(self.end.offset, offsets.start, "a plan leaves no gap between segments");
        self.open_draft()?;
        if !offsets.is_empty() {
            let again = read_segment(self.dir, inventory, needed, &|_| {}, &mut |entry| {
                if offsets.contains(&entry.offset) {
                    self.give_up_below(entry.offset)?;
                    self.push(entry)?;
                }
                Ok(())
            })?;
            // Nothing may be lost that the plan did not name.
            if again.unproven != unproven {
                let problem =
                    "it reads differently each time, so copy the directory to a sound disk";
                return Err(self.dir.damaged(&needed.name(), Position(0), None, problem));
            }
        }
        self.give_up_below(offsets.end)?;
        self.close_draft()
    }

    fn give_up_below(&mut self, end: Offset) -> Result<()> {
        while self.end.offset < end {
            let Boundary { offset, term, .. } = self.end;
            self.push(Entry { offset, term, kind: Kind::LOST, payload: &[] })?;
        }
        Ok(())
    }

    /// The placeholders for many missing segments may be more than one can hold.
    fn push(&mut self, entry: Entry<'_>) -> Result<()> {
        let (_, start) = self.draft.as_ref().expect("entries are pushed during a rewrite");
        let is_full = self.end.offset - start.offset >= MAX_SEGMENT_ENTRIES
            || self.end.bytes_before - start.bytes_before >= MAX_SEGMENT_BYTES;
        if is_full {
            self.close_draft()?;
            self.open_draft()?;
        }
        self.end = entry.boundary_after(self.end);
        let (draft, _) = self.draft.as_mut().expect("a draft is open");
        draft.push(entry)
    }

    fn open_draft(&mut self) -> Result<()> {
        let Self { log_id, generation, end: start, .. } = *self;
        let header = self.linked(SegmentHeader { log_id, generation, start, ..Default::default() });
        self.draft = Some((Draft::create(self.dir, header)?, start));
        Ok(())
    }

    fn close_draft(&mut self) -> Result<()> {
        if let Some((draft, start)) = self.draft.take() {
            let name = self.swap.staged_name(&SEGMENT.name(start.offset));
            let segment = draft.publish_as(&name)?.segment;
            self.last = Some((segment.header, segment.size));
        }
        Ok(())
    }
}
