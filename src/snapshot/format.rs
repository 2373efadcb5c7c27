//! The layout of a snapshot file.
//!
//! ```text
//! header | block … | trailer
//! block:   length: u32 | CRC of the data | data
//! trailer: 0: u32 | item count: u64 | whole-file checksum
//! ```
//!
//! The blocks' data, joined, is a stream of items, each after its `u32` length. The whole-file
//! checksum covers the boundary, each block's length and CRC, and the count. It leaves out only the
//! log id, so that a follower can adopt its leader's snapshot by rewriting the header.

use crate::codec::{Fields, HEADER_OVERHEAD_BYTES, Put, decode_header, encode_header};
use crate::disk::File;
use crate::error::Result;
use crate::log::format::signature::SNAPSHOT_FORMAT as FORMAT;
use crate::units::{Boundary, Position};

pub(crate) use crate::log::format::names::{SNAPSHOT, SNAPSHOT_INCOMING, SNAPSHOT_TEMP};

pub(super) const FIRST_BLOCK: Position = Position(HEADER_OVERHEAD_BYTES as u64 + 32);
pub(super) const BLOCK_HEADER_BYTES: usize = 8;
pub(super) const BLOCK_DATA_BYTES: usize = 64 << 10;
pub(super) const TRAILER_BYTES: usize = 16;
pub(super) const MAX_ITEM_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SnapshotHeader {
    pub log_id: u64,
    pub at: Boundary,
}

impl SnapshotHeader {
    pub fn read(file: &File) -> Result<Self> {
        let bytes = file.read_vec(FIRST_BLOCK.0 as usize, Position(0))?;
        let parse = |fields: &mut Fields<'_>, _| {
            Some(Self { log_id: fields.u64()?, at: fields.boundary()? })
        };
        decode_header(FORMAT, &bytes, file.path(), parse)
    }

    pub fn write(&self, file: &File) -> Result<()> {
        let mut body = Vec::new();
        body.put_u64(self.log_id);
        body.put_boundary(self.at);
        file.write(&encode_header(FORMAT, &body), Position(0))
    }
}

/// The running count and whole-file checksum, from which the trailer follows.
pub(super) struct Tally {
    hasher: crc32fast::Hasher,
    pub items: u64,
}

impl Tally {
    pub fn new(at: Boundary) -> Self {
        let mut bytes = Vec::new();
        bytes.put_boundary(at);
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&bytes);
        Self { hasher, items: 0 }
    }

    /// Counts a block of `data`, and returns its header.
    pub fn block(&mut self, data: &[u8]) -> [u8; BLOCK_HEADER_BYTES] {
        let mut header = [0; BLOCK_HEADER_BYTES];
        let mut fields = &mut header[..];
        fields.put_u32(data.len() as u32);
        fields.put_u32(crc32fast::hash(data));
        self.hasher.update(&header);
        header
    }

    pub fn trailer(&self) -> [u8; TRAILER_BYTES] {
        let mut hasher = self.hasher.clone();
        hasher.update(&self.items.to_le_bytes());
        let mut trailer = [0; TRAILER_BYTES];
        let mut fields = &mut trailer[..];
        fields.put_u32(0);
        fields.put_u64(self.items);
        fields.put_u32(hasher.finalize());
        trailer
    }
}

/// The whole-file checksum that a snapshot states, unchecked.
pub(crate) fn stated_checksum(file: &File) -> Result<u32> {
    let bytes = file.read_vec(4, Position(file.end()?.0.saturating_sub(4)))?;
    Ok(Fields(&bytes).u32().unwrap_or(0))
}
