//! The first half of recovery: looks at a directory and decides what it holds, changing nothing.
//!
//! It reads the metadata, each segment's header and size, and all of the newest segment.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use super::chain::{self, BEYOND_THE_CHAIN, Break, holds_batches};
use super::listing::Listing;
use super::tail::Tail;
use crate::disk::{Access, Dir, File};
use crate::error::{Error, Result};
use crate::log::format::metadata::{METADATA_NAMES, Metadata};
use crate::log::format::names::{
    INCOMPLETE, INDEX, RECYCLED, REPAIRING, SEGMENT, SEGMENT_TEMP, SPARE,
};
use crate::log::format::segment::{FIRST_BATCH, Segment, SegmentHeader};
use crate::log::format::signature::Signature;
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
    /// The entries from here on may exist only in the page cache.
    pub witnessed: Offset,
    /// The bytes of the newest segment that a crash left half written.
    pub torn: Option<std::ops::Range<Position>>,
    /// Files that an interrupted roll, truncation or compaction left behind.
    pub leftovers: Vec<String>,
    /// Other people's files, with names like the log's.
    pub foreign: Vec<String>,
}

impl Survey {
    /// `None` if the directory holds no log, or one whose creation was interrupted.
    pub fn take(dir: &Dir) -> Result<Option<Self>> {
        let found = Metadata::read_newer(dir);
        let names = dir.list()?;
        expect_complete(dir, &names)?;
        if names.iter().any(|name| name == REPAIRING) {
            let problem = "a repair is under way, or was interrupted";
            return Err(dir.damaged(REPAIRING, Position(0), None, problem));
        }
        let Listing { names, foreign } = Listing::of(dir, names)?;
        let (metadata, metadata_source) = match found {
            Err(Error::Damaged(_)) if is_unborn(dir, &names)? => return Ok(None),
            found => found?,
        };
        let firsts = SEGMENT.among(&names);
        let newest = metadata.newest;

        for &first in firsts.iter().filter(|&&first| first > newest.first()) {
            // A roll records the new segment before it writes to it, so this one must be empty.
            if !metadata.newest_pending && holds_batches(dir, first)? {
                let name = SEGMENT.name(first);
                return Err(dir.damaged(&name, FIRST_BATCH, Some(first), BEYOND_THE_CHAIN));
            }
        }
        let mut segments = sealed_segments(dir, &metadata, &firsts)?;
        let Tail { segment, slots, end, witnessed, torn } = newest_segment(dir, &metadata)?;
        segments.push_back(segment);

        let mut leftovers = Vec::new();
        for name in unneeded(&names, segments[0].first(), newest.first()) {
            let signature = Signature::of(dir, &name)?;
            // The listing has kept only those blank files that a crash explains.
            if signature.is_of_log(newest.log_id) || signature == Signature::Blank {
                leftovers.push(name);
            }
        }
        let catalog = Catalog { start: metadata.start, segments, slots };
        let view = Arc::new(View::new(dir.clone(), catalog));
        Ok(Some(Self { metadata, metadata_source, view, end, witnessed, torn, leftovers, foreign }))
    }
}

/// Refuses a backup or a restore that was interrupted. It must not be reported as damage, since a
/// repair or a healing would then turn it into a shorter log.
pub(crate) fn expect_complete(dir: &Dir, names: &[String]) -> Result<()> {
    if !names.iter().any(|name| name == INCOMPLETE) {
        return Ok(());
    }
    let cause = io::Error::other(
        "it holds only a part of a log, since the `walnode backup` or `walnode restore` that \
         writes it has not finished; if that was interrupted, run it again",
    );
    Err(Error::Io { action: "use", path: dir.path().to_owned(), cause })
}

/// The files among `names` that are of no use to a log with the segments `oldest` to `newest`.
fn unneeded(names: &[String], oldest: Offset, newest: Offset) -> Vec<String> {
    let segments = SEGMENT.among(names).into_iter().filter(|at| !(oldest..=newest).contains(at));
    // Only a sealed segment has an index.
    let indexes = INDEX.among(names).into_iter().filter(|at| !(oldest..newest).contains(at));
    let mut leftovers: Vec<_> = segments.map(|first| SEGMENT.name(first)).collect();
    leftovers.extend(indexes.map(|first| INDEX.name(first)));
    leftovers.extend(SEGMENT_TEMP.among(names).into_iter().map(|at| SEGMENT_TEMP.name(at)));
    let is_spare = |name: &&String| *name == SPARE || RECYCLED.contains(&name.as_str());
    leftovers.extend(names.iter().filter(is_spare).cloned());
    leftovers
}

/// Whether the directory holds only what an interrupted creation leaves. Creation makes the first
/// segment durable, then the metadata, and only then takes entries.
fn is_unborn(dir: &Dir, names: &[String]) -> Result<bool> {
    Ok(match SEGMENT.among(names)[..] {
        [] => !names.iter().any(|name| METADATA_NAMES.contains(&name.as_str())),
        [Offset(0)] => !holds_batches(dir, Offset(0))?,
        _ => false,
    })
}

/// Follows the chain of headers from the newest segment back to the start of the log.
fn sealed_segments(dir: &Dir, metadata: &Metadata, firsts: &[Offset]) -> Result<VecDeque<Segment>> {
    let start = metadata.start.offset;
    let mut segments = VecDeque::new();
    let mut next = metadata.newest;
    while next.first() > start {
        let Some(link) = chain::link_before(&next, start, firsts) else {
            let problem = format!("the log should start at {start}, but nothing comes before it");
            return Err(dir.damaged(&next.name(), Position(0), Some(start), problem));
        };
        let first = link.first;
        let offsets = format!("offsets {} to {}", first.max(start), next.first().0 - 1);
        let (file, header) = open_segment(dir, first, metadata, &offsets)?;
        let size = link.size.unwrap_or(header.rewritten_size);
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
    if chain::newest_is_promised(metadata, metadata.confirmed) {
        return Ok(Tail::empty(metadata.newest));
    }
    let (file, header) = open_segment(dir, first, metadata, &format!("offsets from {first} on"))?;
    Tail::scan(Arc::new(file), header, metadata.start.offset, metadata.confirmed)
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
        let problem = format!("{}, with {offsets}", Break::Missing);
        return Err(dir.damaged(&name, Position(0), affected, problem));
    };
    let accepted = match SegmentHeader::read(&file, first) {
        Ok(header) => chain::accept(header, metadata),
        Err(Error::Damaged(damage)) => Err(Break::BadHeader(damage.problem)),
        Err(error) => return Err(error),
    };
    match accepted {
        Ok(header) => Ok((file, header)),
        Err(cause) => {
            let affected = if cause == Break::NotTheNewest { Some(first) } else { affected };
            Err(file.damaged(Position(0), affected, cause.to_string()))
        }
    }
}
