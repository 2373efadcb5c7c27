//! Which files make up the log, from their names and headers alone.
//!
//! It follows the same chain as [`Survey`], but where a link is missing it notes that and goes on.

use std::collections::BTreeMap;

use super::damage::DamagedPlace;
use super::reconstruct;
use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::format::metadata::{METADATA_NAMES, Metadata};
use crate::log::format::names::{Family, INDEX, REPAIRING, SEGMENT};
use crate::log::format::segment::{FIRST_BATCH, SegmentHeader};
use crate::log::open::survey::Survey;
use crate::log::open::tail::end_of_nonzero_bytes;
use crate::snapshot::format::{SNAPSHOT, SnapshotHeader};
use crate::units::{Boundary, Offset, Position};

/// The headers of one family's files, by the offsets in their names.
pub(crate) type Headers<H> = BTreeMap<Offset, Result<H, DamagedPlace>>;

pub(crate) struct Inventory {
    pub names: Vec<String>,
    pub metadata: Metadata,
    pub source: MetadataSource,
    /// Oldest first, with no gap between them. Empty unless the source [describes a
    /// log](MetadataSource::describes_a_log).
    pub links: Vec<NeededSegment>,
    pub snapshots: Headers<SnapshotHeader>,
    /// Damage to the metadata, and files that contradict it.
    pub problems: Vec<DamagedPlace>,
}

/// Where a layout's metadata comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MetadataSource {
    Read,
    /// It was read, but segments of the same log are newer.
    Outdated,
    /// Both copies are lost, so it is worked out from the other files.
    Inferred,
    /// Both copies are lost, and no other file has a sound header.
    Unrecognised,
    /// A repair is under way or was interrupted.
    Repairing,
    /// The log is yet to be created.
    Unborn,
}

impl MetadataSource {
    pub fn describes_a_log(self) -> bool {
        matches!(self, Self::Read | Self::Outdated | Self::Inferred)
    }
}

/// A segment that the log needs.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NeededSegment {
    /// Of a guessed header, only the parts that make up the seed mean anything.
    pub header: SegmentHeader,
    pub condition: Condition,
    /// Where the next segment starts. `None` for the newest.
    pub end: Option<Offset>,
    /// Where its batches end, if a sound header says so.
    pub size: Option<Position>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Condition {
    Present,
    Missing,
    BadHeader(String),
    /// A truncation was interrupted before it made this file, and recovery will.
    Promised,
}

impl Inventory {
    /// A file of an unknown format version is an error, as is one that cannot be read.
    pub fn find(dir: &Dir) -> Result<Self> {
        // Listed first, so that no snapshot is newer than the metadata's newest segment.
        let snapshots = headers(dir, SNAPSHOT, &dir.list()?, |file, _| SnapshotHeader::read(file))?;
        let mut problems = Vec::new();
        let mut read: Option<Metadata> = None;
        for name in METADATA_NAMES {
            match DamagedPlace::catch(Metadata::read(dir, name))? {
                Ok(copy) if read.as_ref().is_some_and(|it| it.sequence >= copy.sequence) => {}
                Ok(copy) => read = Some(copy),
                Err(problem) => problems.push(problem),
            }
        }
        let names = dir.list()?;
        let segments = headers(dir, SEGMENT, &names, SegmentHeader::read)?;

        let (source, metadata) = match read {
            _ if names.iter().any(|name| name == REPAIRING) => {
                problems =
                    vec![DamagedPlace::new(REPAIRING, Position(0), "a repair was interrupted")];
                (MetadataSource::Repairing, Metadata::default())
            }
            Some(metadata) => (MetadataSource::Read, metadata),
            None if snapshots.is_empty() && matches!(Survey::take(dir), Ok(None)) => {
                problems.clear();
                (MetadataSource::Unborn, Metadata::default())
            }
            None => match reconstruct::metadata(dir, &segments, &snapshots)? {
                Some(metadata) => (MetadataSource::Inferred, metadata),
                None => (MetadataSource::Unrecognised, Metadata::default()),
            },
        };
        let mut layout = Self { names, metadata, source, links: Vec::new(), snapshots, problems };
        if source == MetadataSource::Read {
            layout.adopt_newer_segments(dir, &segments)?;
        }
        if source.describes_a_log() {
            layout.follow_chain(dir, &segments)?;
        }
        Ok(layout)
    }

    pub fn start(&self) -> Offset {
        self.metadata.start.offset
    }

    /// Whether the log is whole only with a snapshot at its start. A node always needs one there.
    pub fn needs_base(&self) -> bool {
        let is_a_node = !self.metadata.owner.members.is_empty();
        self.start() > Offset(0) && (self.metadata.has_base || is_a_node)
    }

    /// The offset that the log is known to have reached, by the metadata or by a snapshot.
    pub fn confirmed(&self) -> Offset {
        let ours = self.snapshots.iter().filter(|&(&offset, header)| {
            header.as_ref().is_ok_and(|it| (it.log_id, it.at.offset) == (self.log_id(), offset))
        });
        ours.map(|(&offset, _)| offset).fold(self.metadata.confirmed, Offset::max)
    }

    /// Whether entries lie in files that the metadata does not know, so that it cannot be trusted.
    pub fn has_unexpected_segments(&self) -> bool {
        self.problems.iter().any(|problem| problem.file.ends_with(SEGMENT.0))
    }

