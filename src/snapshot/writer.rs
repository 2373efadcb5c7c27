//! Writes a snapshot as a stream, through one block of memory.

use super::format::{
    BLOCK_DATA_BYTES, BLOCK_HEADER_BYTES, FIRST_BLOCK, MAX_ITEM_BYTES, SnapshotHeader, Tally,
};
use crate::disk::File;
use crate::error::{Error, Result, within};
use crate::units::{Boundary, Position};

/// A snapshot is synced in steps of this size, so that the log's syncs never queue behind a huge
/// one.
const SYNC_EVERY_BYTES: u64 = 512 << 10;

/// Takes a state machine's items, in [`StateMachine::snapshot`](crate::StateMachine::snapshot).
pub struct SnapshotWriter {
    /// `None` if it only counts.
    file: Option<File>,
    /// Room for a block's header, then its data so far.
    block: Vec<u8>,
    position: Position,
    synced: Position,
    at: Boundary,
    tally: Tally,
    /// Set by a failed `put`, in case the state machine ignores the error.
    incomplete: bool,
}

impl SnapshotWriter {
    pub(crate) fn new(file: File, header: SnapshotHeader) -> Result<Self> {
        header.write(&file)?;
        Ok(Self { file: Some(file), ..Self::counting(header.at) })
    }

    /// A writer that only finds out how large the snapshot would be.
    pub(crate) fn counting(at: Boundary) -> Self {
        Self {
            file: None,
            block: vec![0; BLOCK_HEADER_BYTES],
            position: FIRST_BLOCK,
            synced: Position(0),
            at,
            tally: Tally::new(at),
            incomplete: false,
        }
    }

    /// Where the snapshot stands.
    pub(crate) fn at(&self) -> Boundary {
        self.at
    }

    /// Adds one item. [`SnapshotReader`](crate::SnapshotReader) gives the items back in this order.
    /// Nothing is durable until the whole snapshot is.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] above 1 GiB, and [`Error::Io`]. After either, the snapshot is abandoned.
    pub fn put(&mut self, item: impl AsRef<[u8]>) -> Result<()> {
        let item = item.as_ref();
        let result = within("a snapshot item", item.len() as u64, MAX_ITEM_BYTES)
            .and_then(|()| self.extend(&(item.len() as u32).to_le_bytes()))
            .and_then(|()| self.extend(item));
        self.tally.items += 1;
        self.incomplete |= result.is_err();
        result
    }

    /// Completes the file and makes its bytes durable. Returns its size.
    pub(crate) fn finish(mut self) -> Result<u64> {
        if self.incomplete {
            return Err(Error::state_machine("it went on after an item could not be written"));
        }
        if self.block.len() > BLOCK_HEADER_BYTES {
            self.write_block()?;
        }
        let trailer = self.tally.trailer();
        if let Some(file) = &self.file {
            file.write(&trailer, self.position)?;
            // Under its real name the snapshot must be whole.
            file.sync()?;
        }
        Ok(self.position.0 + trailer.len() as u64)
    }

    fn extend(&mut self, mut bytes: &[u8]) -> Result<()> {
        loop {
            let free_bytes = BLOCK_HEADER_BYTES + BLOCK_DATA_BYTES - self.block.len();
            let (now, later) = bytes.split_at(free_bytes.min(bytes.len()));
            self.block.extend_from_slice(now);
            if later.is_empty() {
                return Ok(());
            }
            self.write_block()?;
            bytes = later;
        }
    }

    fn write_block(&mut self) -> Result<()> {
        let (header, data) = self.block.split_at_mut(BLOCK_HEADER_BYTES);
        header.copy_from_slice(&self.tally.block(data));
        let end = self.position + self.block.len() as u64;
        if let Some(file) = &self.file {
            file.write(&self.block, self.position)?;
            if end - self.synced >= SYNC_EVERY_BYTES {
                // For speed alone, not for safety: it keeps the final sync short.
                file.sync()?;
                self.synced = end;
            }
        }
        self.position = end;
        self.block.truncate(BLOCK_HEADER_BYTES);
        Ok(())
    }
}

impl std::fmt::Debug for SnapshotWriter {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("SnapshotWriter").field(&self.file.as_ref().map(File::path)).finish()
    }
}
