//! Decides what a repair does, touching no file.
//!
//! A log that stands alone is the only copy, so it keeps every entry that can be proven, and the
//! offsets of the others. A member must never differ from its cluster, so it keeps only what lies
//! before the damage, and gets the rest back from its leader.

use std::collections::HashSet;
use std::ops::Range;

use super::base::SalvagedBase;
use super::swap;
use crate::audit::checked_log::CheckedLog;
use crate::audit::inventory::{Condition, MetadataSource};
use crate::log::format::metadata::{METADATA_NAMES, Metadata};
use crate::log::format::names::{INDEX, SEGMENT};
use crate::snapshot::format::SNAPSHOT;
use crate::units::{Boundary, Offset};

pub(crate) struct Plan {
    /// Counts a directory's repairs, and goes into the names of the files that this one sets aside.
    pub number: u64,
    /// What the metadata will be, but for what only writing the segments tells. `None` if no log
    /// is left.
    pub metadata: Option<Metadata>,
    /// The offsets that the log will hold.
    pub offsets: Range<Offset>,
    /// The base is written anew from these.
    pub base: Option<SalvagedBase>,
    /// What becomes of each segment that stays in the log, by its index in the inventory.
    /// Oldest first.
    pub segments: Vec<(usize, Treatment)>,
    /// Files that leave the log, with none to replace them.
    pub removed: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Treatment {
    Keep,
    /// Copy it, with a header that describes the segment before it as that will be.
    Relink,
    /// Write these offsets anew, with a placeholder for each entry that is not proven.
    Rewrite(Range<Offset>),
}

impl Plan {
    /// `lost_base` is what remains of the base, if that is damaged.
    pub fn new(log: &CheckedLog, lost_base: Option<SalvagedBase>) -> Self {
        let inventory = &log.inventory;
        let mut plan = Self {
            number: swap::next_number(&inventory.names),
            metadata: None,
            offsets: Range::default(),
            base: None,
            segments: Vec::new(),
            removed: Vec::new(),
        };
        // A member with inferred metadata takes neither branch, and so keeps nothing: without its
        // vote and its name it cannot be the member that it was.
        if !log.is_member() {
            plan.for_lone_log(log, lost_base);
        } else if inventory.source != MetadataSource::Inferred {
            plan.for_member(log, lost_base);
        }
        plan.removed = plan.files_to_remove(log);
        plan
    }

    fn for_lone_log(&mut self, log: &CheckedLog, lost_base: Option<SalvagedBase>) {
        let mut metadata = log.inventory.metadata.clone();
        let oldest_sound = log.snapshots.iter().find_map(|it| it.verdict.as_ref().ok());
        match (lost_base, oldest_sound) {
            (Some(SalvagedBase { is_whole: false, .. }), Some(&at)) => metadata.start = at,
            (remains, _) => self.base = remains,
        }
        metadata.has_base |= lost_base.is_some();
        self.keep(log, metadata, log.offsets().end);
    }

    fn for_member(&mut self, log: &CheckedLog, lost_base: Option<SalvagedBase>) {
        let mut metadata = log.inventory.metadata.clone();
        if lost_base.is_some_and(|remains| !remains.is_whole) {
            // Its entries are of no use without the state below them, so only the vote stays.
            metadata.start = Boundary::default();
            metadata.has_base = false;
            metadata.confirmed = Offset(0);
            metadata.rejoining = true;
            self.metadata = Some(metadata);
            self.segments.push((0, Treatment::Rewrite(Range::default())));
            return;
        }
        let cut = log.first_damaged_offset();
        metadata.rejoining |= cut.is_some() || log.inventory.has_unexpected_segments();
        self.base = lost_base;
        self.keep(log, metadata, cut.unwrap_or(log.offsets().end));
    }

    /// Plans for a log from the start in `metadata` to `end`.
    fn keep(&mut self, log: &CheckedLog, mut metadata: Metadata, end: Offset) {
        let (start, segments) = (metadata.start.offset, &log.inventory.segments);
        for (index, (needed, checked)) in segments.iter().zip(&log.segments).enumerate() {
            let (first, own_end) = (needed.header.first(), checked.contents.end.offset);
            if needed.end.is_some_and(|sealed| sealed <= start) || first > end {
                continue;
            }
            let is_sound =
                needed.condition == Condition::Present && checked.contents.damage.is_empty();
            // Recovery finds a segment by the next one's header, or as the one that holds the start.
            let finds_previous = self.segments.last().is_none_or(|(previous, treatment)| {
                let previous = segments[*previous].header.first();
                !matches!(treatment, Treatment::Rewrite(_))
                    && (previous == needed.header.previous_first || previous <= start)
            });
            let treatment = if !is_sound {
                Treatment::Rewrite(first.max(start)..own_end.min(end))
            } else if finds_previous {
                Treatment::Keep
            } else {
                Treatment::Relink
            };
            self.segments.push((index, treatment));
        }
        metadata.confirmed = metadata.confirmed.clamp(start, end);
        self.metadata = Some(metadata);
        self.offsets = start..end;
    }

    /// Left in place, these would be deleted by the next start, or taken for part of the log.
    fn files_to_remove(&self, log: &CheckedLog) -> Vec<String> {
        let mut staying: HashSet<_> =
            self.snapshots(log).into_iter().map(|offset| SNAPSHOT.name(offset)).collect();
        for (index, treatment) in &self.segments {
            let first = log.inventory.segments[*index].header.first();
            match treatment {
                // The old index does not fit the new segment.
                Treatment::Rewrite(offsets) => staying.extend([SEGMENT.name(offsets.start)]),
                _ => staying.extend([SEGMENT.name(first), INDEX.name(first)]),
            }
        }
        let names = &log.inventory.names;
        let mut removed = Vec::new();
        if self.metadata.is_none() {
            removed.extend(METADATA_NAMES.map(str::to_owned));
            removed.retain(|name| names.contains(name));
        }
        for family in [SEGMENT, INDEX, SNAPSHOT] {
            removed.extend(family.among(names).into_iter().map(|offset| family.name(offset)));
        }
        removed.retain(|name| !staying.contains(name));
        removed
    }

    /// The offsets of the snapshots that the log will have, oldest first.
    pub fn snapshots(&self, log: &CheckedLog) -> Vec<Offset> {
        let Range { start, end } = self.offsets;
        let sound = log.snapshots.iter().filter(|it| it.verdict.is_ok()).map(|it| it.offset);
        let in_log =
            sound.filter(|offset| self.metadata.is_some() && (start..=end).contains(offset));
        self.base.map(|_| start).into_iter().chain(in_log).collect()
    }

    /// The metadata, if it has to be written anew.
    pub fn new_metadata(&self, log: &CheckedLog) -> Option<&Metadata> {
        self.metadata.as_ref().filter(|&metadata| {
            *metadata != log.inventory.metadata
                || !log.inventory.damage.is_empty()
                || self.segments.iter().any(|(_, treatment)| *treatment != Treatment::Keep)
        })
    }
}
