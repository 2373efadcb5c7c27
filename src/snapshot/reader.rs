//! Reads a snapshot as a stream, checking each block before any of it is handed out.

use super::format::{
    BLOCK_DATA_BYTES, BLOCK_HEADER_BYTES, FIRST_BLOCK, MAX_ITEM_BYTES, SnapshotHeader,
    TRAILER_BYTES, Tally,
};
use crate::codec::Fields;
use crate::disk::File;
use crate::error::{Error, Result};
use crate::units::Position;

/// Gives a state machine its items back, in [`StateMachine::restore`](crate::StateMachine::restore).
pub struct SnapshotReader {
    file: File,
    header: SnapshotHeader,
    file_end: Position,
    /// Where the next block lies.
    position: Position,
    /// Checked data. What is past `consumed` is not yet handed out.
    data: Vec<u8>,
    consumed: usize,
    block: Vec<u8>,
    tally: Tally,
    /// The first failure, repeated to a state machine that ignores it.
    flaw: Option<&'static str>,
}

impl SnapshotReader {
    pub(crate) fn new(file: File) -> Result<Self> {
        let header = SnapshotHeader::read(&file)?;
        Self::with_header(file, header)
    }

    /// Reads as if the file began with `header`. The trailer still proves its boundary.
    pub(crate) fn with_header(file: File, header: SnapshotHeader) -> Result<Self> {
        Ok(Self {
            file_end: file.end()?,
            file,
            header,
            position: FIRST_BLOCK,
            data: Vec::new(),
            consumed: 0,
            block: vec![0; BLOCK_HEADER_BYTES + BLOCK_DATA_BYTES],
            tally: Tally::new(header.at),
            flaw: None,
        })
    }

    /// The next item, or `None` once all are read and the whole file has passed its checks.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] or [`Error::Io`].
    pub fn next_item(&mut self) -> Result<Option<&[u8]>> {
        if let Some(flaw) = self.flaw {
            return Err(self.damaged(flaw));
        }
        if !self.fill(4)? {
            return self.check_trailer().map(|()| None);
        }
        let item_bytes = Fields(&self.data[self.consumed..]).u32().map_or(0, u64::from);
        if item_bytes > MAX_ITEM_BYTES || !self.fill(4 + item_bytes as usize)? {
            return Err(self.damaged("an item runs past the last block"));
        }
        let start = self.consumed + 4;
        self.consumed = start + item_bytes as usize;
        self.tally.items += 1;
        Ok(Some(&self.data[start..self.consumed]))
    }

    pub(crate) fn header(&self) -> SnapshotHeader {
        self.header
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.file_end.0
    }

    /// Checks the rest of the file, and returns how many items there were.
    pub(crate) fn check_to_end(&mut self) -> Result<u64> {
        while self.next_item()?.is_some() {}
        Ok(self.tally.items)
    }

    /// Reads blocks until `wanted` bytes are at hand. False if the blocks end first. Memory grows
    /// only with data that has passed its check, whatever a length claims.
    fn fill(&mut self, wanted: usize) -> Result<bool> {
        while self.data.len() - self.consumed < wanted {
            let filled = self.file.read(&mut self.block, self.position)?;
            let mut fields = Fields(&self.block[..filled]);
            let data = match (fields.u32(), fields.u32()) {
                (Some(0), _) => return Ok(false),
                (Some(data_bytes), Some(_)) => fields.take(data_bytes as usize),
                _ => None,
            };
            let Some(data) = data else {
                return Err(self.damaged("a block is cut short, or has an impossible length"));
            };
            if self.tally.block(data) != self.block[..BLOCK_HEADER_BYTES] {
                return Err(self.damaged("a block fails its checksum"));
            }
            self.data.drain(..std::mem::take(&mut self.consumed));
            self.data.extend_from_slice(data);
            self.position += (BLOCK_HEADER_BYTES + data.len()) as u64;
        }
        Ok(true)
    }

    fn check_trailer(&mut self) -> Result<()> {
        // One byte more, to see that nothing follows.
        let trailer = self.file.read_vec(TRAILER_BYTES + 1, self.position)?;
        if self.consumed != self.data.len() || trailer != self.tally.trailer() {
            return Err(self.damaged("the trailer does not match the blocks"));
        }
        Ok(())
    }

    fn damaged(&mut self, flaw: &'static str) -> Error {
        self.flaw = Some(flaw);
        self.file.damaged(self.position, None, flaw)
    }
}

impl std::fmt::Debug for SnapshotReader {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("SnapshotReader").field(&self.file.path()).finish()
    }
}
