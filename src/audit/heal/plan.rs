//! Decides what a damaged member's log should be after healing. It is a pure function.
//!
//! Raft asks one thing of a member's log: that it never falls behind what the member acknowledged, as
//! far as that is or can become committed. So the plan is a whole log, put together from the intact
//! entries of all members, that is new enough. [`decide`] has the three ways of knowing that it is.

use std::iter;
use std::ops::Range;

use super::entry_inventory::{EntryInventory, Run, TermHistory, Tip};
use crate::audit::damage::Span;
use crate::units::{Boundary, Offset, Term};

/// An operator is told of this many gaps at most.
const MAX_LISTED_GAPS: usize = 32;

/// Another member's answer to a request for its inventory.
pub(crate) struct PeerReport {
    pub member: u64,
    pub inventory: EntryInventory,
    /// The term that it leads, if it does.
    pub leads: Option<Term>,
}

/// What the damaged member knows.
pub(crate) struct Evidence<'a> {
    pub own: &'a EntryInventory,
    /// The highest term that it has seen.
    pub term: Term,
    pub reports: &'a [PeerReport],
    /// A majority of any one of these may have committed an entry.
    pub voter_sets: &'a [Vec<Source>],
    /// Every other member has reported, in two rounds in a row. One round could miss an entry that
    /// was committed between two of its answers.
    pub is_from_everyone: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    Own,
    Peer(u64),
}

/// A whole log, and which member supplies each part of it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Plan {
    /// Where it starts. Above offset 0, `base_source` has a snapshot there.
    pub base: Boundary,
    pub base_source: Source,
    /// The entries from `base` on, in order and without a gap.
    pub pieces: Vec<(Source, Run)>,
}

/// Why there is no plan yet.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Lack {
    /// Nobody offers a snapshot for the log to start at.
    pub has_no_base: bool,
    /// The entries of this member's log of which nobody offers a copy.
    pub gaps: Vec<Span>,
}

pub(crate) fn decide(evidence: &Evidence<'_>) -> Result<Plan, Lack> {
    let histories = evidence.histories();
    let mut plans = Vec::new();
    for (base_source, base) in evidence.bases() {
        for history in histories.iter().filter(|history| history.passes_through(base.into())) {
            plans.push(Plan { base, base_source, pieces: evidence.pieces(history, base.offset) });
        }
    }

    // 1. A log is new enough if it is as new as ours can have been.
    let mut needed = evidence.own.upper_bound;
    // 2. Or as that of a leader of our term or a later one, who has all that can be committed of
    //    ours.
    for leader in evidence.reports.iter().filter(|it| it.leads >= Some(evidence.term)) {
        needed = needed.min(leader.inventory.upper_bound);
    }
    // 3. Or if it is the newest that is left, and all members together show that it misses nothing.
    if let Some(newest) = plans.iter().map(Plan::tip).max()
        && evidence.shows_nothing_committed_past(newest)
    {
        needed = needed.min(newest);
    }

    let has_no_base = plans.is_empty();
    match plans.into_iter().find(|plan| plan.tip() >= needed) {
        Some(plan) => Ok(plan.shortened_to(needed)),
        None => Err(Lack { has_no_base, gaps: evidence.gaps(&histories[0]) }),
    }
}

