//! Everything that is wrong with a directory, from a pass over its files that changes nothing.

use std::collections::BTreeMap;
use std::ops::Range;

use indicatif::ProgressBar;
use serde::Serialize;

use super::damage::{DamagedPlace, settle};
use super::inventory::{Condition, Inventory, MetadataSource, NeededSegment};
use super::segment_reader::{SegmentContents, walk};
use crate::cli::tools::output::counted;
use crate::disk::{Access, Dir};
use crate::error::Result;
use crate::log::Kind;
use crate::log::format::names::INDEX;
use crate::log::format::segment::Segment;
use crate::log::read::index::Index;
use crate::snapshot::format::SNAPSHOT;
use crate::snapshot::set::Snapshots;
use crate::units::{Boundary, Offset, Position, Term};

pub(crate) struct CheckedLog {
    pub layout: Inventory,
    /// One for each of the layout's links.
    pub segments: Vec<CheckedSegment>,
    /// From the start of the log on, oldest first.
    pub snapshots: Vec<CheckedSnapshot>,
}

#[derive(Clone, Default)]
pub(crate) struct CheckedSegment {
    pub walked: SegmentContents,
    pub size_bytes: u64,
    /// How many of its entries an earlier repair gave up.
    pub placeholders: u64,
    /// It holds what only a member of a cluster writes.
    pub shows_raft: bool,
    pub has_bad_index: bool,
}

#[derive(Clone)]
pub(crate) struct CheckedSnapshot {
    pub offset: Offset,
    pub size_bytes: u64,
    pub verdict: Result<Boundary, DamagedPlace>,
}

/// Something to know that is not damage.
#[derive(Debug, Serialize)]
pub(crate) struct Note {
    pub kind: &'static str,
    pub file: String,
    pub text: String,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Depth {
    /// Headers and sizes, and whole only the newest segment and those that look wrong.
    Glance,
    EveryByte,
}

/// Checks a directory. It remembers the files that were sound, so that another look costs little.
pub(crate) struct Checker<'a> {
    dir: &'a Dir,
    depth: Depth,
    progress: &'a ProgressBar,
    sound_segments: BTreeMap<Offset, (NeededSegment, CheckedSegment)>,
    sound_snapshots: BTreeMap<Offset, CheckedSnapshot>,
}

impl<'a> Checker<'a> {
    pub fn new(dir: &'a Dir, depth: Depth, progress: &'a ProgressBar) -> Self {
        let (sound_segments, sound_snapshots) = Default::default();
        Self { dir, depth, progress, sound_segments, sound_snapshots }
    }

    /// For a directory that a node may be working in.
    pub fn look_until_settled(&mut self) -> anyhow::Result<CheckedLog> {
        settle(|| self.look(), |found| found.problems().iter().map(DamagedPlace::place).collect())
    }

    pub fn look(&mut self) -> Result<CheckedLog> {
        let layout = Inventory::find(self.dir)?;
        let mut findings = CheckedLog { layout, segments: Vec::new(), snapshots: Vec::new() };
        let layout = &findings.layout;
        if !layout.source.describes_a_log() {
            return Ok(findings);
        }
        let mut offsets: Vec<_> =
            layout.snapshots.range(layout.start()..).map(|it| *it.0).collect();
        if layout.needs_base() && offsets.first() != Some(&layout.start()) {
            offsets.insert(0, layout.start());
        }
        let segment_names = layout.links.iter().map(|link| link.header.name());
        let names = offsets.iter().map(|&offset| SNAPSHOT.name(offset)).chain(segment_names);
        let sizes = names.map(|name| size_of(self.dir, &name)).collect::<Result<Vec<_>>>()?;
        self.progress.set_length(sizes.iter().sum());
        let (snapshot_sizes, segment_sizes) = sizes.split_at(offsets.len());

        // In the order in which a running node would delete them.
        let mut done_bytes = 0;
        for (&offset, &size_bytes) in offsets.iter().zip(snapshot_sizes) {
            self.progress.set_position(done_bytes);
            findings.snapshots.extend(self.check_snapshot(layout, offset)?);
            done_bytes += size_bytes;
        }
        for (link, &size_bytes) in layout.links.iter().zip(segment_sizes) {
            self.progress.set_position(done_bytes);
            findings.segments.push(self.check_segment(layout, link, size_bytes)?);
            done_bytes += size_bytes;
        }
        Ok(findings)
    }

    /// `None` for a snapshot that has been cleaned up meanwhile.
    fn check_snapshot(
        &mut self,
        layout: &Inventory,
        offset: Offset,
    ) -> Result<Option<CheckedSnapshot>> {
        if let Some(checked) = self.sound_snapshots.get(&offset) {
            return Ok(Some(checked.clone()));
        }
        let mut size_bytes = None;
        let read = Snapshots::new(self.dir.clone(), layout.log_id()).read(offset);
        let verdict = DamagedPlace::catch(read.and_then(|mut reader| {
            size_bytes = Some(reader.size_bytes());
            let mut unshown_bytes = 0;
            while self.depth == Depth::EveryByte
                && let Some(item) = reader.next_item()?
            {
                unshown_bytes += item.len() as u64;
                if unshown_bytes >= 1 << 20 {
                    self.progress.inc(std::mem::take(&mut unshown_bytes));
                }
            }
            Ok(reader.header().at)
        }))?;
        let name = SNAPSHOT.name(offset);
        let size_bytes = match size_bytes {
            Some(size_bytes) => size_bytes,
            None => match self.dir.open_if_present(&name, Access::Read)? {
                Some(file) => file.end()?.0,
                None if layout.needs_base() && offset == layout.start() => 0,
                None => return Ok(None),
            },
        };
        let checked = CheckedSnapshot { offset, size_bytes, verdict };
        if checked.verdict.is_ok() {
            self.sound_snapshots.insert(offset, checked.clone());
        }
        Ok(Some(checked))
    }

