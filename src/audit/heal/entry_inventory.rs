//! The inventory of one member: which entries it holds intact, and what it knows of the rest of its
//! log. It is small enough to send.
//!
//! It all rests on Raft's log matching. One leader makes all entries of a term, so a term and an
//! offset name one entry. And two logs that share an entry share all entries before it.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::codec::{Fields, Put};
use crate::units::{Boundary, Offset, Term};

/// Where a log ends. The greater tip is the newer log, as an election compares them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tip {
    /// The term of the last entry.
    pub term: Term,
    /// The offset after it.
    pub end: Offset,
}

impl From<Boundary> for Tip {
    fn from(boundary: Boundary) -> Self {
        Self { term: boundary.term, end: boundary.offset }
    }
}

/// Identifies the entries of one log, readable or not: for each term, an offset that the log is
/// known to reach in that term.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct TermHistory(BTreeMap<Term, Offset>);

impl TermHistory {
    /// Notes that the log passes through `tip`.
    pub fn note(&mut self, tip: Tip) {
        // Only the first entry has term 0. Anywhere else, term 0 means that the term is unknown.
        if tip.term > Term(0) || tip.end <= Offset(1) {
            let end = self.0.entry(tip.term).or_default();
            *end = tip.end.max(*end);
        }
    }

    pub fn tip(&self) -> Tip {
        self.0.last_key_value().map(|(&term, &end)| Tip { term, end }).unwrap_or_default()
    }

    /// Every entry of `term` below this offset, on whichever member, is an entry of this log.
    pub fn end_of(&self, term: Term) -> Offset {
        self.0.get(&term).copied().unwrap_or_default()
    }

    pub fn passes_through(&self, tip: Tip) -> bool {
        tip.end <= self.end_of(tip.term)
    }

    /// Adds what `others` know of this log. By log matching, a log that shares a term with it
    /// shares all earlier terms too.
    pub fn completed_by(&self, others: &[&Self]) -> Self {
        let mut completed = self.clone();
        loop {
            let before = completed.clone();
            for other in others {
                let shared = other.0.keys().rfind(|term| completed.0.contains_key(term));
                for (&term, &end) in other.0.range(..shared.copied().unwrap_or_default()) {
                    completed.note(Tip { term, end });
                }
            }
            if completed == before {
                return completed;
            }
        }
    }
}

/// Intact entries of one term, in a row.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Run {
    pub term: Term,
    pub offsets: Range<Offset>,
}

impl Run {
    pub fn tip(&self) -> Tip {
        Tip { term: self.term, end: self.offsets.end }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct EntryInventory {
    /// The member has compacted the entries below this offset.
    pub start: Offset,
    /// The snapshots that are not known to be damaged.
    pub snapshots: Vec<Boundary>,
    /// The intact entries, ordered by offset.
    pub runs: Vec<Run>,
    /// The last history is that of the member's log. Any others are of segments that a lost header
    /// disconnects from it. Those may hold entries that were truncated, so each counts as a
    /// separate log.
    pub histories: Vec<TermHistory>,
    /// The log was durable at least this far, so a flaw below it is damage, and no torn write.
    pub proven: Tip,
    /// The log cannot have gone further than this.
    pub upper_bound: Tip,
    /// The member may have forgotten entries that it acknowledged, so `upper_bound` proves nothing.
    pub is_rejoining: bool,
    /// The member has lost its metadata, so all this may be another cluster's.
    pub is_unidentified: bool,
}

impl EntryInventory {
    /// This inventory with no entries or snapshots on offer. Its bounds stay, since they say what
    /// the member may have acknowledged.
    pub fn withheld(&self) -> Self {
        let (start, snapshots, runs) = Default::default();
        Self { start, snapshots, runs, histories: vec![TermHistory::default()], ..*self }
    }

    /// The run that holds `offset`.
    pub fn run_at(&self, offset: Offset) -> Option<&Run> {
        self.runs_from(offset).first().filter(|run| run.offsets.contains(&offset))
    }

    /// The runs that end above `offset`.
    pub fn runs_from(&self, offset: Offset) -> &[Run] {
        &self.runs[self.runs.partition_point(|run| run.offsets.end <= offset)..]
    }

    /// The entries that `other` holds too, to judge by their terms and offsets.
    pub fn runs_shared_with(&self, other: &Self) -> Vec<Run> {
        let mut shared = Vec::new();
        for Run { term, offsets } in &self.runs {
            let later = other.runs_from(offsets.start).iter();
            let overlapping = later.take_while(|run| run.offsets.start < offsets.end);
            for run in overlapping.filter(|run| run.term == *term) {
                let start = run.offsets.start.max(offsets.start);
                shared.push(Run { term: *term, offsets: start..run.offsets.end.min(offsets.end) });
            }
        }
        shared
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_u64(self.start.0);
        put_list(&mut bytes, self.snapshots.iter(), |bytes, &at| bytes.put_boundary(at));
        put_list(&mut bytes, self.runs.iter(), |bytes, run| {
            bytes.put_u64(run.offsets.start.0);
            put_tip(bytes, run.tip());
        });
        put_list(&mut bytes, self.histories.iter(), |bytes, history| {
            put_list(bytes, history.0.iter(), |bytes, (&term, &end)| {
                put_tip(bytes, Tip { term, end });
            });
        });
        put_tip(&mut bytes, self.proven);
        put_tip(&mut bytes, self.upper_bound);
        bytes.put_flag(self.is_rejoining);
        bytes.put_flag(self.is_unidentified);
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let fields = &mut Fields(bytes);
        Some(Self {
            start: fields.offset()?,
            snapshots: parse_list(fields, |fields| fields.boundary())?,
            runs: parse_list(fields, |fields| {
                let (start, Tip { term, end }) = (fields.offset()?, parse_tip(fields)?);
                Some(Run { term, offsets: start..end })
            })?,
            histories: parse_list(fields, |fields| {
                let mut history = TermHistory::default();
                parse_list(fields, parse_tip)?.into_iter().for_each(|tip| history.note(tip));
                Some(history)
            })?,
            proven: parse_tip(fields)?,
            upper_bound: parse_tip(fields)?,
            is_rejoining: fields.flag()?,
            is_unidentified: fields.flag()?,
        })
    }
}

fn put_tip(bytes: &mut Vec<u8>, tip: Tip) {
    bytes.put_u64(tip.term.0);
    bytes.put_u64(tip.end.0);
}

fn parse_tip(fields: &mut Fields<'_>) -> Option<Tip> {
    Some(Tip { term: Term(fields.counter()?), end: fields.offset()? })
}

fn put_list<T>(
    bytes: &mut Vec<u8>,
    items: impl ExactSizeIterator<Item = T>,
    put: impl Fn(&mut Vec<u8>, T),
) {
    bytes.put_u32(items.len() as u32);
    items.for_each(|item| put(bytes, item));
}

fn parse_list<T>(
    fields: &mut Fields<'_>,
    parse: impl Fn(&mut Fields<'_>) -> Option<T>,
) -> Option<Vec<T>> {
    (0..fields.u32()?).map(|_| parse(fields)).collect()
}
