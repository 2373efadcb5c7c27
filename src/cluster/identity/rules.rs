//! When a member draws, adopts and binds a cluster id. [`cluster_id`](super::cluster_id) argues why
//! these rules are safe.

use super::cluster_id::{ClusterId, IdBinding};
use crate::units::Term;

/// What a caller's cluster id means for the member that it calls.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum IdMatch {
    /// There is nothing to change.
    Same,
    /// The callee is bound to another id, and ignores the call. That is safe, since every member
    /// that can lead its cluster has the bound id.
    Foreign,
    /// If the caller is a leader, the callee stores the caller's binding in place of its own.
    Adoptable,
}

pub(super) fn compare(ours: IdBinding, theirs: IdBinding) -> IdMatch {
    match (ours.id == theirs.id, ours.is_bound) {
        (true, true) => IdMatch::Same,
        (true, false) if !theirs.is_bound => IdMatch::Same,
        (false, true) => IdMatch::Foreign,
        (_, false) => IdMatch::Adoptable,
    }
}

/// Whether adopting `theirs` replaces another id. The entries that were stored under that one may
/// then be another cluster's, even where their terms and offsets match.
pub(super) fn replaces_an_id(ours: IdBinding, theirs: IdBinding) -> bool {
    ours.id != theirs.id && ours.id != ClusterId::default()
}

/// Whether a member can bind its id: it has one, and has applied an entry of the term that it last
/// voted in, whose leader therefore has a majority with that id.
pub(super) fn may_bind(ours: IdBinding, voted: Term, applied: Term) -> bool {
    ours.id != ClusterId::default() && voted == applied
}

/// The binding under which a member leads once it has won an election. `drawn` is a new random id.
///
/// An id that arrived without any entry may be that of a cluster which went on without this member.
/// So a leader with no history draws a new one, lest its log be mistaken for that cluster's.
pub(crate) fn as_leader(ours: IdBinding, has_history: bool, drawn: ClusterId) -> IdBinding {
    let keeps_its_own = ours.is_bound || (has_history && ours.id != ClusterId::default());
    if keeps_its_own { ours } else { IdBinding { id: drawn, is_bound: false } }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NONE: IdBinding = unbound(0);

    const fn unbound(id: u128) -> IdBinding {
        IdBinding { id: ClusterId(id), is_bound: false }
    }

    const fn bound(id: u128) -> IdBinding {
        IdBinding { id: ClusterId(id), is_bound: true }
    }

    #[test]
    fn only_an_unbound_member_adopts_an_id() {
        for (ours, theirs, expected, replaces) in [
            (bound(1), bound(1), IdMatch::Same, false),
            (bound(1), unbound(1), IdMatch::Same, false),
            (unbound(1), unbound(1), IdMatch::Same, false),
            (NONE, NONE, IdMatch::Same, false),
            (unbound(1), bound(1), IdMatch::Adoptable, false),
            (NONE, unbound(2), IdMatch::Adoptable, false),
            (unbound(1), unbound(2), IdMatch::Adoptable, true),
            (unbound(1), bound(2), IdMatch::Adoptable, true),
            (bound(1), unbound(2), IdMatch::Foreign, true),
            (bound(1), bound(2), IdMatch::Foreign, true),
        ] {
            let found = (compare(ours, theirs), replaces_an_id(ours, theirs));
            assert_eq!(found, (expected, replaces), "{ours:?} is called by {theirs:?}");
        }
    }

    #[test]
    fn an_id_is_bound_once_an_entry_of_the_present_term_is_applied() {
        for (ours, voted, applied, expected) in
            [(unbound(1), 3, 3, true), (unbound(1), 3, 2, false), (NONE, 3, 3, false)]
        {
            assert_eq!(may_bind(ours, Term(voted), Term(applied)), expected, "{ours:?} {applied}");
        }
    }

    #[test]
    fn a_leader_draws_an_id_unless_its_own_is_bound_or_came_with_entries() {
        for (ours, has_history, expected) in [
            (NONE, false, unbound(9)),
            (NONE, true, unbound(9)),
            (unbound(1), false, unbound(9)),
            (unbound(1), true, unbound(1)),
            (bound(1), false, bound(1)),
        ] {
            assert_eq!(as_leader(ours, has_history, ClusterId(9)), expected, "{ours:?}");
        }
    }
}
