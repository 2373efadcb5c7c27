//! Which files make up the log, from their names and headers alone.
//!
//! It follows the same [`chain`] as recovery, but where that is broken it notes so and goes on.

use super::damage::DamagedPlace;
use super::headers::{self, Headers};
use super::reconstruct;
use crate::disk::Dir;
use crate::error::Result;
use crate::log::format::metadata::Metadata;
use crate::log::format::names::{INDEX, REPAIRING, SEGMENT};
use crate::log::format::segment::{FIRST_BATCH, SegmentHeader};
use crate::log::open::chain::{self, BEYOND_THE_CHAIN, Break, holds_batches};
use crate::log::open::listing::Listing;
use crate::log::open::survey::{Survey, expect_complete};
use crate::snapshot::format::{SNAPSHOT, SnapshotHeader};
use crate::units::{Offset, Position};

pub(crate) struct Inventory {
    pub names: Vec<String>,
    /// Other people's files with names like the log's, which are not among `names`.
    pub foreign: Vec<String>,
    pub metadata: Metadata,
    pub source: MetadataSource,
    /// Oldest first, with no gap between them. Empty unless the source [describes a
    /// log](MetadataSource::describes_a_log).
    pub segments: Vec<NeededSegment>,
    pub snapshots: Headers<SnapshotHeader>,
    /// Damage to the metadata, and files that contradict it.
    pub damage: Vec<DamagedPlace>,
}

/// Where an inventory's metadata comes from.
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
    /// The next segment's header names it, or the metadata does. If not, `end` is a guess, and it may
    /// hold entries that were truncated.
    pub is_linked: bool,
}

