//! Sees to it that a forwarded write enters the log at most once, however often the network repeats it.
//!
//! A forward names a term, and is taken only by that term's leader. One process leads a term from
//! its start to its end, so that process's memory of the ids it has seen is all that is needed.

use std::collections::{BTreeSet, HashMap};

use crate::units::Term;

/// Ids that are remembered for each caller. An older one is taken for a repeat.
const REMEMBERED_IDS: usize = 1 << 15;

pub(super) struct Forwards {
    /// Forwards for an earlier term may have been taken, and forgotten.
    term: Term,
    /// By member and boot.
    callers: HashMap<(u64, u64), Seen>,
}

#[derive(Default)]
struct Seen {
    /// Those below this are no longer told apart.
    floor: u64,
    ids: BTreeSet<u64>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Sighting {
    First,
    /// The first copy gets the answer.
    Repeat,
    /// It cannot be taken now, but a copy of it may have been.
    Forgotten,
}

impl Forwards {
    /// For a process that starts in `term`, which an earlier process may have led.
    pub fn after(term: Term) -> Self {
        Self { term: Term(term.0 + 1), callers: HashMap::new() }
    }

    pub fn sight(&mut self, term: Term, member: u64, boot: u64, id: u64) -> Sighting {
        if term < self.term {
            return Sighting::Forgotten;
        }
        if term > self.term {
            *self = Self { term, callers: HashMap::new() };
        }
        let seen = self.callers.entry((member, boot)).or_default();
        if id < seen.floor || !seen.ids.insert(id) {
            return Sighting::Repeat;
        }
        if seen.ids.len() > REMEMBERED_IDS {
            seen.floor = seen.ids.pop_first().map_or(0, |oldest| oldest.saturating_add(1));
        }
        Sighting::First
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forward_is_first_only_once_however_late_its_copy_comes() {
        let mut forwards = Forwards::after(Term(4));
        assert_eq!(forwards.sight(Term(4), 1, 7, 0), Sighting::Forgotten);
        for id in 0..=REMEMBERED_IDS as u64 {
            assert_eq!(forwards.sight(Term(5), 1, 7, id), Sighting::First);
        }
        assert_eq!(forwards.sight(Term(5), 1, 7, 0), Sighting::Repeat);
        assert_eq!(forwards.sight(Term(5), 1, 7, 9), Sighting::Repeat);
        assert_eq!(forwards.sight(Term(5), 1, 8, 9), Sighting::First, "the caller restarted");
        assert_eq!(forwards.sight(Term(6), 2, 7, 9), Sighting::First);
        assert_eq!(forwards.sight(Term(5), 1, 7, 9), Sighting::Forgotten);
    }
}
