//! Reads the data that a healer asks for: from an open store, or from the salvage scan of a damaged
//! one.

use std::ops::ControlFlow;

use crate::audit::heal::entry_inventory::{EntryInventory, Run, TermHistory, Tip};
use crate::audit::heal::salvage_scan::SalvageScan;
use crate::audit::heal::spool::Page;
use crate::cluster::machine::Replicable;
use crate::cluster::storage::MemberEngine;
use crate::error::{Error, Result};
use crate::log::Log;
use crate::units::{Boundary, Offset};

/// A member works on this many repair requests at once. It drops further ones, which their callers
/// resend.
pub(super) const REPAIRS_AT_ONCE: usize = 2;

/// The inventory of an open store, up to `end`. `None` if the log has since been truncated below
/// `end`, or compacted past it.
///
/// Its entries are taken to be intact. If one is not, the member finds out when it is asked for it.
pub(super) fn inventory_of<S: Replicable>(
    store: &MemberEngine<S>,
    end: Boundary,
) -> Result<Option<EntryInventory>> {
    let log = store.log();
    let start = log.start_boundary();
    let runs = runs_between(log, start.offset, end.offset.min(log.committed()))?;
    let mut snapshots: Vec<_> = store.snapshots().iter().map(|snapshot| snapshot.at).collect();
    snapshots.retain(|at| (start.offset..=end.offset).contains(&at.offset));

    let now = log.end();
    let still_holds_end = now.offset >= end.offset
        && start.offset <= end.offset
        && (now.term == end.term || log.boundary(end.offset)?.term == end.term);
    if !still_holds_end {
        return Ok(None);
    }
    let mut history = TermHistory::default();
    runs.iter().map(Run::tip).chain([start.into(), end.into()]).for_each(|tip| history.note(tip));
    Ok(Some(EntryInventory {
        start: start.offset,
        snapshots,
        runs,
        histories: vec![history],
        proven: Tip::from(end),
        upper_bound: Tip::from(end),
        // The metadata of a broken log cannot be asked, so the worst is assumed.
        is_rejoining: log.metadata().map_or(true, |metadata| metadata.rejoining),
        is_unidentified: false,
    }))
}

/// Terms only rise along a log, so a binary search finds where each ends.
fn runs_between(log: &Log, mut next: Offset, end: Offset) -> Result<Vec<Run>> {
    let term_below = |offset| log.boundary(offset).map(|boundary| boundary.term);
    let mut runs = Vec::new();
    while next < end {
        let term = term_below(next + 1)?;
        let (mut least_end, mut most_end) = (next + 1, end);
        while least_end < most_end {
            let middle = least_end + (most_end - least_end).div_ceil(2);
            if term_below(middle)? == term {
                least_end = middle;
            } else {
                most_end = Offset(middle.0 - 1);
            }
        }
        runs.push(Run { term, offsets: next..least_end });
        next = least_end;
    }
    Ok(runs)
}

/// A [`Page`] of `wanted` from an open log. It is empty if the log no longer has those entries.
pub(super) fn page_of_log(log: &Log, wanted: Run) -> Result<Vec<u8>> {
    let end = wanted.offsets.end.min(log.committed()).max(wanted.offsets.start);
    let mut entries = log.entries_in(wanted.offsets.start..end);
    let mut page = Page::new(wanted);
    loop {
        match entries.next_any() {
            Ok(Some(entry)) if page.offer(entry) == ControlFlow::Continue(()) => {}
            Ok(_) | Err(Error::Compacted { .. } | Error::NotFound { .. }) => {
                return Ok(page.into_bytes());
            }
            Err(error) => return Err(error),
        }
    }
}

/// A [`Page`] of `wanted` from a damaged directory.
pub(super) fn page_of_scan(scan: &SalvageScan, wanted: Run) -> Result<Vec<u8>> {
    let held =
        scan.entry_inventory().run_at(wanted.offsets.start).filter(|it| it.term == wanted.term);
    let Some(held) = held else { return Ok(Vec::new()) };
    let offsets = wanted.offsets.start..wanted.offsets.end.min(held.offsets.end);
    let mut page = Page::new(wanted);
    scan.read(&Run { term: held.term, offsets }, |entry| Ok(page.offer(entry)))?;
    Ok(page.into_bytes())
}
