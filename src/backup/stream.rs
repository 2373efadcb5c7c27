//! [Pieces](super::piece) as bytes, cut into parts that each fit a reply.
//!
//! ```text
//! piece: tag: u8 | length: u32 | body
//! ```
//!
//! The tag of an entry is its kind. A part may end anywhere within a piece.

use super::error::CopyError;
use super::export::Export;
use super::piece::{Outline, Piece};
use crate::codec::{Fields, Put};
use crate::error::{Error, Result};
use crate::log::Kind;
use crate::log::format::timeline::Timeline;

const START: u8 = 128;
const SNAPSHOT: u8 = 129;
const ITEM: u8 = 130;
const END: u8 = 131;

/// Some bytes of the stream.
#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub data: Vec<u8>,
    /// Of the data and the part's number, which counts from 0.
    pub checksum: u32,
}

fn checksum(number: u64, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&number.to_le_bytes());
    hasher.update(data);
    hasher.finalize()
}

/// Turns an export into parts. It buffers at most one part and one piece.
pub(super) struct Encoder {
    export: Export,
    part_bytes: usize,
    buffer: Vec<u8>,
    /// How much of the buffer has been given out.
    given_bytes: usize,
    next_part: u64,
}

impl Encoder {
    pub fn new(export: Export, part_bytes: usize) -> Self {
        Self { export, part_bytes, buffer: Vec::new(), given_bytes: 0, next_part: 0 }
    }

    pub fn next_number(&self) -> u64 {
        self.next_part
    }

    pub fn is_done(&self) -> bool {
        self.export.is_done() && self.given_bytes == self.buffer.len()
    }

    pub fn next_part(&mut self) -> Result<Part> {
        if self.buffer.len() - self.given_bytes < self.part_bytes {
            // A new buffer, so that the memory of a large piece is given back.
            self.buffer = self.buffer.split_off(std::mem::take(&mut self.given_bytes));
            while self.buffer.len() < self.part_bytes && !self.export.is_done() {
                self.export.step(|piece| {
                    encode(piece, &mut self.buffer);
                    Ok::<_, Error>(())
                })?;
            }
        }
        let rest = &self.buffer[self.given_bytes..];
        let data = rest[..rest.len().min(self.part_bytes)].to_vec();
        let checksum = checksum(self.next_part, &data);
        self.given_bytes += data.len();
        self.next_part += 1;
        Ok(Part { data, checksum })
    }
}

fn encode(piece: Piece<'_>, bytes: &mut Vec<u8>) {
    let mut put = |tag: u8, body: &[u8]| {
        bytes.push(tag);
        bytes.put_bytes(body);
    };
    match piece {
        Piece::Start(outline) => put(START, &encode_outline(outline)),
        Piece::Entry { kind, payload } => put(kind.0, payload),
        Piece::Snapshot => put(SNAPSHOT, &[]),
        Piece::Item(item) => put(ITEM, item),
        Piece::End => put(END, &[]),
    }
}

fn encode_outline(outline: &Outline) -> Vec<u8> {
    let mut body = Vec::new();
    body.put_u64(outline.start.0);
    body.put_u64(outline.bytes_before);
    body.put_u64(outline.end.0);
    body.put_u64(outline.newest_snapshot.0);
    body.put_u64(outline.size_bytes);
    outline.timeline.put(&mut body);
    body
}

fn decode_outline(body: &[u8]) -> Option<Outline> {
    let mut fields = Fields(body);
    Some(Outline {
        start: fields.offset()?,
        bytes_before: fields.counter()?,
        end: fields.offset()?,
        newest_snapshot: fields.offset()?,
        size_bytes: fields.counter()?,
        timeline: Timeline::parse(&mut fields)?,
    })
}

/// Turns parts back into pieces. Its memory grows only with data that has passed its check,
/// whatever a length field claims.
#[derive(Default)]
pub(crate) struct Decoder {
    /// The beginning of a piece.
    buffer: Vec<u8>,
    next_part: u64,
}

impl Decoder {
    /// The number of the part to ask for.
    pub fn next_number(&self) -> u64 {
        self.next_part
    }

    /// Checks `part`, and gives `take` each piece that it completes.
    pub fn feed(
        &mut self,
        part: &Part,
        mut take: impl FnMut(Piece<'_>) -> Result<(), CopyError>,
    ) -> Result<(), CopyError> {
        if part.data.is_empty() || part.checksum != checksum(self.next_part, &part.data) {
            return Err(CopyError::Garbled("a part is empty, or fails its checksum"));
        }
        self.next_part += 1;
        self.buffer.extend_from_slice(&part.data);

        let mut fields = Fields(&self.buffer);
        let mut left_bytes = self.buffer.len();
        while let (Some(tag), Some(body)) = (fields.u8(), fields.bytes()) {
            left_bytes = fields.0.len();
            match tag {
                START => {
                    let outline = decode_outline(body);
                    take(Piece::Start(&outline.ok_or(CopyError::Garbled("a bad outline"))?))?;
                }
                SNAPSHOT => take(Piece::Snapshot)?,
                ITEM => take(Piece::Item(body))?,
                END => take(Piece::End)?,
                kind if kind <= Kind::LOST.0 => {
                    take(Piece::Entry { kind: Kind(kind), payload: body })?;
                }
                _ => return Err(CopyError::Garbled("it may be of a newer release than this one")),
            }
        }
        self.buffer.drain(..self.buffer.len() - left_bytes);
        Ok(())
    }
}
