//! Decides what a repair does, touching no file.
//!
//! A log that stands alone is the only copy, so it keeps every entry that can be proven, and the
//! offsets of the others. A member must never differ from its cluster, so it keeps only what lies
//! before the damage, and gets the rest back from its leader.

use std::ops::Range;

use super::base::Remains;
use super::swap;
use crate::audit::checker::CheckedLog;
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
    pub base: Option<Remains>,
    /// What becomes of each link that stays in the log, by its index. Oldest first.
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
    pub fn new(findings: &CheckedLog, lost_base: Option<Remains>) -> Self {
        let layout = &findings.layout;
        let mut plan = Self {
            number: swap::next_number(&layout.names),
            metadata: None,
            offsets: Range::default(),
            base: None,
            segments: Vec::new(),
            removed: Vec::new(),
        };
        match (findings.is_member(), layout.source) {
            // Without its vote and its name it cannot be the member that it was.
            (true, MetadataSource::Inferred) => {}
            (true, _) => plan.for_member(findings, lost_base),
            (false, _) => plan.for_lone_log(findings, lost_base),
        }
        plan.removed = plan.files_to_remove(findings);
        plan
    }

    fn for_lone_log(&mut self, findings: &CheckedLog, lost_base: Option<Remains>) {
        let mut metadata = findings.layout.metadata.clone();
        let oldest_sound = findings.snapshots.iter().find_map(|it| it.verdict.as_ref().ok());
        match (lost_base, oldest_sound) {
            (Some(Remains { is_whole: false, .. }), Some(&at)) => metadata.start = at,
            (remains, _) => self.base = remains,
        }
        metadata.has_base |= lost_base.is_some();
        self.keep(findings, metadata, findings.offsets().end);
    }

    fn for_member(&mut self, findings: &CheckedLog, lost_base: Option<Remains>) {
        let mut metadata = findings.layout.metadata.clone();
        if lost_base.is_some_and(|remains| !remains.is_whole) {
            (metadata.start, metadata.has_base) = (Boundary::default(), false);
            (metadata.confirmed, metadata.rejoining) = (Offset(0), true);
            self.metadata = Some(metadata);
            self.segments.push((0, Treatment::Rewrite(Range::default())));
            return;
        }
        let cut = findings.first_damaged_offset();
        metadata.rejoining |= cut.is_some() || findings.layout.has_unexpected_segments();
        self.base = lost_base;
        self.keep(findings, metadata, cut.unwrap_or(findings.offsets().end));
    }

    /// Plans for a log from the start in `metadata` to `end`.
    fn keep(&mut self, findings: &CheckedLog, mut metadata: Metadata, end: Offset) {
        let (start, links) = (metadata.start.offset, &findings.layout.links);
        for (index, (link, checked)) in links.iter().zip(&findings.segments).enumerate() {
            let (first, own_end) = (link.header.first(), checked.walked.end.offset);
            if link.end.is_some_and(|sealed| sealed <= start) || first > end {
                continue;
            }
            let is_sound =
                link.condition == Condition::Present && checked.walked.problems.is_empty();
            // Recovery finds a segment by the next one's header, or as the one that holds the start.
            let finds_previous = self.segments.last().is_none_or(|(previous, treatment)| {
                let previous = links[*previous].header.first();
                !matches!(treatment, Treatment::Rewrite(_))
                    && (previous == link.header.previous_first || previous <= start)
            });
            let treatment = match (is_sound, finds_previous) {
                (true, true) => Treatment::Keep,
                (true, false) => Treatment::Relink,
                (false, _) => Treatment::Rewrite(first.max(start)..own_end.min(end)),
            };
            self.segments.push((index, treatment));
        }
        metadata.confirmed = metadata.confirmed.clamp(start, end);
        (self.metadata, self.offsets) = (Some(metadata), start..end);
    }

    /// Left in place, these would be deleted by the next start, or taken for part of the log.
    fn files_to_remove(&self, findings: &CheckedLog) -> Vec<String> {
        let (names, links) = (&findings.layout.names, &findings.layout.links);
        let (mut segments, mut indexes) = (SEGMENT.among(names), INDEX.among(names));
        let spare = |offsets: &mut Vec<Offset>, first| {
            offsets.binary_search(&first).map(|index| offsets.remove(index))
        };
        for (index, treatment) in &self.segments {
            if let Treatment::Rewrite(offsets) = treatment {
                _ = spare(&mut segments, offsets.start);
            } else {
                _ = spare(&mut segments, links[*index].header.first());
                _ = spare(&mut indexes, links[*index].header.first());
            }
        }
        let mut snapshots = SNAPSHOT.among(names);
        for offset in self.snapshots(findings) {
            _ = spare(&mut snapshots, offset);
        }
        let mut removed = Vec::new();
        if self.metadata.is_none() {
            removed.extend(
                METADATA_NAMES.map(str::to_owned).into_iter().filter(|it| names.contains(it)),
            );
        }
        for (family, offsets) in [(SEGMENT, segments), (INDEX, indexes), (SNAPSHOT, snapshots)] {
            removed.extend(offsets.into_iter().map(|offset| family.name(offset)));
        }
        removed
    }

    /// The offsets of the snapshots that the log will have, oldest first.
    pub fn snapshots(&self, findings: &CheckedLog) -> Vec<Offset> {
        let Range { start, end } = self.offsets;
        let sound = findings.snapshots.iter().filter(|it| it.verdict.is_ok()).map(|it| it.offset);
        let in_log =
            sound.filter(|offset| self.metadata.is_some() && (start..=end).contains(offset));
        self.base.map(|_| start).into_iter().chain(in_log).collect()
    }

    /// Whether the metadata is written anew.
    pub fn changes_metadata(&self, findings: &CheckedLog) -> bool {
        let layout = &findings.layout;
        self.metadata.as_ref().is_some_and(|metadata| {
            *metadata != layout.metadata
                || !layout.problems.is_empty()
                || self.segments.iter().any(|(_, treatment)| *treatment != Treatment::Keep)
        })
    }
}
