//! Where each entry of a segment lies, so that a read costs one lookup.
//!
//! The newest segment's index is in memory. A sealed segment's is a file of fixed-size slots, each
//! with a checksum that ties it to its offset and to that very segment file. The file is only a
//! cache: it is never synced, and a slot that fails its check has the index rebuilt.

use super::extents::Extent;
use super::scanner::Scanner;
use crate::codec::{Fields, Put};
use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::format::batch::{BATCH_HEADER_BYTES, BatchHeader};
use crate::log::format::names::INDEX;
use crate::log::format::record::{Tag, record_bytes, records};
use crate::log::format::segment::{FIRST_BATCH, MAX_SEGMENT_ENTRIES, Seed, Segment};
use crate::log::format::signature::vacate;
use crate::units::{Offset, Position};

pub(crate) const SLOT_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot {
    batch: u32,
    /// 0 if the entry cannot be found, because the batch at `batch` is damaged.
    record: u32,
    /// A record's own CRC does not cover its tag, so a read compares it with this.
    pub tag: Tag,
}

impl Slot {
    /// The slots for the records `bytes` of the batch at `position`.
    pub fn for_batch(position: Position, bytes: &[u8]) -> impl Iterator<Item = Self> {
        let mut next = position + BATCH_HEADER_BYTES as u64;
        records(bytes).map(move |record| {
            let slot = Self { batch: position.0 as u32, record: next.0 as u32, tag: record.tag };
            next += record.size_bytes();
            slot
        })
    }

    pub fn hole(position: Position) -> Self {
        Self { batch: position.0 as u32, record: 0, tag: Tag::default() }
    }

    /// The slot for `offset` in the index file of `segment`, if it is sound.
    pub fn read(file: &File, segment: &Segment, offset: Offset) -> Result<Option<Self>> {
        let mut bytes = [0; SLOT_BYTES];
        let Some(position) = (offset - segment.first()).checked_mul(SLOT_BYTES as u64) else {
            return Ok(None);
        };
        let filled = file.read(&mut bytes, Position(position))?;
        Ok(Self::decode(&bytes[..filled], segment.header.seed(), offset))
    }

    /// Fills `extents` from the slots for `first` and the offsets after it, where those are sound.
    pub(super) fn read_extents(
        file: &File,
        segment: &Segment,
        first: Offset,
        extents: &mut [Extent],
    ) -> Result<()> {
        let position = Position((first - segment.first()).saturating_mul(SLOT_BYTES as u64));
        let bytes = file.read_vec(extents.len() * SLOT_BYTES, position)?;
        let seed = segment.header.seed();
        for ((extent, bytes), offset) in
            extents.iter_mut().zip(bytes.chunks(SLOT_BYTES)).zip(first.0..)
        {
            if let Some(slot) = Self::decode(bytes, seed, Offset(offset)) {
                *extent = slot.extent();
            }
        }
        Ok(())
    }

    fn decode(bytes: &[u8], seed: Seed, offset: Offset) -> Option<Self> {
        let mut fields = Fields(bytes);
        let slot = Self { batch: fields.u32()?, record: fields.u32()?, tag: Tag(fields.u32()?) };
        let crc = seed.crc(offset.0, &bytes[..SLOT_BYTES - 4]);
        (fields.u32()? == crc).then_some(slot)
    }

    pub fn batch(&self) -> Position {
        Position(self.batch.into())
    }

    pub fn record_bytes(&self) -> u64 {
        record_bytes(self.tag.payload_bytes())
    }

    pub fn record(&self) -> Option<Position> {
        self.extent().position()
    }

    pub(super) fn extent(&self) -> Extent {
        Extent { record: self.record, tag: self.tag }
    }
}

/// A sealed segment's whole index, in memory.
pub(crate) struct Index {
    pub segment: Segment,
    pub slots: Vec<Slot>,
}

impl Index {
    /// Builds the index from the segment itself. Entries after a damaged batch are still found.
    pub fn rebuild(segment: Segment, scanner: &mut Scanner) -> Result<Self> {
        let mut slots = Vec::new();
        let (mut position, mut next) = (FIRST_BATCH, segment.first());
        while next < segment.end {
            match scanner.batch(position, next)? {
                Ok(header) if header.count > 0 => {
                    slots
                        .extend(Slot::for_batch(position, scanner.record_bytes(position, &header)));
                    (position, next) = (position + header.size_bytes(), header.end().offset);
                }
                _ => {
                    // No batch but a segment's first starts past the limit on entries.
                    let follows = |(_, header): &(_, BatchHeader)| {
                        header.first > next && header.first - segment.first() <= MAX_SEGMENT_ENTRIES
                    };
                    let found = scanner.find_header(position + 1)?.filter(follows);
                    slots.push(Slot::hole(position));
                    let Some((resume, header)) = found else { break };
                    slots.resize((header.first - segment.first()) as usize, Slot::hole(position));
                    (position, next) = (resume, header.first);
                }
            }
        }
        Ok(Self { segment, slots })
    }

    /// Whether `file` finds every entry of `segment` in a log that starts at `start`.
    pub fn is_sound(file: &File, segment: &Segment, start: Offset) -> bool {
        let (seed, mut offset) = (segment.header.seed(), start.clamp(segment.first(), segment.end));
        let slot_of = |offset: Offset| Position((offset - segment.first()) * SLOT_BYTES as u64);
        let read = file.read_pieces(slot_of(offset), slot_of(segment.end), |bytes, _| {
            // After a bad slot the offset falls behind, and never reaches the end.
            for bytes in bytes.chunks(SLOT_BYTES) {
                offset +=
                    Slot::decode(bytes, seed, offset).and_then(|it| it.record()).map_or(0, |_| 1);
            }
            Ok(())
        });
        read.is_ok() && offset == segment.end
    }

    pub fn slot(&self, offset: Offset) -> Slot {
        // Slots are missing only after a hole that runs to the end of the segment.
        let index = ((offset - self.segment.first()) as usize).min(self.slots.len() - 1);
        self.slots[index]
    }

    /// Whether any entry from `start` on cannot be found.
    pub fn has_holes(&self, start: Offset) -> bool {
        let compacted = start.0.saturating_sub(self.segment.first().0) as usize;
        self.slots
            .iter()
            .skip(compacted.min(self.slots.len() - 1))
            .any(|slot| slot.record().is_none())
    }

    pub fn save(&self, dir: &Dir) -> Result<()> {
        const SLOTS_PER_WRITE: usize = 4096;
        let name = INDEX.name(self.segment.first());
        vacate(dir, &name, None)?;
        let file = dir.open(&name, Access::Create)?;
        let seed = self.segment.header.seed();
        let (mut offset, mut position) = (self.segment.first(), Position(0));
        let mut bytes = Vec::new();
        for slots in self.slots.chunks(SLOTS_PER_WRITE) {
            bytes.clear();
            for slot in slots {
                let start = bytes.len();
                bytes.put_u32(slot.batch);
                bytes.put_u32(slot.record);
                bytes.put_u32(slot.tag.0);
                bytes.put_u32(seed.crc(offset.0, &bytes[start..]));
                offset += 1;
            }
            file.write(&bytes, position)?;
            position += bytes.len() as u64;
        }
        Ok(())
    }
}