impl NeededSegment {
    pub fn name(&self) -> String {
        self.header.name()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Condition {
    Present,
    Broken(Break),
    /// A truncation was interrupted before it made this file, and recovery will.
    Promised,
}

impl Inventory {
    /// A file of an unknown format version is an error, as is one that cannot be read.
    pub fn take(dir: &Dir) -> Result<Self> {
        expect_complete(dir, &dir.list()?)?;
        Self::take_unpublished(dir)
    }

    /// For whoever has written a copy of a log, which is marked as incomplete until it is checked.
    pub fn take_unpublished(dir: &Dir) -> Result<Self> {
        // Listed first, so that no snapshot is newer than the metadata's newest segment.
        let snapshots = headers::read_all(dir, SNAPSHOT, &Listing::take(dir)?.names, |file, _| {
            SnapshotHeader::read(file)
        })?;
        let mut damage = Vec::new();
        let mut newer_copy: Option<Metadata> = None;
        for copy in Metadata::read_both(dir)? {
            match DamagedPlace::catch(copy)? {
                Ok(copy) if newer_copy.as_ref().is_some_and(|it| !copy.is_newer_than(it)) => {}
                Ok(copy) => newer_copy = Some(copy),
                Err(place) => damage.push(place),
            }
        }
        let Listing { names, foreign } = Listing::take(dir)?;
        let headers = headers::read_all(dir, SEGMENT, &names, SegmentHeader::read)?;

        let (source, metadata) = match newer_copy {
            _ if names.iter().any(|name| name == REPAIRING) => {
                damage =
                    vec![DamagedPlace::new(REPAIRING, Position(0), "a repair was interrupted")];
                (MetadataSource::Repairing, Metadata::default())
            }
            Some(metadata) => (MetadataSource::Read, metadata),
            None if snapshots.is_empty() && matches!(Survey::take(dir), Ok(None)) => {
                damage.clear();
                (MetadataSource::Unborn, Metadata::default())
            }
            None => match reconstruct::metadata(dir, &headers, &snapshots)? {
                Some(metadata) => (MetadataSource::Inferred, metadata),
                None => (MetadataSource::Unrecognised, Metadata::default()),
            },
        };
        let mut inventory =
            Self { names, foreign, metadata, source, segments: Vec::new(), snapshots, damage };
        if source == MetadataSource::Read {
            inventory.adopt_newer_segments(dir, &headers)?;
        }
        if source.describes_a_log() {
            inventory.follow_chain(dir, &headers)?;
        }
        Ok(inventory)
    }

    pub fn start(&self) -> Offset {
        self.metadata.start.offset
    }

    /// Whether the log is whole only with a snapshot at its start. A node always needs one there.
    pub fn needs_base(&self) -> bool {
        let has_state = self.metadata.is_store || !self.metadata.owner.is_library();
        self.start() > Offset(0) && (self.metadata.has_base || has_state)
    }

    pub fn is_base(&self, snapshot: Offset) -> bool {
        self.needs_base() && snapshot == self.start()
    }

    /// The snapshots from the start of the log on, oldest first, with the base even if it is missing.
    pub fn snapshot_offsets(&self) -> Vec<Offset> {
        let mut offsets: Vec<_> = self.snapshots.range(self.start()..).map(|(&at, _)| at).collect();
        if self.needs_base() && offsets.first() != Some(&self.start()) {
            offsets.insert(0, self.start());
        }
        offsets
    }

    /// The offset that the log is known to have reached, by the metadata or by a snapshot.
    pub fn confirmed(&self) -> Offset {
        let ours = self.snapshots.iter().filter(|&(&offset, header)| {
            header.as_ref().is_ok_and(|it| (it.log_id, it.at.offset) == (self.log_id(), offset))
        });
        ours.map(|(&offset, _)| offset).fold(self.metadata.confirmed, Offset::max)
    }

    /// Whether entries lie in files that the metadata does not know, so that it cannot be trusted.
    #[cfg(feature = "replica")]
    pub fn has_unexpected_segments(&self) -> bool {
        self.damage.iter().any(|place| place.file.ends_with(SEGMENT.0))
    }

    pub fn log_id(&self) -> u64 {
        self.metadata.newest.log_id
    }

    /// Segments that the metadata has not heard of mean that it is older than they are, as in a
    /// careless copy of a running node. Their entries were acknowledged, so they join the log.
    fn adopt_newer_segments(&mut self, dir: &Dir, headers: &Headers<SegmentHeader>) -> Result<()> {
        // What lies beyond an interrupted truncation is void.
        if self.metadata.newest_pending {
            return Ok(());
        }
        let known = self.metadata.newest;
        for (&first, header) in headers.range(known.first()..) {
            let ours = header.as_ref().ok().filter(|header| header.log_id == known.log_id);
            let is_beyond = first > known.first();
            let is_newer = ours.is_some_and(|header| header.generation > known.generation);
            if !(is_beyond || is_newer) || !holds_batches(dir, first)? {
                continue;
            }
            // A running writer has rolled since. The log as it was is still there to be checked.
            if is_beyond && Metadata::read_newer(dir).is_ok_and(|(now, _)| now.newest != known) {
                break;
            }
            self.damage.push(DamagedPlace::new(
                &SEGMENT.name(first),
                FIRST_BATCH,
                BEYOND_THE_CHAIN,
            ));
            if let Some(header) = ours {
                self.source = MetadataSource::Outdated;
                self.metadata.newest = *header;
            }
        }
        Ok(())
    }

    fn follow_chain(&mut self, dir: &Dir, headers: &Headers<SegmentHeader>) -> Result<()> {
        let firsts: Vec<_> = headers.keys().copied().collect();
        let mut next = self.newest_segment(headers);
        while next.header.first() > self.start() {
            let previous = self.segment_before(dir, &next, headers, &firsts)?;
            self.segments.push(next);
            next = previous;
        }
        self.segments.push(next);
        self.segments.reverse();
        Ok(())
    }

    fn newest_segment(&self, headers: &Headers<SegmentHeader>) -> NeededSegment {
        let header = self.metadata.newest;
        let condition = match self.accept(headers, header.first()) {
            _ if chain::newest_is_promised(&self.metadata, self.confirmed()) => Condition::Promised,
            Ok(_) => Condition::Present,
            Err(cause) => Condition::Broken(cause),
        };
        NeededSegment { header, condition, end: None, size: None, is_linked: true }
    }

    fn segment_before(
        &mut self,
        dir: &Dir,
        next: &NeededSegment,
        headers: &Headers<SegmentHeader>,
        firsts: &[Offset],
    ) -> Result<NeededSegment> {
        let (start, end) = (self.start(), next.header.first());
        // A guessed header names nothing. But the newest one has a copy in the metadata.
        let has_a_copy = next.end.is_none() && next.header.previous_size > FIRST_BATCH;
        let is_trusted = next.condition == Condition::Present || has_a_copy;
        let link = chain::link_before(&next.header, start, firsts).filter(|_| is_trusted);

        let nearest = headers.range(..end).next_back().map(|(&first, _)| first);
        let first = match (link, nearest) {
            (None, _) => nearest.unwrap_or(start),
            (Some(link), _) if headers.contains_key(&link.first) => link.first,
            // The file is missing, but another holds some of its offsets.
            (Some(link), Some(nearest)) if nearest > link.first => {
                // Recovery follows the link, however sound the rest of the chain may look.
                let name = SEGMENT.name(link.first);
                self.damage.push(DamagedPlace::new(&name, Position(0), Break::Missing.to_string()));
                nearest
            }
            // If a compaction had renamed the missing file, its index still tells the name.
            (Some(link), _) => chain::link_before(&next.header, start, &INDEX.among(&self.names))
                .map_or(link.first, |by_index| by_index.first),
        };
        let (header, condition) = match self.accept(headers, first) {
            Ok(header) => (header, Condition::Present),
            Err(cause) => {
                let guessed =
                    reconstruct::header(dir, first, self.log_id(), self.metadata.sequence)?;
                (guessed, Condition::Broken(cause))
            }
        };
        let link = link.filter(|link| link.first == first);
        let own_size = Some(header.rewritten_size).filter(|&size| size > FIRST_BATCH);
        let size = link.and_then(|link| link.size).or(own_size);
        Ok(NeededSegment { header, condition, end: Some(end), size, is_linked: link.is_some() })
    }

    fn accept(
        &self,
        headers: &Headers<SegmentHeader>,
        first: Offset,
    ) -> Result<SegmentHeader, Break> {
        match headers.get(&first) {
            Some(Ok(header)) => chain::accept(*header, &self.metadata),
            Some(Err(place)) => Err(Break::BadHeader(place.problem.clone())),
            None => Err(Break::Missing),
        }
    }
}
