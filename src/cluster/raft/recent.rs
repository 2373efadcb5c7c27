//! The newest entries, in memory. Raft reads an entry as soon as it is appended, to send and then
//! to apply it, but the log on disk serves an entry only once it is synced.

use std::collections::VecDeque;
use std::ops::Range;

use super::types::{RaftEntry, id_below, weight_bytes};
use crate::units::{Boundary, Offset};

/// Entries that are durable are kept up to this much.
const KEPT_BYTES: usize = 8 << 20;

pub(super) struct Recent {
    /// The offset of the first entry, or where it would be. The last is the log's last.
    first: Offset,
    entries: VecDeque<RaftEntry>,
    size_bytes: usize,
}

impl Recent {
    pub fn starting_at(first: Offset) -> Self {
        Self { first, entries: VecDeque::new(), size_bytes: 0 }
    }

    pub fn first(&self) -> Offset {
        self.first
    }

    pub fn push(&mut self, entry: RaftEntry) {
        if Offset(entry.log_id.index) != self.first + self.entries.len() as u64 {
            *self = Self::starting_at(Offset(entry.log_id.index));
        }
        self.size_bytes += weight_bytes(&entry);
        self.entries.push_back(entry);
    }

    /// The entries of `range`, which starts at or after the first.
    pub fn get(&self, range: Range<Offset>) -> impl Iterator<Item = &RaftEntry> {
        let index = |offset: Offset| (offset - self.first).min(self.entries.len() as u64) as usize;
        self.entries.range(index(range.start)..index(range.end))
    }

    /// The entries from `start` up to `end`, if all are here and the last has the term of `end`. By
    /// Raft's rules, that makes them the very entries that lead to `end`.
    pub fn leading_to(
        &self,
        start: Offset,
        end: Boundary,
    ) -> Option<impl Iterator<Item = &RaftEntry>> {
        if !(self.first..end.offset).contains(&start) {
            return None;
        }
        let last = self.get(end.offset.previous()?..end.offset).next()?;
        (Some(last.log_id) == id_below(end)).then(|| self.get(start..end.offset))
    }

    pub fn evict(&mut self, durable: Offset) {
        while self.size_bytes > KEPT_BYTES
            && self.first < durable
            && let Some(entry) = self.entries.pop_front()
        {
            self.size_bytes -= weight_bytes(&entry);
            self.first += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use openraft::EntryPayload;

    use super::*;
    use crate::cluster::raft::types::log_id;
    use crate::units::Term;

    #[test]
    fn entries_lead_to_a_boundary_only_if_all_are_here_and_the_term_is_right() {
        let mut recent = Recent::starting_at(Offset(5));
        for offset in (5..8).map(Offset) {
            recent
                .push(RaftEntry { log_id: log_id(Term(2), offset), payload: EntryPayload::Blank });
        }
        let count = |start, end, term| {
            let end = Boundary { offset: Offset(end), term: Term(term), ..Boundary::default() };
            recent.leading_to(Offset(start), end).map(Iterator::count)
        };
        assert_eq!((count(5, 8, 2), count(6, 7, 2)), (Some(3), Some(1)));
        assert_eq!([count(4, 8, 2), count(5, 9, 2), count(5, 8, 3), count(8, 8, 2)], [None; 4]);
    }
}
