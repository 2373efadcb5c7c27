//! The salvage scan of a damaged log. It finds every intact entry, also past damage and in a torn
//! write.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::entry_inventory::{EntryInventory, Run, TermHistory, Tip};
use super::tail;
use crate::audit::batches::Batches;
use crate::audit::checked_log::CheckedLog;
use crate::audit::inventory::{Condition, MetadataSource, NeededSegment};
use crate::codec::MAX_COUNTER;
use crate::disk::{Access, Dir, File};
use crate::error::{Error, Result};
use crate::log::Entry;
use crate::log::format::batch::BatchHeader;
use crate::log::format::segment::FIRST_BATCH;
use crate::log::open::chain::Break;
use crate::units::{Offset, Position, Term};

/// A read starts at most about this far before the entry that it wants.
const INDEX_INTERVAL_BYTES: u64 = 256 << 10;

pub(crate) struct SalvageScan {
    dir: Dir,
    log: CheckedLog,
    entry_inventory: EntryInventory,
    /// Where some of the batches are, by their first offset: the segment's index in the list of
    /// segments, and the position in it.
    sparse_index: BTreeMap<Offset, (usize, Position)>,
}

impl SalvageScan {
    /// `log` is a check of every byte of `dir`, which nobody changes meanwhile.
    pub fn gather(dir: &Dir, log: CheckedLog) -> Result<Self> {
        let inventory = &log.inventory;
        let entry_inventory = EntryInventory {
            start: inventory.start(),
            snapshots: log.snapshots.iter().filter_map(|it| it.verdict.clone().ok()).collect(),
            is_rejoining: inventory.metadata.rejoining
                || inventory.source != MetadataSource::Read
                || inventory.has_unexpected_segments(),
            is_unidentified: inventory.source == MetadataSource::Inferred,
            ..EntryInventory::default()
        };
        let segments = inventory.segments.clone();
        let mut scan =
            Self { dir: dir.clone(), log, entry_inventory, sparse_index: BTreeMap::new() };

        let mut history = TermHistory::default();
        let mut last_batch = None;
        for (index, needed) in segments.iter().enumerate() {
            history.note(needed.header.start.into());
            last_batch = scan.take_segment(index, needed, &mut history)?;
            if !needed.is_linked {
                scan.entry_inventory.histories.push(std::mem::take(&mut history));
            }
        }
        history.note(scan.log.inventory.metadata.start.into());
        scan.entry_inventory.snapshots.iter().for_each(|&at| history.note(at.into()));
        let known = history.tip();
        scan.entry_inventory.histories.push(history);
        scan.measure(known, last_batch)?;
        Ok(scan)
    }

    pub fn dir(&self) -> &Dir {
        &self.dir
    }

    pub fn log(&self) -> &CheckedLog {
        &self.log
    }

    pub fn entry_inventory(&self) -> &EntryInventory {
        &self.entry_inventory
    }

    /// No entry that this member ever held has a higher term.
    pub fn term(&self) -> Term {
        let voted = self.log.inventory.metadata.vote.map(|vote| vote.term);
        let seen = self.entry_inventory.histories.iter().map(|history| history.tip().term);
        seen.chain(voted).max().unwrap_or_default()
    }

