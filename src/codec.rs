//! Little-endian fields, and the versioned header with which segments, snapshots and metadata begin.
//!
//! ```text
//! magic: 8 bytes | version: u32 | CRC of both | body length: u32 | body | CRC of length and body
//! ```
//!
//! The first 16 bytes keep this layout in every version, so that a newer format is told from damage.

use std::path::Path;

use crate::error::{Damage, Error, Result};
use crate::units::{Boundary, Offset, Term};

/// What a header adds to its body.
pub(crate) const HEADER_OVERHEAD_BYTES: usize = 24;

/// No real offset, term or byte count comes near this, so sums of decoded ones cannot overflow.
pub(crate) const MAX_COUNTER: u64 = 1 << 62;

/// A kind of file. Each has versions of its own, so that an upgrade of one rewrites no other.
pub(crate) struct Format {
    pub magic: [u8; 8],
    /// The version that is written. All from 1 to this one are read.
    pub version: u32,
}

pub(crate) fn encode_header(format: &Format, body: &[u8]) -> Vec<u8> {
    let mut bytes = format.magic.to_vec();
    bytes.put_u32(format.version);
    bytes.put_u32(crc32fast::hash(&bytes));
    let checked_from = bytes.len();
    bytes.put_bytes(body);
    bytes.put_u32(crc32fast::hash(&bytes[checked_from..]));
    bytes
}

/// Checks the header at the start of `bytes`, which came from `path`, and parses its body, which
/// `parse` is given with the version.
pub(crate) fn decode_header<T>(
    format: &Format,
    bytes: &[u8],
    path: &Path,
    parse: impl FnOnce(&mut Fields<'_>, u32) -> Option<T>,
) -> Result<T> {
    let damaged = |problem: &str| {
        let problem = format!("its header {problem}");
        Error::Damaged(Box::new(Damage { path: path.to_owned(), byte: 0, offset: None, problem }))
    };
    let mut fields = Fields(bytes);
    let (Some(found), Some(version), Some(crc)) = (fields.take(8), fields.u32(), fields.u32())
    else {
        return Err(damaged("is cut short"));
    };
    if found != format.magic || crc != crc32fast::hash(&bytes[..12]) {
        return Err(damaged("is not one of walnode's"));
    }
    if !(1..=format.version).contains(&version) {
        return Err(Error::UnknownVersion { path: path.to_owned(), version });
    }
    let checked = fields.0;
    match (fields.bytes(), fields.u32()) {
        (Some(body), Some(crc)) if crc == crc32fast::hash(&checked[..4 + body.len()]) => {
            parse(&mut Fields(body), version).ok_or_else(|| damaged("holds impossible values"))
        }
        _ => Err(damaged("fails its checksum")),
    }
}

/// Reads fields off the front of a slice. Each gives `None` if the bytes run out or make no sense.
pub(crate) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, size_bytes: usize) -> Option<&'a [u8]> {
        self.0.split_off(..size_bytes)
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub fn flag(&mut self) -> Option<bool> {
        self.u8().filter(|&byte| byte <= 1).map(|byte| byte == 1)
    }

    pub fn u32(&mut self) -> Option<u32> {
        Some(u32::from_le_bytes(*self.take(4)?.first_chunk()?))
    }

    pub fn u64(&mut self) -> Option<u64> {
        Some(u64::from_le_bytes(*self.take(8)?.first_chunk()?))
    }

    /// A `u64` that is safe to do arithmetic on.
    pub fn counter(&mut self) -> Option<u64> {
        self.u64().filter(|&value| value <= MAX_COUNTER)
    }

    pub fn offset(&mut self) -> Option<Offset> {
        self.counter().map(Offset)
    }

    pub fn boundary(&mut self) -> Option<Boundary> {
        Some(Boundary {
            offset: self.offset()?,
            term: Term(self.counter()?),
            bytes_before: self.counter()?,
        })
    }

    /// Bytes after their `u32` length.
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let size_bytes = self.u32()?;
        self.take(size_bytes as usize)
    }

    pub fn text(&mut self) -> Option<&'a str> {
        std::str::from_utf8(self.bytes()?).ok()
    }
}

/// Writes what [`Fields`] reads.
pub(crate) trait Put {
    fn put(&mut self, bytes: &[u8]);

    fn put_flag(&mut self, flag: bool) {
        self.put(&[flag.into()]);
    }

    fn put_u32(&mut self, value: u32) {
        self.put(&value.to_le_bytes());
    }

    fn put_u64(&mut self, value: u64) {
        self.put(&value.to_le_bytes());
    }

    fn put_boundary(&mut self, boundary: Boundary) {
        self.put_u64(boundary.offset.0);
        self.put_u64(boundary.term.0);
        self.put_u64(boundary.bytes_before);
    }

    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_u32(u32::try_from(bytes.len()).expect("callers bound their fields"));
        self.put(bytes);
    }
}

impl Put for Vec<u8> {
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// Fills a fixed buffer from its front.
impl Put for &mut [u8] {
    fn put(&mut self, bytes: &[u8]) {
        self.split_off_mut(..bytes.len())
            .expect("the buffer fits the layout")
            .copy_from_slice(bytes);
    }
}
