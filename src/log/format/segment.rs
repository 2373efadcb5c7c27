//! A segment: a header, then batches.
//!
//! A sealed segment ends where the next one begins, and the next one's header says how long it is.
//! Whatever lies past that, be it preallocated zeros or truncated entries, means nothing. So sealing
//! and truncating never have to change a byte that is already there.

use super::names::SEGMENT;
use crate::codec::{Fields, Format, HEADER_OVERHEAD_BYTES, Put, decode_header, encode_header};
use crate::disk::File;
use crate::error::Result;
use crate::units::{Boundary, Offset, Position};

/// The layout is that of version 1. But a segment may now lie in a reused file, and hold kinds of record
/// that walnode 0.1 would pass over if it rebuilt lost metadata from the segments.
pub(super) const FORMAT: &Format = &Format { magic: *b"walnodeL", version: 2 };

/// Stands for `is_reused` in the place of `rewritten_size`, which is never this small.
const REUSED: u32 = 1;

/// Where a segment's first batch lies.
pub(crate) const FIRST_BATCH: Position = Position(HEADER_OVERHEAD_BYTES as u64 + 56);

/// A segment is sealed at this size whatever the options say, so that positions fit in 32 bits.
pub(crate) const MAX_SEGMENT_BYTES: u64 = 2 << 30;

/// A segment is sealed at this many entries, which bounds the index that is kept in memory.
pub(crate) const MAX_SEGMENT_ENTRIES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SegmentHeader {
    /// Random, and the same in all files of one log.
    pub log_id: u64,
    /// Tells this file from any earlier one of the same name.
    pub generation: u64,
    pub start: Boundary,
    /// The first offset of the segment before this one.
    pub previous_first: Offset,
    /// Where the batches of the segment before this one end.
    pub previous_size: Position,
    /// Where this segment's batches end, if it was written whole by a compaction; else 0. The next
    /// segment's header cannot say, for it still describes the segment that this one replaced.
    pub rewritten_size: Position,
    /// The file was another segment's before, whose stale bytes may follow this one's last marker.
    pub is_reused: bool,
}

impl SegmentHeader {
    /// Reads the header of the segment that is named for `first`.
    pub fn read(file: &File, first: Offset) -> Result<Self> {
        let bytes = file.read_vec(FIRST_BATCH.0 as usize, Position(0))?;
        let header = decode_header(FORMAT, &bytes, file.path(), |fields, _| Self::parse(fields))?;
        if header.first() != first {
            let problem = format!("it starts at offset {}, against its name", header.first());
            return Err(file.damaged(Position(0), Some(first), problem));
        }
        Ok(header)
    }

    pub fn write(&self, file: &File) -> Result<()> {
        let mut body = Vec::new();
        self.put(&mut body);
        file.write(&encode_header(FORMAT, &body), Position(0))
    }

    pub fn parse(fields: &mut Fields<'_>) -> Option<Self> {
        let header = Self {
            log_id: fields.u64()?,
            generation: fields.counter()?,
            start: fields.boundary()?,
            previous_first: fields.offset()?,
            previous_size: Position(fields.u32()?.into()),
            ..Self::default()
        };
        Some(match fields.u32()? {
            REUSED => Self { is_reused: true, ..header },
            size => Self { rewritten_size: Position(size.into()), ..header },
        })
    }

    pub fn put(&self, body: &mut Vec<u8>) {
        body.put_u64(self.log_id);
        body.put_u64(self.generation);
        body.put_boundary(self.start);
        body.put_u64(self.previous_first.0);
        body.put_u32(self.previous_size.0 as u32);
        body.put_u32(if self.is_reused { REUSED } else { self.rewritten_size.0 as u32 });
    }

    /// The header of a segment that starts at `start`, after `size` bytes of this one.
    pub fn successor(&self, start: Boundary, size: Position, generation: u64) -> Self {
        Self {
            log_id: self.log_id,
            generation,
            start,
            previous_first: self.first(),
            previous_size: size,
            rewritten_size: Position(0),
            is_reused: false,
        }
    }

    pub fn first(&self) -> Offset {
        self.start.offset
    }

    pub fn name(&self) -> String {
        SEGMENT.name(self.first())
    }

    pub fn seed(&self) -> Seed {
        let words = [self.log_id, self.generation, self.first().0];
        let crc = crc32fast::hash(words.map(u64::to_le_bytes).as_flattened());
        // The seeds differ so that, if the header is lost, a batch still tells which kind it was.
        if self.is_reused {
            Seed { initial: !crc, record_mask: !crc }
        } else {
            Seed { initial: crc, record_mask: 0 }
        }
    }
}

/// Ties a checksum to one segment file of one log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Seed {
    initial: u32,
    record_mask: u32,
}

impl Seed {
    /// The checksum of `bytes` that belong at `place`.
    pub fn crc(self, place: u64, bytes: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.initial);
        hasher.update(&place.to_le_bytes());
        hasher.update(bytes);
        hasher.finalize()
    }

    /// What each record's CRC is XORed with. A read through the index sees only the record, and in a
    /// reused file a stale one may lie at the same position, with the same length.
    pub fn record_mask(self) -> u32 {
        self.record_mask
    }
}

/// A segment and its extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    pub header: SegmentHeader,
    /// The offset after its last entry.
    pub end: Offset,
    /// Where its batches end.
    pub size: Position,
}

impl Segment {
    pub fn empty(header: SegmentHeader) -> Self {
        Self { header, end: header.first(), size: FIRST_BATCH }
    }

    pub fn first(&self) -> Offset {
        self.header.first()
    }

    pub fn entry_count(&self) -> u64 {
        self.end - self.first()
    }
}