    pub fn log_id(&self) -> u64 {
        self.metadata.newest.log_id
    }

    /// Segments that the metadata has not heard of mean that it is older than they are, as in a
    /// careless copy of a running node. Their entries were acknowledged, so they join the log.
    fn adopt_newer_segments(&mut self, dir: &Dir, segments: &Headers<SegmentHeader>) -> Result<()> {
        let known = self.metadata.newest;
        for (&first, header) in segments.range(known.first()..) {
            let ours = header.as_ref().ok().filter(|header| header.log_id == known.log_id);
            let is_newer = ours.is_some_and(|header| header.generation > known.generation);
            let is_void = self.metadata.newest_pending;
            if is_void || first == known.first() && !is_newer || !holds_batches(dir, first)? {
                continue;
            }
            // A running node has rolled since. The log as it was then is still there to be checked.
            if Metadata::read_newer(dir).is_ok_and(|(now, _)| now.newest != known)
                && first > known.first()
            {
                break;
            }
            let problem = "it holds entries, but is newer than the metadata knows";
            self.problems.push(DamagedPlace::new(&SEGMENT.name(first), FIRST_BATCH, problem));
            if let Some(header) = ours {
                (self.source, self.metadata.newest) = (MetadataSource::Outdated, *header);
            }
        }
        Ok(())
    }

    fn follow_chain(&mut self, dir: &Dir, segments: &Headers<SegmentHeader>) -> Result<()> {
        let start = self.start();
        let mut next = self.newest_link(segments);
        while next.header.first() > start {
            let end = next.header.first();
            let is_known = next.condition == Condition::Present
                || next.end.is_none() && next.header.previous_size > FIRST_BATCH;
            let named = Some(next.header.previous_first).filter(|&first| is_known && first < end);
            let first = self.predecessor(segments, named, end);
            let (header, condition) = match segments.get(&first) {
                Some(Ok(header)) if header.log_id == self.log_id() => (*header, Condition::Present),
                found => {
                    let condition = Condition::of_unusable(found);
                    (
                        reconstruct::header(dir, first, self.log_id(), self.metadata.sequence)?,
                        condition,
                    )
                }
            };
            let size = match named == Some(first) {
                true => Some(next.header.previous_size),
                false => Some(header.rewritten_size).filter(|&size| size > FIRST_BATCH),
            };
            let link = NeededSegment { header, condition, end: Some(end), size };
            self.links.push(std::mem::replace(&mut next, link));
        }
        self.links.push(next);
        self.links.reverse();
        Ok(())
    }

    fn newest_link(&self, segments: &Headers<SegmentHeader>) -> NeededSegment {
        let Metadata { newest: header, newest_pending, .. } = self.metadata;
        let condition = match segments.get(&header.first()) {
            _ if newest_pending && self.confirmed() <= header.first() => Condition::Promised,
            Some(Ok(found)) if *found == header => Condition::Present,
            Some(Ok(found)) if found.log_id == header.log_id => Condition::BadHeader(
                "it is not the newest segment that the metadata describes".to_owned(),
            ),
            found => Condition::of_unusable(found),
        };
        NeededSegment { header, condition, end: None, size: None }
    }

    /// The first offset of the segment that ends at `end`. `named` is what the next one's header says.
    fn predecessor(
        &self,
        segments: &Headers<SegmentHeader>,
        named: Option<Offset>,
        end: Offset,
    ) -> Offset {
        let start = self.start();
        let nearest = segments.range(..end).next_back().map(|(&first, _)| first);
        let Some(named) = named else { return nearest.unwrap_or(start) };
        // A compaction gives the rest of the oldest segment a new name, which no header mentions.
        let renamed =
            |firsts: Vec<Offset>| firsts.into_iter().rfind(|&it| named < it && it <= start);
        match renamed(segments.range(..=start).map(|(&first, _)| first).collect()) {
            Some(first) => first,
            None if segments.contains_key(&named) => named,
            None => {
                let by_its_index = || renamed(INDEX.among(&self.names));
                nearest.filter(|&first| first > named).or_else(by_its_index).unwrap_or(named)
            }
        }
    }
}

impl Condition {
    fn of_unusable(found: Option<&Result<SegmentHeader, DamagedPlace>>) -> Self {
        match found {
            None => Self::Missing,
            Some(Ok(_)) => Self::BadHeader("it belongs to another log".to_owned()),
            Some(Err(problem)) => Self::BadHeader(problem.problem.clone()),
        }
    }
}

/// A file that a running node deletes meanwhile is left out.
fn headers<H>(
    dir: &Dir,
    family: Family,
    names: &[String],
    read: impl Fn(&File, Offset) -> Result<H>,
) -> Result<Headers<H>> {
    let mut headers = BTreeMap::new();
    for offset in family.among(names) {
        if let Some(file) = dir.open_if_present(&family.name(offset), Access::Read)? {
            headers.insert(offset, DamagedPlace::catch(read(&file, offset))?);
        }
    }
    Ok(headers)
}

fn holds_batches(dir: &Dir, first: Offset) -> Result<bool> {
    let file = dir.open(&SEGMENT.name(first), Access::Read)?;
    Ok(end_of_nonzero_bytes(&file, FIRST_BATCH, file.end()?)? > FIRST_BATCH)
}

/// A boundary of which only the offset is known.
pub(crate) fn bare(offset: Offset) -> Boundary {
    Boundary { offset, ..Boundary::default() }
}
