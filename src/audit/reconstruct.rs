//! Works out a lost header or lost metadata from what is left.

use std::collections::BTreeMap;

use super::headers::Headers;
use crate::disk::{Access, Dir};
use crate::error::Result;
use crate::log::format::batch::{BATCH_MAGIC, BatchHeader};
use crate::log::format::metadata::Metadata;
use crate::log::format::names::SEGMENT;
use crate::log::format::segment::{FIRST_BATCH, SegmentHeader};
use crate::snapshot::format::SnapshotHeader;
use crate::units::{Boundary, Offset};

/// How much of a segment is searched for a batch header, and how many are tried.
const SEARCHED_BYTES: usize = 4 << 20;
const TRIED_BATCHES: usize = 8;

/// Bounds the time of a search, and the chance of a checksum that fits by luck.
const TRIED_GENERATIONS: usize = 1 << 20;

/// With the metadata lost, how far past the last known generation the unknown one may be.
const GENERATION_MARGIN: u64 = 1 << 12;

/// A header with which the batches of the segment at `first` pass their checks, if any do.
///
/// Of their seed it is only unknown whether the file was reused, and the generation, which is at most
/// one above the metadata's `sequence`. So each is tried, and a batch header's checksum tells.
pub(crate) fn header(
    dir: &Dir,
    first: Offset,
    log_id: u64,
    sequence: u64,
) -> Result<SegmentHeader> {
    let unknown = SegmentHeader { log_id, start: bare(first), ..SegmentHeader::default() };
    let Some(file) = dir.open_if_present(&SEGMENT.name(first), Access::Read)? else {
        return Ok(unknown);
    };
    let searched_bytes = file.end()?.0.min(SEARCHED_BYTES as u64) as usize;
    let bytes = file.read_vec(searched_bytes, FIRST_BATCH)?;
    for index in memchr::memmem::find_iter(&bytes, &BATCH_MAGIC).take(TRIED_BATCHES) {
        let position = FIRST_BATCH + index as u64;
        for generation in (0..=sequence + 1).rev().take(TRIED_GENERATIONS) {
            for is_reused in [false, true] {
                let header = SegmentHeader { generation, is_reused, ..unknown };
                if BatchHeader::decode(&bytes[index..], header.seed(), position).is_some() {
                    return Ok(header);
                }
            }
        }
    }
    Ok(unknown)
}

/// Metadata for the longest log that the files allow. `None` if none has a sound header.
///
/// The owner and the vote are nowhere else. So the log is the library's, which a lone node may open.
pub(crate) fn metadata(
    dir: &Dir,
    segments: &Headers<SegmentHeader>,
    snapshots: &Headers<SnapshotHeader>,
) -> Result<Option<Metadata>> {
    let Some(log_id) = commonest_log_id(segments, snapshots) else { return Ok(None) };
    // A file with a damaged header is taken to be ours.
    let our_segments = segments.iter().filter_map(|(&first, header)| match header {
        Ok(header) => (header.log_id == log_id).then_some((first, Some(*header))),
        Err(_) => Some((first, None)),
    });
    let our_segments: BTreeMap<_, _> = our_segments.collect();
    let boundary_at = |offset| match our_segments.get(&offset) {
        Some(Some(header)) => header.start,
        _ => bare(offset),
    };
    let oldest_snapshot = snapshots.iter().find_map(|(&offset, header)| match header {
        Ok(header) if header.log_id != log_id => None,
        Ok(header) if header.at.offset == offset => Some(header.at),
        _ => Some(boundary_at(offset)),
    });
    let start = match our_segments.first_key_value() {
        Some((Offset(0), _)) => bare(Offset(0)),
        Some((&first, _)) => oldest_snapshot.unwrap_or(boundary_at(first)),
        None => oldest_snapshot.unwrap_or_default(),
    };

    let generations = our_segments.values().flatten().map(|header| header.generation);
    let sequence = generations.max().unwrap_or(0) + GENERATION_MARGIN;
    let newest = match our_segments.last_key_value() {
        Some((_, Some(header))) => *header,
        Some((&first, None)) => header(dir, first, log_id, sequence)?,
        None => header(dir, start.offset, log_id, sequence)?,
    };
    // Nothing tells a bare log from a store that has lost its base, so the worse is assumed.
    let has_base = start.offset > Offset(0);
    let confirmed = start.offset.max(newest.first());
    Ok(Some(Metadata { sequence, start, has_base, confirmed, newest, ..Metadata::default() }))
}

fn commonest_log_id(
    segments: &Headers<SegmentHeader>,
    snapshots: &Headers<SnapshotHeader>,
) -> Option<u64> {
    let mut counts = BTreeMap::<u64, usize>::new();
    let of_segments = segments.values().flatten().map(|header| header.log_id);
    for log_id in of_segments.chain(snapshots.values().flatten().map(|header| header.log_id)) {
        *counts.entry(log_id).or_default() += 1;
    }
    counts.into_iter().max_by_key(|&(_, count)| count).map(|(log_id, _)| log_id)
}

/// A boundary of which only the offset is known.
fn bare(offset: Offset) -> Boundary {
    Boundary { offset, ..Boundary::default() }
}
