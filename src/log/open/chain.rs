//! The rules by which segments form a chain, for recovery and the audit alike.
//!
//! The metadata describes the newest segment, and each header names the segment before it, back to
//! the one that holds the start of the log. Recovery refuses the first [`Break`] in that chain. The
//! audit notes it, guesses where the chain goes on, and comes back to these rules.

use super::tail::end_of_nonzero_bytes;
use crate::disk::{Access, Dir};
use crate::error::{Error, Result};
use crate::log::format::batch::{BATCH_HEADER_BYTES, BatchHeader};
use crate::log::format::metadata::Metadata;
use crate::log::format::names::SEGMENT;
use crate::log::format::segment::{FIRST_BATCH, SegmentHeader};
use crate::units::{Offset, Position};

/// What is wrong with a segment that [holds batches](holds_batches) beyond the end of the chain.
pub(crate) const BEYOND_THE_CHAIN: &str = "it holds entries, but is newer than the metadata knows";

/// The way from one segment to the one before it.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    /// The first offset of the segment before.
    pub first: Offset,
    /// Where its batches end. `None` if a compaction rewrote it, so that only its own header knows.
    pub size: Option<Position>,
}

/// Why a file cannot be the segment that the chain needs.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Break {
    #[error("the file is missing")]
    Missing,
    #[error("{0}")]
    BadHeader(String),
    #[error("it belongs to another log")]
    OtherLog,
    #[error("it is not the newest segment that the metadata describes")]
    NotTheNewest,
}

/// The link from `next` to the segment before it, in a log that begins at `start`. `firsts` are the
/// offsets that the files are named for, in order. `None` if the header names nothing below itself.
pub(crate) fn link_before(next: &SegmentHeader, start: Offset, firsts: &[Offset]) -> Option<Link> {
    if next.previous_first >= next.first() {
        return None;
    }
    // A compaction gives the rest of the oldest segment a new name, which no header mentions.
    let holding_start = firsts[..firsts.partition_point(|&first| first <= start)].last();
    Some(match holding_start {
        Some(&first) if first > next.previous_first => Link { first, size: None },
        _ => Link { first: next.previous_first, size: Some(next.previous_size) },
    })
}

/// Passes on the sound header of a file that the chain leads to, if it is the header expected.
pub(crate) fn accept(header: SegmentHeader, metadata: &Metadata) -> Result<SegmentHeader, Break> {
    if header.log_id != metadata.newest.log_id {
        return Err(Break::OtherLog);
    }
    if header.first() == metadata.newest.first() && header != metadata.newest {
        return Err(Break::NotTheNewest);
    }
    Ok(header)
}

/// Whether a truncation was interrupted before it made the newest segment, which recovery then
/// makes. That cannot be so if the log is `confirmed` to have had entries in it.
pub(crate) fn newest_is_promised(metadata: &Metadata, confirmed: Offset) -> bool {
    metadata.newest_pending && confirmed <= metadata.newest.first()
}

/// Whether any batch, whole or not, was written to the segment at `first`.
pub(crate) fn holds_batches(dir: &Dir, first: Offset) -> Result<bool> {
    let file = dir.open(&SEGMENT.name(first), Access::Read)?;
    match SegmentHeader::read(&file, first) {
        // It gets its name with a marker in place, which the first batch overwrites.
        Ok(header) if header.is_reused => {
            let bytes = file.read_vec(BATCH_HEADER_BYTES, FIRST_BATCH)?;
            let found = BatchHeader::decode(&bytes, header.seed(), FIRST_BATCH);
            if found.is_some_and(|marker| marker.count == 0) {
                return Ok(false);
            }
        }
        Ok(_) | Err(Error::Damaged(_) | Error::UnknownVersion { .. }) => {}
        Err(error) => return Err(error),
    }
    Ok(end_of_nonzero_bytes(&file, FIRST_BATCH, file.end()?)? > FIRST_BATCH)
}
