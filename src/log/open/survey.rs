//! The first half of recovery: looks at a directory and decides what it holds, changing nothing.
//!
//! It reads the metadata, each segment's header and size, and all of the newest segment.

use std::collections::VecDeque;
use std::sync::Arc;

use super::tail::{Tail, end_of_nonzero_bytes};
use crate::disk::{Access, Dir, File};
use crate::error::{Error, Result};
use crate::log::format::metadata::{METADATA_NAMES, Metadata};
use crate::log::format::names::{Family, INDEX, REPAIRING, SEGMENT, SEGMENT_DRAFT, SPARE};
use crate::log::format::segment::{FIRST_BATCH, Segment, SegmentHeader};
use crate::log::read::view::{Catalog, View};
use crate::units::{Boundary, Offset, Position};

/// A log as it was found, and what recovery has to do about it.
pub(crate) struct Survey {
    pub metadata: Metadata,
    /// The copy that the metadata came from.
    pub metadata_source: usize,
    /// Reads the log as recovery will leave it.
    pub view: Arc<View>,
    pub end: Boundary,
    /// From here on, the newest segment may exist only in the page cache.
    pub unconfirmed: Position,
    /// The bytes of the newest segment that a crash left half written.
    pub torn: Option<std::ops::Range<Position>>,
    /// Files that an interrupted roll, truncation or compaction left behind.
    pub leftovers: Vec<String>,
}

impl Survey {
    /// `None` if the directory holds no log, or one whose creation was interrupted.
    pub fn take(dir: &Dir) -> Result<Option<Self>> {
        let found = Metadata::read_newer(dir);
        let names = dir.list()?;
        if names.iter().any(|name| name == REPAIRING) {
            return Err(dir.damaged(REPAIRING, Position(0), None, "a repair was interrupted"));
        }
        let (metadata, metadata_source) = match found {
            Err(Error::Damaged(_)) if is_unborn(dir, &names)? => return Ok(None),
            found => found?,
        };
        let firsts = SEGMENT.among(&names);
        let newest = metadata.newest;

        for &first in firsts.iter().filter(|&&first| first > newest.first()) {
            // A roll records the new segment before it writes to it, so this one must be empty.
            if !metadata.newest_pending && holds_batches(dir, first)? {
                let problem = "it holds entries, but is newer than the metadata knows";
                return Err(dir.damaged(&SEGMENT.name(first), FIRST_BATCH, Some(first), problem));
            }
        }
        let mut segments = sealed_segments(dir, &metadata, &firsts)?;
        let Tail { segment, slots, end, unconfirmed, torn } = newest_segment(dir, &metadata)?;
        segments.push_back(segment);

        let oldest = segments[0].first();
        let kept = |first: &Offset| (oldest..newest.first()).contains(first);
        let stale = |family: Family| {
            let offsets = family.among(&names).into_iter();
            offsets.filter(|first| !kept(first)).map(move |first| family.name(first))
        };
        let leftovers = stale(SEGMENT)
            .filter(|name| *name != newest.name())
            .chain(stale(INDEX))
            .chain(SEGMENT_DRAFT.among(&names).into_iter().map(|first| SEGMENT_DRAFT.name(first)))
            .chain(names.iter().filter(|name| *name == SPARE).cloned())
            .collect();

        let catalog = Catalog { start: metadata.start, segments, slots, truncations: 0 };
        let view = Arc::new(View::new(dir.clone(), catalog, false));
        Ok(Some(Self { metadata, metadata_source, view, end, unconfirmed, torn, leftovers }))
    }
}

/// Creation makes the first segment durable, then the metadata, and only then takes entries.
fn is_unborn(dir: &Dir, names: &[String]) -> Result<bool> {
    Ok(match SEGMENT.among(names)[..] {
        [] => !names.iter().any(|name| METADATA_NAMES.contains(&name.as_str())),
        [Offset(0)] => !holds_batches(dir, Offset(0))?,
        _ => false,
    })
}

fn holds_batches(dir: &Dir, first: Offset) -> Result<bool> {
    let file = dir.open(&SEGMENT.name(first), Access::Read)?;
    Ok(end_of_nonzero_bytes(&file, FIRST_BATCH, file.end()?)? > FIRST_BATCH)
}

/// Follows the chain of headers from the newest segment back to the start of the log.
fn sealed_segments(dir: &Dir, metadata: &Metadata, firsts: &[Offset]) -> Result<VecDeque<Segment>> {
    let start = metadata.start.offset;
    let mut segments = VecDeque::new();
    let holding_start = firsts.iter().copied().rfind(|&first| first <= start);
    let mut next = metadata.newest;
    while next.first() > start {
        // The segment that the header names, unless a compaction rewrote its remainder.
        let rewritten = holding_start.filter(|&first| first > next.previous_first);
        let first = rewritten.unwrap_or(next.previous_first);
        if first >= next.first() {
            let problem = format!("the log should start at {start}, but nothing comes before it");
            return Err(dir.damaged(&next.name(), Position(0), Some(start), problem));
        }
        let offsets = format!("offsets {} to {}", first.max(start), next.first().0 - 1);
        let (file, header) = open_segment(dir, first, metadata, &offsets)?;
        let size = if rewritten.is_some() { header.rewritten_size } else { next.previous_size };
        let file_end = file.end()?;
        if file_end < size || size <= FIRST_BATCH {
            let problem = format!("it was sealed at {size} bytes, with {offsets}");
            return Err(file.damaged(file_end, Some(first.max(start)), problem));
        }
        segments.push_front(Segment { header, end: next.first(), size });
        next = header;
    }
    Ok(segments)
}

fn newest_segment(dir: &Dir, metadata: &Metadata) -> Result<Tail> {
    let first = metadata.newest.first();
    if metadata.newest_pending && metadata.confirmed <= first {
        return Ok(Tail::empty(metadata.newest));
    }
    let (file, header) = open_segment(dir, first, metadata, &format!("offsets from {first} on"))?;
    if header != metadata.newest {
        let problem = "it is not the newest segment that the metadata describes";
        return Err(file.damaged(Position(0), Some(first), problem));
    }
    Tail::scan(Arc::new(file), header, metadata.confirmed)
}

/// Opens a segment that the log needs. `offsets` says what it should hold.
fn open_segment(
    dir: &Dir,
    first: Offset,
    metadata: &Metadata,
    offsets: &str,
) -> Result<(File, SegmentHeader)> {
    let name = SEGMENT.name(first);
    let affected = Some(first.max(metadata.start.offset));
    let Some(file) = dir.open_if_present(&name, Access::Read)? else {
        let problem = format!("the file is missing, with {offsets}");
        return Err(dir.damaged(&name, Position(0), affected, problem));
    };
    match SegmentHeader::read(&file, first) {
        Ok(header) if header.log_id == metadata.newest.log_id => Ok((file, header)),
        Ok(_) => Err(file.damaged(Position(0), affected, "it belongs to another log")),
        Err(Error::Damaged(damage)) => Err(file.damaged(Position(0), affected, damage.problem)),
        Err(error) => Err(error),
    }
}
