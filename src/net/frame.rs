//! The frames in which members talk: a header of three little-endian `u32`s, and then the payload.
//!
//! The header holds the payload's length, the payload's CRC-32, and the CRC-32 of those eight bytes.
//! The last keeps a damaged length from making the reader wait for bytes that never come.

use std::io;

use bytes::{Buf, BytesMut};
use serde::Serialize;
use tokio_util::codec::Decoder;

pub(crate) const HEADER_BYTES: usize = 12;

/// A frame whose payload is `value`, in postcard's encoding.
pub(crate) fn encode(value: &impl Serialize) -> Result<Vec<u8>, postcard::Error> {
    let mut frame = Vec::with_capacity(128);
    frame.resize(HEADER_BYTES, 0);
    let mut frame = postcard::to_io(value, frame)?;
    seal(&mut frame);
    Ok(frame)
}

/// Fills in the header that `frame` starts with.
pub(crate) fn seal(frame: &mut [u8]) {
    let (header, payload) = frame.split_at_mut(HEADER_BYTES);
    // A payload too long for the field gets `u32::MAX`, which every reader refuses.
    let length = u32::try_from(payload.len()).unwrap_or(u32::MAX);
    header[..4].copy_from_slice(&length.to_le_bytes());
    header[4..8].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
    let header_crc = crc32fast::hash(&header[..8]);
    header[8..].copy_from_slice(&header_crc.to_le_bytes());
}

/// Decodes frames into checked payloads. Unlike `LengthDelimitedCodec`, it allocates nothing for a
/// length that is only claimed.
pub(crate) struct Frames {
    pub most_bytes: usize,
}

impl Decoder for Frames {
    type Item = BytesMut;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<BytesMut>> {
        let Some(mut header) = buffer.get(..HEADER_BYTES) else { return Ok(None) };
        let (length, payload_crc) = (header.get_u32_le() as usize, header.get_u32_le());
        if header.get_u32_le() != crc32fast::hash(&buffer[..8]) {
            return Err(malformed("a frame's header fails its checksum"));
        }
        if length > self.most_bytes {
            return Err(malformed(&format!("a frame is longer than {} bytes", self.most_bytes)));
        }
        if buffer.len() < HEADER_BYTES + length {
            return Ok(None);
        }
        buffer.advance(HEADER_BYTES);
        let payload = buffer.split_to(length);
        if crc32fast::hash(&payload) != payload_crc {
            return Err(malformed("a frame fails its checksum"));
        }
        Ok(Some(payload))
    }
}

pub(super) fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}
