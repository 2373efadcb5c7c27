//! Sorts the names in a directory into the log's and other people's, for recovery and the tools alike.
//!
//! A file with walnode's [signature](Signature) counts as the log's. One without it counts only where
//! the log expects a file: in the chain of segments or among the snapshots, where it is damage, or
//! blank and under a name that interrupted work could have used.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::tail::Tail;
use crate::disk::{Access, Dir};
use crate::error::{Error, Result};
use crate::log::format::metadata::Metadata;
use crate::log::format::names::{
    Family, INDEX, SEGMENT, SNAPSHOT, SNAPSHOT_INCOMING, SNAPSHOT_TEMP,
};
use crate::log::format::segment::{MAX_SEGMENT_ENTRIES, SegmentHeader};
use crate::log::format::signature::{Role, Signature};
use crate::units::Offset;

/// What is said of each foreign file.
pub(crate) const FOREIGN: &str =
    "it is named like one of walnode's files, but is not recognised as one; it is left alone";

pub(crate) struct Listing {
    /// All names but the foreign ones.
    pub names: Vec<String>,
    /// The files that only have a name like one of the log's, in order.
    pub foreign: Vec<String>,
}

impl Listing {
    pub fn take(dir: &Dir) -> Result<Self> {
        Self::of(dir, dir.list()?)
    }

    pub fn of(dir: &Dir, mut names: Vec<String>) -> Result<Self> {
        let (mut foreign, mut unsigned, mut signed) = (Vec::new(), Vec::new(), Vec::new());
        for name in &names {
            let Some(role) = Role::of(name).filter(|&role| role != Role::Metadata) else {
                continue;
            };
            let signature = match (Signature::of(dir, name), role) {
                // An index is only a cache, so one that cannot be read must not keep the log closed.
                (Err(_), Role::Numbered(INDEX, _)) => continue,
                (signature, _) => signature?,
            };
            match (signature, role) {
                (Signature::Walnode { .. }, _) => signed.push(name.clone()),
                (Signature::Foreign, Role::Spare) => foreign.push(name.clone()),
                (found @ (Signature::Blank | Signature::Foreign), Role::Numbered(family, at)) => {
                    unsigned.push(Unsigned { family, at, is_blank: found == Signature::Blank });
                }
                _ => {}
            }
        }
        if !unsigned.is_empty() {
            let outline = Outline::read(dir, &signed)?;
            // Indexes come last, since each is judged by its segment.
            unsigned.sort_by_key(|file| file.family == INDEX);
            for file in unsigned {
                let segment = SEGMENT.name(file.at);
                let is_expected = match file.family {
                    INDEX => names.contains(&segment) && !foreign.contains(&segment),
                    _ => outline.expects(file)?,
                };
                foreign.extend((!is_expected).then(|| file.family.name(file.at)));
            }
        }
        foreign.sort_unstable();
        names.retain(|name| foreign.binary_search(name).is_err());
        Ok(Self { names, foreign })
    }
}

/// A file that has a name like ours, and no signature.
#[derive(Clone, Copy)]
struct Unsigned {
    family: Family,
    at: Offset,
    is_blank: bool,
}

/// What the other files say of where the log has files.
struct Outline<'a> {
    dir: &'a Dir,
    /// The names of the files that have a signature.
    signed: &'a [String],
    /// The segments among them.
    segments: BTreeSet<Offset>,
    /// The highest offset that a segment or a snapshot with a signature is named for.
    highest: Option<Offset>,
    /// The metadata and the end of the log. `None` if both copies are missing or damaged.
    log: Option<(Metadata, Offset)>,
}

impl<'a> Outline<'a> {
    fn read(dir: &'a Dir, signed: &'a [String]) -> Result<Self> {
        let segments: BTreeSet<_> = SEGMENT.among(signed).into_iter().collect();
        let highest = segments.last().copied().max(SNAPSHOT.among(signed).pop());
        let log = match unless_damaged(Metadata::read_newer(dir))? {
            Some((metadata, _)) => Some(end_of_log(dir, &metadata).map(|end| (metadata, end))?),
            None => None,
        };
        Ok(Self { dir, signed, segments, highest, log })
    }

    fn expects(&self, Unsigned { family, at, is_blank }: Unsigned) -> Result<bool> {
        let Some((metadata, end)) = &self.log else {
            // Any file within one segment's reach of the others may be the log's, and damaged.
            let is_in_reach = self.highest.is_some_and(|it| at <= it + MAX_SEGMENT_ENTRIES);
            return Ok(is_in_reach || (family, at) == (SEGMENT, Offset(0)));
        };
        let is_in_log = (metadata.start.offset..=*end).contains(&at);
        // A temp file that could not be removed at once stays while the ends of the log move on.
        let is_near_log = at <= *end + MAX_SEGMENT_ENTRIES;
        Ok(match family {
            // A roll creates its segment at the end of the log, and writes the header afterwards.
            SEGMENT => is_blank && at == *end || self.chain_may_need(at, metadata)?,
            SNAPSHOT => metadata.has_state() && is_in_log,
            SNAPSHOT_TEMP => is_blank && is_near_log,
            SNAPSHOT_INCOMING => is_blank && (is_near_log || metadata.owner.is_replicated()),
            // A segment's temp file. An install makes one where the incoming snapshot stands.
            _ => is_blank && (is_near_log || self.signed.contains(&SNAPSHOT_INCOMING.name(at))),
        })
    }

    /// False if the sound headers show that no segment of the log starts at `at`.
    fn chain_may_need(&self, at: Offset, metadata: &Metadata) -> Result<bool> {
        let (start, newest) = (metadata.start.offset, metadata.newest);
        let firsts = || self.segments.iter().copied().chain([newest.first()]);
        let oldest = firsts().filter(|&first| first <= start).max();
        if at == newest.first() || oldest.is_some_and(|oldest| at < oldest) {
            return Ok(at == newest.first());
        }
        let next = match firsts().filter(|&first| first > at).min() {
            None => return Ok(false),
            Some(first) if first == newest.first() => Some(newest),
            Some(first) => match self.dir.open_if_present(&SEGMENT.name(first), Access::Read)? {
                Some(file) => unless_damaged(SegmentHeader::read(&file, first))?,
                None => None,
            },
        };
        if at > newest.first() {
            return Ok(next.is_some_and(|next| next.previous_first == at));
        }
        // No header names the segment that a compaction rewrote to hold the start of the log.
        let may_be_rewritten = at <= start && oldest.is_none();
        Ok(may_be_rewritten || next.is_none_or(|next| at <= next.previous_first))
    }
}

/// Where the log ends. If its newest segment is damaged, the furthest that it may have reached.
fn end_of_log(dir: &Dir, metadata: &Metadata) -> Result<Offset> {
    let Metadata { newest, start, confirmed, newest_pending, .. } = *metadata;
    let file = dir.open_if_present(&newest.name(), Access::Read)?.filter(|_| !newest_pending);
    let Some(file) = file else { return Ok(confirmed) };
    let tail = unless_damaged(Tail::scan(Arc::new(file), newest, start.offset, confirmed))?;
    Ok(tail.map_or(newest.first() + MAX_SEGMENT_ENTRIES, |tail| tail.end.offset))
}

fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Damaged(_)) => Ok(None),
        result => result.map(Some),
    }
}
