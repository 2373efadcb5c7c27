//! An entry, and the record that holds it on disk.
//!
//! ```text
//! kind: top 5 bits, payload length: low 27 bits | CRC-32 of the payload | payload
//! ```

use super::segment::Seed;
use crate::codec::{Fields, Put};
use crate::units::{Boundary, Offset, Term};

pub(crate) const RECORD_HEADER_BYTES: usize = 8;

/// The largest payload that the format allows.
pub(crate) const MAX_ENTRY_BYTES: usize = 100 << 20;

/// The payload of an entry of [`Kind::RAFT`] that names no voters.
pub(crate) const BLANK_PAYLOAD: &[u8] = b"{}";

const LENGTH_BITS: u32 = 27;

/// What sort of entry a record holds. Those not named here are a state machine's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Kind(pub u8);

impl Kind {
    pub const PLAIN: Self = Self(0);
    /// A cluster's own: it names the voters or, with none, is a new leader's first entry.
    pub const RAFT: Self = Self(1);
    /// Keeps the offset of an entry that `repair` gave up.
    pub const LOST: Self = Self(31);
}

/// An entry of the log, borrowed from whatever read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub(crate) offset: Offset,
    pub(crate) term: Term,
    pub(crate) kind: Kind,
    pub(crate) payload: &'a [u8],
}

impl<'a> Entry<'a> {
    /// The entry's number in the log.
    pub fn offset(&self) -> Offset {
        self.offset
    }

    /// The bytes that were appended.
    pub fn payload(&self) -> &'a [u8] {
        self.payload
    }

    /// The boundary above this entry, given the one below it.
    pub(crate) fn boundary_after(&self, below: Boundary) -> Boundary {
        let bytes_before = below.bytes_before + record_bytes(self.payload.len());
        Boundary { offset: self.offset + 1, term: self.term, bytes_before }
    }
}

pub(crate) fn record_bytes(payload_bytes: usize) -> u64 {
    (RECORD_HEADER_BYTES + payload_bytes) as u64
}

/// A record's first word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tag(pub u32);

impl Tag {
    pub fn kind(self) -> Kind {
        Kind((self.0 >> LENGTH_BITS) as u8)
    }

    pub fn payload_bytes(self) -> usize {
        (self.0 & ((1 << LENGTH_BITS) - 1)) as usize
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Record<'a> {
    pub tag: Tag,
    pub crc: u32,
    pub payload: &'a [u8],
}

impl<'a> Record<'a> {
    pub fn new(kind: Kind, payload: &'a [u8]) -> Self {
        assert!(payload.len() <= MAX_ENTRY_BYTES && kind.0 <= Kind::LOST.0);
        let tag = Tag(u32::from(kind.0) << LENGTH_BITS | payload.len() as u32);
        Self { tag, crc: crc32fast::hash(payload), payload }
    }

    /// Takes a record off the front of `fields`, without checking its payload.
    pub fn decode(fields: &mut Fields<'a>) -> Option<Self> {
        let tag = Tag(fields.u32()?);
        let crc = fields.u32()?;
        let payload = fields.take(tag.payload_bytes())?;
        (payload.len() <= MAX_ENTRY_BYTES).then_some(Self { tag, crc, payload })
    }

    pub fn encode(&self, bytes: &mut Vec<u8>) {
        self.encode_header(bytes);
        bytes.put(self.payload);
    }

    pub fn encode_header(&self, bytes: &mut impl Put) {
        bytes.put_u32(self.tag.0);
        bytes.put_u32(self.crc);
    }

    /// For a record that is not from a segment, as on its way between members.
    pub fn is_intact(&self) -> bool {
        crc32fast::hash(self.payload) == self.crc
    }

    /// For a record that was read from the segment with `seed`.
    pub fn is_intact_in(&self, seed: Seed) -> bool {
        crc32fast::hash(self.payload) ^ seed.record_mask() == self.crc
    }

    pub fn size_bytes(&self) -> u64 {
        record_bytes(self.payload.len())
    }
}

/// The records that lie one after another in `bytes`, as far as they fit.
pub(crate) fn records(bytes: &[u8]) -> impl Iterator<Item = Record<'_>> {
    let mut fields = Fields(bytes);
    std::iter::from_fn(move || Record::decode(&mut fields))
}

/// XORs the CRC of each record in `bytes` with `mask`. Doing so again undoes it.
pub(super) fn mask_records(mut bytes: &mut [u8], mask: u32) {
    while let Some(record) = Record::decode(&mut Fields(bytes)) {
        let (crc, size_bytes) = (record.crc ^ mask, record.size_bytes() as usize);
        bytes[4..RECORD_HEADER_BYTES].copy_from_slice(&crc.to_le_bytes());
        bytes = &mut bytes[size_bytes..];
    }
}

/// `payloads` as entries of the plain kind.
pub(crate) fn plain(payloads: &[impl AsRef<[u8]>]) -> impl Iterator<Item = (Kind, &[u8])> + Clone {
    payloads.iter().map(|payload| (Kind::PLAIN, payload.as_ref()))
}
