//! Reads a segment's batches through one buffer: no system call and no allocation for each record.
//!
//! Recovery, reads and the offline tools all decode segments with this.

use std::sync::Arc;

use crate::disk::File;
use crate::error::Result;
use crate::log::format::batch::{BATCH_HEADER_BYTES, BATCH_MAGIC, BatchHeader};
use crate::log::format::segment::{FIRST_BATCH, Seed};
use crate::units::{Boundary, Offset, Position};

/// Reads start small, for a caller who wants one batch, and grow for one who wants them all.
const FIRST_READ_BYTES: usize = 8 << 10;
const LARGEST_READ_BYTES: usize = 256 << 10;

/// Why the bytes at a position are not the batch that should be there.
pub(crate) type Flaw = &'static str;

pub(crate) const BAD_PAYLOAD: Flaw = "the entry fails its checksum";

pub(crate) struct Scanner {
    file: Arc<File>,
    seed: Seed,
    /// Nothing at or past this position is read, which also bounds the buffer.
    limit: Position,
    buffer: Vec<u8>,
    buffer_start: Position,
    filled: usize,
    read_bytes: usize,
}

impl Scanner {
    pub fn new(file: Arc<File>, seed: Seed, limit: Position) -> Self {
        Self {
            file,
            seed,
            limit,
            buffer: Vec::new(),
            buffer_start: Position(0),
            filled: 0,
            read_bytes: FIRST_READ_BYTES,
        }
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn seed(&self) -> Seed {
        self.seed
    }

    /// The batch header at `position`, if a sound one is there.
    pub fn header(&mut self, position: Position) -> Result<Option<BatchHeader>> {
        let seed = self.seed;
        Ok(BatchHeader::decode(self.load(position, BATCH_HEADER_BYTES)?, seed, position))
    }

    /// The batch or marker at `position`, which must start at offset `first`. Its header and frame
    /// are checked; its payloads are the caller's to check, through [`Self::record_bytes`].
    pub fn batch(
        &mut self,
        position: Position,
        first: Offset,
    ) -> Result<Result<BatchHeader, Flaw>> {
        let Some(header) = self.header(position)? else {
            return Ok(Err("the batch's header is missing or fails its checksum"));
        };
        if header.first != first {
            return Ok(Err("the batch starts at the wrong offset"));
        }
        let size_bytes = header.size_bytes() as usize;
        Ok(match self.load(position, size_bytes)?.get(BATCH_HEADER_BYTES..size_bytes) {
            None => Err("the file ends inside a batch"),
            Some(bytes) if header.frames(bytes) => Ok(header),
            Some(_) => Err("the batch's record headers fail their checksum"),
        })
    }

    /// The records of the batch that [`Self::batch`] has just returned.
    pub fn record_bytes(&self, position: Position, header: &BatchHeader) -> &[u8] {
        let start = (position - self.buffer_start) as usize + BATCH_HEADER_BYTES;
        &self.buffer[start..][..header.record_bytes as usize]
    }

    /// Searches for the first sound batch header at or after `position`.
    pub fn find_header(
        &mut self,
        mut position: Position,
    ) -> Result<Option<(Position, BatchHeader)>> {
        let seed = self.seed;
        loop {
            let bytes = self.load(position, BATCH_HEADER_BYTES)?;
            if bytes.len() < BATCH_HEADER_BYTES {
                return Ok(None);
            }
            for index in memchr::memmem::find_iter(bytes, &BATCH_MAGIC) {
                let candidate = position + index as u64;
                if let Some(header) = BatchHeader::decode(&bytes[index..], seed, candidate) {
                    return Ok(Some((candidate, header)));
                }
            }
            // A header may straddle the end of the buffer.
            position += (bytes.len() - BATCH_HEADER_BYTES + 1) as u64;
        }
    }

    /// Where to begin reading the segment that starts at `first`, in a log that starts at `start`.
    ///
    /// A compaction may have punched a hole where the earlier batches were. It always leaves the one
    /// with the entry just below the start. If that cannot be found, reading begins at the top, and
    /// meets the damage.
    pub fn first_needed_batch(
        &mut self,
        first: Boundary,
        start: Offset,
    ) -> Result<(Position, Boundary)> {
        let mut position = FIRST_BATCH;
        while first.offset < start
            && let Some((found, batch)) = self.find_header(position)?
            && batch.first < start
        {
            if batch.end().offset >= start {
                let BatchHeader { first: offset, term, bytes_before, .. } = batch;
                return Ok((found, Boundary { offset, term, bytes_before }));
            }
            position = found + batch.size_bytes();
        }
        Ok((FIRST_BATCH, first))
    }

    /// Drops what is buffered, for a file that another process may be writing.
    pub fn forget(&mut self) {
        self.filled = 0;
    }

    /// All buffered bytes from `position` on: at least `wanted`, unless the file ends first.
    fn load(&mut self, position: Position, wanted: usize) -> Result<&[u8]> {
        let buffer_end = self.buffer_start + self.filled as u64;
        if position < self.buffer_start || position + wanted as u64 > buffer_end {
            // Keep the part that is already here.
            let mut kept = 0;
            if (self.buffer_start..buffer_end).contains(&position) {
                kept = (buffer_end - position) as usize;
                self.buffer.copy_within(self.filled - kept..self.filled, 0);
            }
            let available = self.limit.0.saturating_sub(position.0);
            let size = (wanted.max(self.read_bytes) as u64).min(available) as usize;
            if self.buffer.len() < size {
                self.buffer.resize(size, 0);
            }
            (self.buffer_start, self.filled) = (position, kept);
            self.filled += self.file.read(&mut self.buffer[kept..size], position + kept as u64)?;
            self.read_bytes = (self.read_bytes * 2).min(LARGEST_READ_BYTES);
        }
        Ok(&self.buffer[(position - self.buffer_start) as usize..self.filled])
    }
}