    /// Hands the entries of `run` to `visit` until that breaks. It is damage if one is not there.
    pub fn read(
        &self,
        run: &Run,
        mut visit: impl FnMut(Entry<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut next = run.offsets.start;
        while next < run.offsets.end {
            let started_at = next;
            let Some((_, &(index, position))) = self.sparse_index.range(..=next).next_back() else {
                return Err(self.changed(next));
            };
            let needed = &self.log.inventory.segments[index];
            let mut batches =
                Batches::new(self.open(needed)?, &needed.header, needed.end, position)?;
            while let Some((position, batch)) = batches.next()?
                && batch.first <= next
            {
                for entry in batches.intact_entries(position, &batch)? {
                    if entry.offset == next && entry.term == run.term && self.has(needed, next) {
                        next += 1;
                        if visit(entry)?.is_break() || next == run.offsets.end {
                            return Ok(());
                        }
                    }
                }
            }
            if next == started_at {
                return Err(self.changed(next));
            }
        }
        Ok(())
    }

    fn changed(&self, offset: Offset) -> Error {
        let segments = &self.log.inventory.segments;
        let holder = segments.iter().rfind(|needed| needed.header.first() <= offset);
        let name = holder.map(NeededSegment::name).unwrap_or_default();
        self.dir.damaged(&name, Position(0), Some(offset), "the entry was intact a moment ago")
    }

    fn open(&self, needed: &NeededSegment) -> Result<Arc<File>> {
        self.dir.open(&needed.name(), Access::Read).map(Arc::new)
    }

    /// Whether `offset` of this segment belongs to the log, and is neither compacted nor truncated.
    fn has(&self, needed: &NeededSegment, offset: Offset) -> bool {
        self.entry_inventory.start <= offset && needed.end.is_none_or(|end| offset < end)
    }

    /// Adds a segment's entries to the entry inventory, and returns its last sound batch header.
    fn take_segment(
        &mut self,
        index: usize,
        needed: &NeededSegment,
        history: &mut TermHistory,
    ) -> Result<Option<(Position, BatchHeader)>> {
        if matches!(needed.condition, Condition::Promised | Condition::Broken(Break::Missing)) {
            return Ok(None);
        }
        let mut batches =
            Batches::new(self.open(needed)?, &needed.header, needed.end, FIRST_BATCH)?;
        let mut last = None;
        let mut next_indexed = FIRST_BATCH;
        while let Some((position, batch)) = batches.next()? {
            last = Some((position, batch));
            if batch.count == 0 {
                continue;
            }
            if position >= next_indexed {
                self.sparse_index.insert(batch.first, (index, position));
                next_indexed = position + INDEX_INTERVAL_BYTES;
            }
            let end = batch.end().offset;
            history.note(Tip { term: batch.term, end: end.min(needed.end.unwrap_or(end)) });
            for entry in batches.intact_entries(position, &batch)? {
                if self.has(needed, entry.offset) {
                    self.add_to_runs(entry);
                }
            }
        }
        Ok(last)
    }

    fn add_to_runs(&mut self, Entry { offset, term, .. }: Entry<'_>) {
        match self.entry_inventory.runs.last_mut() {
            Some(run) if run.tip() == Tip { term, end: offset } => run.offsets.end += 1,
            _ => self.entry_inventory.runs.push(Run { term, offsets: offset..offset + 1 }),
        }
    }

    /// Works out how far the log went, at least and at most. `known` is the last entry whose term
    /// is known.
    fn measure(&mut self, known: Tip, last_batch: Option<(Position, BatchHeader)>) -> Result<()> {
        let newest = self.log.inventory.segments.last().expect("a log has a segment");
        let first = newest.header.first();
        let farthest_end = match newest.condition {
            Condition::Promised => Some(first),
            Condition::Present | Condition::Broken(Break::BadHeader(_)) => {
                tail::farthest_end(&*self.open(newest)?, &newest.header, last_batch)?
            }
            Condition::Broken(_) => None,
        };
        let proven_end = self.log.offsets().end;
        // If the log is known to have been longer than the bytes that are left, its end is lost,
        // and there is no upper bound.
        self.entry_inventory.upper_bound = match farthest_end.filter(|&end| end >= proven_end) {
            Some(end) if end == known.end => known,
            end => Tip { term: self.term(), end: end.unwrap_or(Offset(MAX_COUNTER)) },
        };
        // The term of the last durable entry. A torn write may have a later term, which must not
        // count.
        let history =
            self.entry_inventory.histories.last().expect("the log's own history is there");
        let durable_runs =
            self.entry_inventory.runs.iter().filter(|run| run.offsets.start < proven_end);
        let terms = durable_runs.map(|run| run.term).filter(|&it| history.end_of(it) > Offset(0));
        let term = terms.fold(newest.header.start.term, Term::max);
        let term = if known.end <= proven_end { known.term } else { term };
        self.entry_inventory.proven = Tip { term, end: proven_end };
        Ok(())
    }
}