impl Evidence<'_> {
    /// All members' inventories. Our own comes first, so that nothing is fetched that is already
    /// here.
    fn inventories(&self) -> impl Iterator<Item = (Source, &EntryInventory)> {
        let of_peers = self.reports.iter().map(|it| (Source::Peer(it.member), &it.inventory));
        iter::once((Source::Own, self.own)).chain(of_peers)
    }

    /// Every term history that any member reports, each completed from the others. The first is
    /// ours.
    fn histories(&self) -> Vec<TermHistory> {
        let all: Vec<_> =
            self.inventories().flat_map(|(_, it)| it.histories.iter().rev()).collect();
        all.iter().map(|history| history.completed_by(&all)).collect()
    }

    /// Where the log may start, best first: where it does, then earlier, then later.
    fn bases(&self) -> Vec<(Source, Boundary)> {
        let mut bases = vec![(Source::Own, Boundary::default())];
        for (source, inventory) in self.inventories() {
            bases.extend(inventory.snapshots.iter().map(|&at| (source, at)));
        }
        // A snapshot may replace only entries that some member has compacted.
        let mut highest = self.compacted_end();
        if self.is_from_everyone {
            // But if no member has a snapshot at that offset any more, the next later one is all
            // that still holds the state.
            let from_there = bases.iter().map(|(_, at)| at.offset).filter(|&at| at >= highest);
            highest = from_there.min().unwrap_or(highest);
        }
        bases.retain(|(_, at)| at.offset <= highest);
        let start = self.own.start;
        bases.sort_by_key(|&(source, at)| {
            (at.offset > start, at.offset.0.abs_diff(start.0), source)
        });
        bases
    }

    fn compacted_end(&self) -> Offset {
        self.inventories().map(|(_, inventory)| inventory.start).max().unwrap_or_default()
    }

    /// The entries of `history` from `next` on, for as long as someone has each intact.
    fn pieces(&self, history: &TermHistory, mut next: Offset) -> Vec<(Source, Run)> {
        let mut pieces = Vec::new();
        while let Some((source, mut run)) = self.copy_at(history, next) {
            let own_again = self.own.runs_from(next).iter().find(|it| it.offsets.start > next);
            if let Some(own_again) = own_again {
                run.offsets.end = run.offsets.end.min(own_again.offsets.start);
            }
            next = run.offsets.end;
            pieces.push((source, run));
        }
        pieces
    }

    fn copy_at(&self, history: &TermHistory, offset: Offset) -> Option<(Source, Run)> {
        self.inventories().find_map(|(source, inventory)| {
            let run = inventory.run_at(offset)?;
            let end = run.offsets.end.min(history.end_of(run.term));
            (offset < end).then_some((source, Run { term: run.term, offsets: offset..end }))
        })
    }

    /// Whether the entries past `tip` can be dropped, because none of them is or can become
    /// committed.
    fn shows_nothing_committed_past(&self, tip: Tip) -> bool {
        // A leader may yet commit its entries, counting on what we acknowledged.
        let may_yet_be_committed =
            self.reports.iter().any(|it| it.leads.is_some() && it.inventory.upper_bound > tip);
        if !self.is_from_everyone || may_yet_be_committed {
            return false;
        }
        // A voter that has been removed since does not report, and so may have held anything.
        let may_have_held = |voter: &&Source| {
            let reported = self.inventories().find(|(source, _)| source == *voter);
            reported.is_none_or(|(_, it)| it.is_rejoining || it.upper_bound > tip)
        };
        let has_majority =
            |set: &Vec<Source>| 2 * set.iter().filter(may_have_held).count() > set.len();
        let majority_may_have_held = self.voter_sets.iter().any(has_majority);
        // If no member knows such an entry to have been durable, a power cut explains it all.
        let was_durable = self.inventories().any(|(_, inventory)| inventory.proven > tip);
        !(majority_may_have_held && was_durable)
    }

    fn gaps(&self, history: &TermHistory) -> Vec<Span> {
        let (mut next, end) = (self.own.start, self.own.proven.end);
        let mut gaps = Vec::new();
        while gaps.len() < MAX_LISTED_GAPS {
            next = self.pieces(history, next).last().map_or(next, |(_, run)| run.offsets.end);
            let runs = self.inventories().flat_map(|(_, inventory)| inventory.runs_from(next));
            let starts = runs.map(|run| run.offsets.start).filter(|&start| start > next);
            let resumed = starts.filter(|&start| self.copy_at(history, start).is_some()).min();
            let gap = next..resumed.unwrap_or(end).min(end);
            let Some(span) = Span::of(&gap) else { break };
            gaps.push(span);
            next = gap.end;
        }
        gaps
    }
}

impl Plan {
    pub fn tip(&self) -> Tip {
        self.pieces.last().map_or(self.base.into(), |(_, run)| run.tip())
    }

    pub fn offsets(&self) -> Range<Offset> {
        self.base.offset..self.tip().end
    }

    /// The pieces, cut down to `offsets`.
    pub fn pieces_in(&self, offsets: Range<Offset>) -> impl Iterator<Item = (Source, Run)> {
        self.pieces.iter().filter_map(move |(source, run)| {
            let shared = run.offsets.start.max(offsets.start)..run.offsets.end.min(offsets.end);
            (!shared.is_empty()).then_some((*source, Run { term: run.term, offsets: shared }))
        })
    }

    /// Whether all of `offsets` are in the plan, and are the member's own.
    pub fn keeps(&self, offsets: Range<Offset>) -> bool {
        let own = self.pieces_in(offsets.clone()).filter(|(source, _)| *source == Source::Own);
        own.map(|(_, run)| run.offsets.end - run.offsets.start).sum::<u64>()
            == offsets.end - offsets.start
    }

    /// Whether any entry, or a base, is the member's own.
    pub fn keeps_anything(&self) -> bool {
        let keeps_base = self.base_source == Source::Own && self.base.offset > Offset(0);
        keeps_base || self.pieces.iter().any(|(source, _)| *source == Source::Own)
    }

    /// Ends the log as soon as it is as new as `needed`. A leader sends the rest by ordinary
    /// replication.
    fn shortened_to(mut self, needed: Tip) -> Self {
        for (source, mut run) in std::mem::take(&mut self.pieces) {
            if self.tip() >= needed {
                break;
            }
            if run.term > needed.term {
                run.offsets.end = run.offsets.start + 1;
            } else if run.term == needed.term {
                run.offsets.end = needed.end.clamp(run.offsets.start + 1, run.offsets.end);
            }
            self.pieces.push((source, run));
        }
        self
    }
}

#[cfg(test)]
mod tests;
