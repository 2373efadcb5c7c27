//! Finds where the newest segment ends, and tells a torn write from damage.
//!
//! The sectors of an unsynced write land in any order, so good bytes after bad ones prove nothing.
//! The proof that bad bytes had been synced is a witness: a later batch or marker that says so, or
//! the metadata.
//!
//! What shows that a write was begun is a byte that is not zero. A reused file is full of those, so
//! there each write ends with a marker, and only that marker's absence or a later header shows it.

use std::ops::Range;
use std::sync::Arc;

use crate::disk::File;
use crate::error::Result;
use crate::log::format::batch::{BATCH_HEADER_BYTES, BatchHeader};
use crate::log::format::record::records;
use crate::log::format::segment::{FIRST_BATCH, MAX_SEGMENT_ENTRIES, Segment, SegmentHeader};
use crate::log::read::index::Slot;
use crate::log::read::scanner::{BAD_PAYLOAD, Flaw, Scanner};
use crate::units::{Boundary, Offset, Position};

/// The sound part of the newest segment, and what follows it.
pub(crate) struct Tail {
    pub segment: Segment,
    pub slots: Vec<Slot>,
    pub end: Boundary,
    /// A witness says that the entries below this offset were synced.
    pub witnessed: Offset,
    /// The bytes of a write that a crash interrupted.
    pub torn: Option<Range<Position>>,
}

/// Where the sound batches stop, and why.
#[derive(Clone, Copy, PartialEq)]
enum Stop {
    Marker(BatchHeader),
    Flaw { position: Position, offset: Offset, flaw: Flaw },
}

#[derive(Debug, PartialEq)]
enum Verdict {
    Clean,
    Torn,
    Damaged,
}

/// `witnessed` is the highest offset that any witness says was synced.
fn verdict(end: Offset, witnessed: Offset, bytes_follow: bool) -> Verdict {
    match (witnessed > end, bytes_follow) {
        // Entries that were durable are gone. They may have been acknowledged.
        (true, _) => Verdict::Damaged,
        // Nothing says that these bytes were ever synced, so a crash explains them.
        (false, true) => Verdict::Torn,
        (false, false) => Verdict::Clean,
    }
}

impl Tail {
    pub fn empty(header: SegmentHeader) -> Self {
        let segment = Segment::empty(header);
        Self {
            segment,
            slots: Vec::new(),
            end: header.start,
            witnessed: header.first(),
            torn: None,
        }
    }

    /// Reads the whole segment. The metadata says that the log starts at `start`, and reaches `confirmed`.
    pub fn scan(
        file: Arc<File>,
        header: SegmentHeader,
        start: Offset,
        confirmed: Offset,
    ) -> Result<Self> {
        let file_end = file.end()?.min(Position(u32::MAX.into()));
        let mut scanner = Scanner::new(file.clone(), header.seed(), file_end);
        let mut tail = Self::empty(header);
        let (position, end) = scanner.first_needed_batch(header.start, start)?;
        // Give a slot to each compacted entry that the scan skips. Only a segment's first batch can
        // take it past the limit on entries, and no batch follows such a one.
        if end.offset > header.first() && end.offset - header.first() <= MAX_SEGMENT_ENTRIES {
            tail.slots.resize((end.offset - header.first()) as usize, Slot::hole(FIRST_BATCH));
            (tail.end, tail.segment.end, tail.segment.size) = (end, end.offset, position);
        }
        let mut witnessed = confirmed;
        let stop = loop {
            let position = tail.segment.size;
            match check(&mut scanner, position, tail.end.offset)? {
                Ok(batch) => {
                    tail.slots
                        .extend(Slot::for_batch(position, scanner.record_bytes(position, &batch)));
                    tail.end = batch.end();
                    tail.segment.end = tail.end.offset;
                    tail.segment.size += batch.size_bytes();
                    witnessed = witnessed.max(batch.synced);
                }
                Err(stop) => break stop,
            }
        };

        let size = tail.segment.size;
        let (mut position, mut headers_end) = (size, size + BATCH_HEADER_BYTES as u64);
        while let Some((found, witness)) = scanner.find_header(position)? {
            witnessed = witnessed.max(witness.synced);
            headers_end = headers_end.max(found + witness.size_bytes());
            position = found + 1;
        }
        let (rest, (position, offset, flaw)) = match stop {
            Stop::Marker(marker) => {
                (size + marker.size_bytes(), (size, marker.first, "a batch is missing"))
            }
            Stop::Flaw { position, offset, flaw } => (size, (position, offset, flaw)),
        };
        let written_end = match stop {
            _ if !header.is_reused => end_of_nonzero_bytes(&file, rest, file_end)?,
            // Recovery and a close cut the stale bytes off, and the marker with them.
            Stop::Flaw { .. } if end_of_nonzero_bytes(&file, rest, file_end)? == rest => rest,
            // Beyond what this segment's own headers account for, the bytes may be stale.
            _ => headers_end.min(file_end),
        };
        match verdict(tail.end.offset, witnessed, written_end > rest) {
            Verdict::Clean => {}
            Verdict::Torn => tail.torn = Some(size..written_end),
            Verdict::Damaged => {
                // An offline tool may be reading beside a running node, which has since written
                // both the missing batch and its witness. Then the log ends here, as of the scan.
                scanner.forget();
                if confirmed > tail.end.offset
                    || check(&mut scanner, size, tail.end.offset)?.is_err()
                {
                    let problem =
                        format!("{flaw}, though offsets below {witnessed} had been synced");
                    return Err(file.damaged(position, Some(offset), problem));
                }
            }
        }
        tail.witnessed = witnessed;
        Ok(tail)
    }
}

/// Checks the batch at `position` down to its payloads.
fn check(
    scanner: &mut Scanner,
    position: Position,
    first: Offset,
) -> Result<Result<BatchHeader, Stop>> {
    let batch = match scanner.batch(position, first)? {
        Ok(marker) if marker.count == 0 => return Ok(Err(Stop::Marker(marker))),
        Ok(batch) => batch,
        Err(flaw) => return Ok(Err(Stop::Flaw { position, offset: first, flaw })),
    };
    let (mut at, mut offset) = (position + BATCH_HEADER_BYTES as u64, first);
    for record in records(scanner.record_bytes(position, &batch)) {
        if !record.is_intact_in(scanner.seed()) {
            return Ok(Err(Stop::Flaw { position: at, offset, flaw: BAD_PAYLOAD }));
        }
        (at, offset) = (at + record.size_bytes(), offset + 1);
    }
    Ok(Ok(batch))
}

/// The position after the last byte from `start` to `end` that is not zero; `start` if all are.
pub(crate) fn end_of_nonzero_bytes(
    file: &File,
    start: Position,
    end: Position,
) -> Result<Position> {
    let mut found = start;
    file.read_pieces(start, end, |bytes, position| {
        // The fold has no early exit, so it is vectorised; most pieces are preallocated zeros.
        if bytes.iter().fold(0, |all, byte| all | byte) != 0 {
            found = position
                + bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last as u64 + 1);
        }
        Ok(())
    })?;
    Ok(found)
}
