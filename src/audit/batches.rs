//! The batches of one segment that have a sound header, in order, whatever lies between them.

use std::sync::Arc;

use crate::disk::File;
use crate::error::Result;
use crate::log::Entry;
use crate::log::format::batch::BatchHeader;
use crate::log::format::record::records;
use crate::log::format::segment::SegmentHeader;
use crate::log::read::scanner::Scanner;
use crate::units::{Offset, Position};

pub(super) struct Batches {
    scanner: Scanner,
    position: Position,
    next: Offset,
    sealed_at: Option<Offset>,
}

impl Batches {
    /// Starts at `position`, and passes over any batch from the offset `sealed_at` on.
    pub fn new(
        file: Arc<File>,
        header: &SegmentHeader,
        sealed_at: Option<Offset>,
        position: Position,
    ) -> Result<Self> {
        let file_end = file.end()?;
        let scanner = Scanner::new(file, header.seed(), file_end);
        Ok(Self { scanner, position, next: header.first(), sealed_at })
    }

    pub fn next(&mut self) -> Result<Option<(Position, BatchHeader)>> {
        while let Some((position, batch)) = self.scanner.find_header(self.position)? {
            // What is out of order is left over from a write that failed, and was made again.
            if batch.first < self.next {
                self.position = position + 1;
                continue;
            }
            (self.position, self.next) = (position + batch.size_bytes(), batch.end().offset);
            let is_in_segment = self.sealed_at.is_none_or(|end| batch.first < end);
            return Ok(is_in_segment.then_some((position, batch)));
        }
        Ok(None)
    }

    /// The entries of `batch` that pass their checks. There are none if its frame is broken.
    pub fn intact_entries(
        &mut self,
        position: Position,
        batch: &BatchHeader,
    ) -> Result<impl Iterator<Item = Entry<'_>> + use<'_>> {
        let bytes = match self.scanner.batch(position, batch.first)? {
            Ok(batch) => self.scanner.record_bytes(position, &batch),
            Err(_) => &[],
        };
        let (term, seed) = (batch.term, self.scanner.seed());
        let intact =
            records(bytes).zip(batch.first.0..).filter(move |(it, _)| it.is_intact_in(seed));
        Ok(intact.map(move |(record, offset)| Entry {
            offset: Offset(offset),
            term,
            kind: record.tag.kind(),
            payload: record.payload,
        }))
    }
}