    fn check_segment(
        &mut self,
        layout: &Inventory,
        link: &NeededSegment,
        size_bytes: u64,
    ) -> Result<CheckedSegment> {
        let first = link.header.first();
        if let Some((_, checked)) = self.sound_segments.get(&first).filter(|it| it.0 == *link) {
            return Ok(checked.clone());
        }
        let mut checked = CheckedSegment { size_bytes, ..CheckedSegment::default() };
        if let (Depth::Glance, Condition::Present, Some(end), Some(size)) =
            (self.depth, &link.condition, link.end, link.size)
            && size <= Position(size_bytes)
        {
            (checked.walked.end.offset, checked.walked.size) = (end, size);
            return Ok(checked);
        }
        checked.walked = walk(self.dir, layout, link, self.progress, &mut |entry| {
            checked.placeholders += u64::from(entry.kind == Kind::LOST);
            checked.shows_raft |= entry.kind == Kind::RAFT || entry.term > Term(0);
            Ok(())
        })?;
        if let Some(end) = link.end.filter(|_| checked.walked.problems.is_empty()) {
            let segment = Segment { header: link.header, end, size: checked.walked.size };
            // A missing index is no news: it is written a moment after its segment is sealed.
            let index = self.dir.open_if_present(&INDEX.name(first), Access::Read);
            checked.has_bad_index =
                index.map_or(true, |index| index.is_some_and(|it| !Index::is_sound(&it, &segment)));
            self.sound_segments.insert(first, (link.clone(), checked.clone()));
        }
        Ok(checked)
    }
}

impl CheckedLog {
    /// The offsets that the log holds, or should.
    pub fn offsets(&self) -> Range<Offset> {
        let start = self.layout.start();
        start..self.segments.last().map_or(start, |newest| newest.walked.end.offset)
    }

    /// All damage: to the metadata, then the snapshots, then the segments in order.
    pub fn problems(&self) -> Vec<DamagedPlace> {
        let mut problems = self.layout.problems.clone();
        problems.extend(self.snapshots.iter().filter_map(|it| it.verdict.clone().err()));
        let (mut last_intact, mut intact_from) = (None, self.layout.start().0);
        for segment in &self.segments {
            for problem in &segment.walked.problems {
                let first = match problem.offsets {
                    Some(offsets) => offsets.first,
                    None if problem.open_ended => segment.walked.end.offset.0,
                    None => {
                        problems.push(problem.clone());
                        continue;
                    }
                };
                if first > intact_from {
                    last_intact = Some(first - 1);
                }
                intact_from = problem.offsets.map_or(first, |offsets| offsets.last + 1);
                problems.push(DamagedPlace { last_intact_offset: last_intact, ..problem.clone() });
            }
        }
        problems
    }

    /// The first offset at which a replay would fail, or find entries gone.
    pub fn first_damaged_offset(&self) -> Option<Offset> {
        let mut problems = self.segments.iter().flat_map(|segment| &segment.walked.problems);
        problems.find_map(|problem| match problem.offsets {
            Some(offsets) => Some(Offset(offsets.first)),
            None => problem.open_ended.then(|| self.offsets().end),
        })
    }

    /// Whether the directory is a member's. With the metadata lost, the entries and terms tell.
    pub fn is_member(&self) -> bool {
        let layout = &self.layout;
        let mut terms = (layout.links.iter().map(|link| link.header.start.term))
            .chain(layout.snapshots.values().flatten().map(|header| header.at.term));
        match layout.source {
            MetadataSource::Inferred => {
                self.segments.iter().any(|segment| segment.shows_raft)
                    || terms.any(|term| term > Term(0))
            }
            _ => layout.metadata.owner.is_replicated(),
        }
    }

    pub fn notes(&self) -> Vec<Note> {
        let mut notes = Vec::new();
        for (link, segment) in self.layout.links.iter().zip(&self.segments) {
            let file = link.header.name();
            if let Some(torn) = &segment.walked.torn {
                let text = format!(
                    "a write of {} at byte {} is torn, or still under way; nothing shows that it \
                     was acknowledged, so the next start trims it",
                    counted(torn.end - torn.start, "byte", "bytes"),
                    torn.start
                );
                notes.push(Note { kind: "torn_tail", file: file.clone(), text });
            }
            if segment.placeholders > 0 {
                let entries = counted(segment.placeholders, "entry", "entries");
                let text = format!("an earlier repair gave up {entries} here");
                notes.push(Note { kind: "lost_entries", file, text });
            }
            if segment.has_bad_index {
                let text =
                    "it is incomplete or damaged, but only a cache, and safe to delete".to_owned();
                notes.push(Note { kind: "bad_index", file: INDEX.name(link.header.first()), text });
            }
        }
        notes
    }
}

impl std::fmt::Display for Note {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "note: {}: {}", self.file, self.text)
    }
}

/// 0 for a missing file.
pub(crate) fn size_of(dir: &Dir, name: &str) -> Result<u64> {
    dir.open_if_present(name, Access::Read)?.map_or(Ok(0), |file| Ok(file.end()?.0))
}
