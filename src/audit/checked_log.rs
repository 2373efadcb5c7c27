//! What a check of a directory found, file by file.

use std::ops::Range;

use super::damage::DamagedPlace;
use super::inventory::Inventory;
use super::segment_reader::SegmentContents;
use crate::error::Result;
use crate::units::{Boundary, Offset};

pub(crate) struct CheckedLog {
    pub inventory: Inventory,
    /// One for each of the inventory's segments.
    pub segments: Vec<CheckedSegment>,
    /// From the start of the log on, oldest first.
    pub snapshots: Vec<CheckedSnapshot>,
}

#[derive(Clone, Default)]
pub(crate) struct CheckedSegment {
    pub contents: SegmentContents,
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
    /// Where it stands in the log, or its damage.
    pub verdict: Result<Boundary, DamagedPlace>,
}

impl CheckedLog {
    /// The offsets that the log holds, or should.
    pub fn offsets(&self) -> Range<Offset> {
        let start = self.inventory.start();
        start..self.segments.last().map_or(start, |newest| newest.contents.end.offset)
    }

    /// All damage: to the metadata, then the snapshots, then the segments in order.
    pub fn damage(&self) -> Vec<DamagedPlace> {
        let mut damage = self.inventory.damage.clone();
        damage.extend(self.snapshots.iter().filter_map(|snapshot| snapshot.verdict.clone().err()));
        let mut last_intact = None;
        let mut intact_from = self.inventory.start().0;
        for mut place in self.damage_to_segments().cloned() {
            if let Some(Offset(first)) = self.first_offset_hit_by(&place) {
                if first > intact_from {
                    last_intact = Some(first - 1);
                }
                intact_from = place.offsets.map_or(first, |offsets| offsets.last + 1);
                place.last_intact_offset = last_intact;
            }
            damage.push(place);
        }
        damage
    }

    /// The offset at which `place` would make a replay fail, or find entries gone.
    pub fn first_offset_hit_by(&self, place: &DamagedPlace) -> Option<Offset> {
        match place.offsets {
            Some(offsets) => Some(Offset(offsets.first)),
            None => place.open_ended.then(|| self.offsets().end),
        }
    }

    /// The lowest offset that any damage hits.
    #[cfg(feature = "replica")]
    pub fn first_damaged_offset(&self) -> Option<Offset> {
        self.damage_to_segments().find_map(|place| self.first_offset_hit_by(place))
    }

    /// Whether the directory is a member's. With the metadata lost, the entries and terms tell.
    #[cfg(feature = "replica")]
    pub fn is_member(&self) -> bool {
        use super::inventory::MetadataSource;
        use crate::units::Term;

        let Inventory { source, metadata, segments, snapshots, .. } = &self.inventory;
        if *source != MetadataSource::Inferred {
            return metadata.owner.is_replicated();
        }
        self.segments.iter().any(|segment| segment.shows_raft)
            || segments.iter().any(|segment| segment.header.start.term > Term(0))
            || snapshots.values().flatten().any(|header| header.at.term > Term(0))
    }

    fn damage_to_segments(&self) -> impl Iterator<Item = &DamagedPlace> {
        self.segments.iter().flat_map(|segment| &segment.contents.damage)
    }
}
