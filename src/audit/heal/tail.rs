//! How far a log may have gone, to judge by the last bytes of its newest segment.
//!
//! A torn write looks just like a last batch that was synced, acknowledged and then damaged. So any
//! bytes there count as acknowledged entries. If they do not show how many there were, the log may
//! have had any length.

use crate::codec::Fields;
use crate::disk::File;
use crate::error::Result;
use crate::log::format::batch::{BATCH_HEADER_BYTES, BATCH_MAGIC, BatchHeader, MAX_BATCH_BYTES};
use crate::log::format::record::{RECORD_HEADER_BYTES, records};
use crate::log::format::segment::{FIRST_BATCH, Seed, SegmentHeader};
use crate::log::open::tail::end_of_nonzero_bytes;
use crate::units::{Offset, Position};

/// More bytes than this without a batch header are not worth counting.
const MAX_COUNTED_BYTES: u64 = 64 << 20;

/// An upper bound on the end offset of the segment in `file`, or `None` if its bytes give none.
/// `header` is the segment's header, and `last` its last intact batch header.
pub(super) fn farthest_end(
    file: &File,
    header: &SegmentHeader,
    last: Option<(Position, BatchHeader)>,
) -> Result<Option<Offset>> {
    let (explained_end, next) = match last {
        Some((position, batch)) => (position + batch.size_bytes(), batch.end().offset),
        None => (FIRST_BATCH, header.first()),
    };
    let file_end = file.end()?;
    if file_end < explained_end {
        return Ok(None);
    }
    let written_end = end_of_nonzero_bytes(file, explained_end, file_end)?;
    if written_end == explained_end {
        return Ok(Some(next));
    }
    // A file that stops inside a batch may have been cut, and any number of batches with it.
    let may_be_cut = file_end - written_end < (BATCH_HEADER_BYTES + RECORD_HEADER_BYTES) as u64;
    if may_be_cut || written_end - explained_end > MAX_COUNTED_BYTES {
        return Ok(None);
    }
    let bytes = file.read_vec((written_end - explained_end) as usize, explained_end)?;
    // A marker is a batch header without entries, and the next batch's header overwrites it. If the
    // marker is still there, only that header was lost, and the bytes after it are records.
    let follows_marker = last.is_some_and(|(_, batch)| batch.count == 0);
    let most_in = if follows_marker { most_records_in } else { most_entries_in };
    Ok(Some(next + most_in(&bytes, header.seed())))
}

/// The most entries that `bytes` can hold, which start with a damaged batch header.
fn most_entries_in(bytes: &[u8], seed: Seed) -> u64 {
    // Empty entries at the end are all zeros, so only the header's count can show them.
    let counted = bytes.get(BATCH_HEADER_BYTES..).map_or(0, |rest| most_records_in(rest, seed));
    counted.max(stated_count(bytes).unwrap_or(0))
}

/// The entry count in a damaged header, unless the header's size field contradicts it.
fn stated_count(header: &[u8]) -> Option<u64> {
    let mut fields = Fields(header.get(BATCH_MAGIC.len()..)?);
    let (count, record_bytes) = (u64::from(fields.u32()?), u64::from(fields.u32()?));
    (count * RECORD_HEADER_BYTES as u64..=MAX_BATCH_BYTES).contains(&record_bytes).then_some(count)
}

/// The most records that `bytes` can hold. Intact ones are counted, and the rest is taken to be
/// empty records, which are the smallest.
fn most_records_in(bytes: &[u8], seed: Seed) -> u64 {
    let (mut count, mut rest_bytes) = (0, bytes.len() as u64);
    for record in records(bytes).take_while(|record| record.is_intact_in(seed)) {
        count += 1;
        rest_bytes -= record.size_bytes();
    }
    count + rest_bytes.div_ceil(RECORD_HEADER_BYTES as u64)
}
