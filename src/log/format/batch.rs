//! A batch: records that are written together, and survive a crash together or not at all.
//!
//! Three checksums chain from the segment to each payload. The header's covers the header, its
//! position and the segment's [`Seed`], so bytes from another place, file or log never pass. The
//! frame's covers each record's length, kind and CRC. Each record's covers its payload.

use super::record::{RECORD_HEADER_BYTES, Record, mask_records, records};
use super::segment::Seed;
use crate::codec::{Fields, Put};
use crate::disk::File;
use crate::error::Result;
use crate::units::{Boundary, Offset, Position, Term};

pub(crate) const BATCH_HEADER_BYTES: usize = 52;

/// Lets a search for the next batch skip bad bytes quickly. It is not UTF-8, so text never holds it.
pub(crate) const BATCH_MAGIC: [u8; 4] = *b"\xFFwb\xFE";

/// The most record bytes in one batch.
pub(crate) const MAX_BATCH_BYTES: u64 = 1 << 30;

/// Separate appends share a batch up to this size. A scan reads whole batches, so they stay small.
pub(crate) const SHARED_BATCH_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BatchHeader {
    /// The number of records. With none, this is a marker: it only says how far the log is
    /// `synced`, and the next batch overwrites it.
    pub count: u32,
    pub record_bytes: u32,
    pub frame_crc: u32,
    pub first: Offset,
    pub term: Term,
    /// The entries below this offset were durable before this batch was written.
    pub synced: Offset,
    /// The size of all records below `first`, since offset 0.
    pub bytes_before: u64,
}

impl BatchHeader {
    /// The marker after the entries below `end`, of which those below `synced` are durable.
    pub fn marker(end: Offset, synced: Offset) -> Self {
        Self { first: end, synced, ..Self::default() }
    }

    pub fn decode(bytes: &[u8], seed: Seed, position: Position) -> Option<Self> {
        let mut fields = Fields(bytes);
        if fields.take(BATCH_MAGIC.len())? != BATCH_MAGIC {
            return None;
        }
        let header = Self {
            count: fields.u32()?,
            record_bytes: fields.u32()?,
            frame_crc: fields.u32()?,
            first: fields.offset()?,
            term: Term(fields.counter()?),
            synced: fields.offset()?,
            bytes_before: fields.counter()?,
        };
        let intact = fields.u32()? == seed.crc(position.0, &bytes[..BATCH_HEADER_BYTES - 4]);
        (intact && u64::from(header.record_bytes) <= MAX_BATCH_BYTES).then_some(header)
    }

    pub fn encode(&self, seed: Seed, position: Position) -> [u8; BATCH_HEADER_BYTES] {
        let mut bytes = [0; BATCH_HEADER_BYTES];
        let (checked, mut crc) = bytes.split_at_mut(BATCH_HEADER_BYTES - 4);
        let mut fields = &mut *checked;
        fields.put(&BATCH_MAGIC);
        fields.put_u32(self.count);
        fields.put_u32(self.record_bytes);
        fields.put_u32(self.frame_crc);
        fields.put_u64(self.first.0);
        fields.put_u64(self.term.0);
        fields.put_u64(self.synced.0);
        fields.put_u64(self.bytes_before);
        crc.put_u32(seed.crc(position.0, checked));
        bytes
    }

    /// Whether `bytes` are cut into exactly the records that were written. Payloads are not checked.
    pub fn frames(&self, bytes: &[u8]) -> bool {
        Frame::of(bytes)
            == Frame { count: self.count, size_bytes: bytes.len() as u64, crc: self.frame_crc }
    }

    /// The size of the header and the records.
    pub fn size_bytes(&self) -> u64 {
        BATCH_HEADER_BYTES as u64 + u64::from(self.record_bytes)
    }

    /// The boundary above the last record.
    pub fn end(&self) -> Boundary {
        Boundary {
            offset: self.first + self.count.into(),
            term: self.term,
            bytes_before: self.bytes_before + u64::from(self.record_bytes),
        }
    }
}

#[derive(PartialEq)]
struct Frame {
    count: u32,
    size_bytes: u64,
    crc: u32,
}

impl Frame {
    fn of(bytes: &[u8]) -> Self {
        // CRC is several times faster on a long run than on eight bytes at a time.
        let mut gathered = [0; 32 * RECORD_HEADER_BYTES];
        let mut hasher = crc32fast::Hasher::new();
        let (mut count, mut size_bytes, mut filled) = (0, 0, 0);
        for record in records(bytes) {
            if filled == gathered.len() {
                hasher.update(&gathered);
                filled = 0;
            }
            record.encode_header(&mut &mut gathered[filled..]);
            filled += RECORD_HEADER_BYTES;
            count += 1;
            size_bytes += record.size_bytes();
        }
        hasher.update(&gathered[..filled]);
        Self { count, size_bytes, crc: hasher.finalize() }
    }
}

/// A batch in memory, on its way to a segment.
pub(crate) struct Batch {
    header: BatchHeader,
    /// Room for the header, then the records.
    bytes: Vec<u8>,
}

impl Batch {
    /// An empty batch for entries of `term` from `start` on. `buffer` is reused for its capacity.
    pub fn new(start: Boundary, term: Term, mut buffer: Vec<u8>) -> Self {
        buffer.clear();
        buffer.resize(BATCH_HEADER_BYTES, 0);
        let header = BatchHeader {
            first: start.offset,
            term,
            bytes_before: start.bytes_before,
            ..BatchHeader::default()
        };
        Self { header, bytes: buffer }
    }

    pub fn header(&self) -> &BatchHeader {
        &self.header
    }

    /// Whether `record_bytes` more, of entries of `term`, should join this batch.
    pub fn takes(&self, term: Term, record_bytes: u64) -> bool {
        self.header.term == term && self.header.size_bytes() + record_bytes <= SHARED_BATCH_BYTES
    }

    pub fn push(&mut self, record: Record<'_>) {
        record.encode(&mut self.bytes);
        self.header.count += 1;
        self.header.record_bytes += record.size_bytes() as u32;
    }

    pub fn record_bytes(&self) -> &[u8] {
        &self.bytes[BATCH_HEADER_BYTES..]
    }

    /// The bytes to write at `position` of the segment with `seed`.
    pub fn encode(&mut self, seed: Seed, position: Position, synced: Offset) -> &[u8] {
        self.header.synced = synced;
        self.header.frame_crc = Frame::of(self.record_bytes()).crc;
        self.bytes[..BATCH_HEADER_BYTES].copy_from_slice(&self.header.encode(seed, position));
        &self.bytes
    }

    /// Writes the batch to a reused segment: with its records masked, and then a marker and
    /// `padding_bytes` of zeros, all in one write. It leaves the batch as it was, for another try.
    pub fn write_over_stale_bytes(
        &mut self,
        file: &File,
        seed: Seed,
        position: Position,
        synced: Offset,
        padding_bytes: u64,
    ) -> Result<()> {
        mask_records(&mut self.bytes[BATCH_HEADER_BYTES..], seed.record_mask());
        let size_bytes = self.encode(seed, position, synced).len();
        let marker = BatchHeader::marker(self.header.end().offset, synced);
        self.bytes.put(&marker.encode(seed, position + size_bytes as u64));
        self.bytes.resize(self.bytes.len() + padding_bytes as usize, 0);
        let written = file.write(&self.bytes, position);
        self.bytes.truncate(size_bytes);
        mask_records(&mut self.bytes[BATCH_HEADER_BYTES..], seed.record_mask());
        written
    }

    pub fn into_buffer(self) -> Vec<u8> {
        self.bytes
    }
}
