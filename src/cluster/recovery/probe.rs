//! The recovery probe's bookkeeping: which members must answer one that cannot trust its own files.
//! Its own membership may be out of date, so each answer brings the sender's.
//!
//! Every change of the voters is stored by a majority of the voters before it. So whoever has heard
//! from all the others of one membership has heard of the next, if there is one. That fails only
//! for a [sole voter](RecoveryProbe::is_sole_voter), who is such a majority by itself.

use std::collections::{BTreeMap, BTreeSet};

use crate::cluster::membership::{Listing, MemberId};

pub(super) struct RecoveryProbe {
    me: Option<MemberId>,
    own: Listing,
    answers: BTreeMap<MemberId, Listing>,
}

impl RecoveryProbe {
    pub fn new(me: Option<MemberId>, own: Listing) -> Self {
        Self { me, own, answers: BTreeMap::new() }
    }

    /// `theirs` is the last membership in the log of `member`.
    pub fn note(&mut self, member: MemberId, theirs: Listing) {
        self.answers.insert(member, theirs);
    }

    /// For a member that has lost its id: takes that of the present member who `has_its_name`.
    /// Returns it once all have answered, since a member that is behind may know only an earlier
    /// member of that name.
    pub fn find_me(&mut self, has_its_name: impl Fn(MemberId) -> bool) -> Option<MemberId> {
        self.me = self.newest().roster.members().into_iter().find(|&member| has_its_name(member));
        self.me.filter(|_| self.is_complete())
    }

    /// For a member that has lost its id, and whose files end with the membership `stored`: whether
    /// its `name` has since passed to another. To take that one's id would give two members one vote.
    pub fn shows_a_successor(&self, stored: &Listing, name: &str) -> bool {
        let newest = self.newest();
        let ids = stored.roster.id_of(name).zip(newest.roster.id_of(name));
        newest.is_newer_than(stored) && ids.is_some_and(|(then, now)| then != now)
    }

    /// Whether this member is a majority by itself, as far as the answers show.
    pub fn is_sole_voter(&self) -> bool {
        self.newest().roster.is_majority(|voter| Some(voter) == self.me)
    }

    /// Whether `members` may have been the only ones to hold a committed entry.
    pub fn may_have_held_alone(&self, members: &BTreeSet<MemberId>) -> bool {
        let carries = |set: &BTreeSet<_>| 2 * set.intersection(members).count() > set.len();
        self.newest().roster.voters.iter().any(carries)
    }

    /// Those who must answer.
    pub fn needed(&self) -> BTreeSet<MemberId> {
        let newest = self.newest();
        let mut needed = newest.roster.members();
        // A member that the newest membership removes can still be elected while a majority may
        // lack that membership. It must then answer too.
        let held_by = |member| {
            if Some(member) == self.me { Some(&self.own) } else { self.answers.get(&member) }
        };
        let may_lack_it = |member| held_by(member) != Some(newest);
        let is_within_reach = newest.roster.is_majority(may_lack_it);
        if is_within_reach {
            let answers =
                self.answers.iter().filter(|(member, _)| newest.roster.contains(**member));
            needed.extend(answers.flat_map(|(_, theirs)| theirs.roster.members()));
        }
        needed.retain(|&member| Some(member) != self.me);
        needed
    }

    /// Those who must answer, and have not.
    pub fn silent(&self) -> BTreeSet<MemberId> {
        self.needed().into_iter().filter(|member| !self.answers.contains_key(member)).collect()
    }

    /// Whether all have answered, and count this member as one of them.
    pub fn is_complete(&self) -> bool {
        self.me.is_some_and(|me| self.newest().roster.contains(me)) && self.silent().is_empty()
    }

    /// Each set of voters that may have committed one of the last entries.
    pub fn voter_sets(&self) -> BTreeSet<BTreeSet<MemberId>> {
        let needed = self.needed();
        let answers = self.answers.iter().filter(|(member, _)| needed.contains(member));
        let listings = answers.map(|(_, theirs)| theirs).chain([self.newest()]);
        listings.flat_map(|listing| listing.roster.voters.iter().cloned()).collect()
    }

    fn newest(&self) -> &Listing {
        let newer = |newest: &'_ Listing, other: &'_ Listing| other.is_newer_than(newest);
        self.answers
            .values()
            .fold(&self.own, |newest, it| if newer(newest, it) { it } else { newest })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::membership::Roster;

    fn listing(offset: u64, voters: &[&[MemberId]]) -> Listing {
        let voters = voters.iter().map(|set| set.iter().copied().collect()).collect();
        Listing { term: 1, offset, roster: Roster { voters, contacts: BTreeMap::new() } }
    }

    #[test]
    fn an_answer_brings_new_members_and_excuses_removed_ones() {
        let mut probe = RecoveryProbe::new(Some(0), listing(0, &[&[0, 1, 2]]));
        probe.note(1, listing(9, &[&[0, 1, 7]]));
        assert_eq!(probe.silent(), [7].into());
        probe.note(7, listing(9, &[&[0, 1, 7]]));
        assert!(probe.is_complete());
    }

    #[test]
    fn a_member_that_is_on_its_way_out_is_needed_while_it_could_be_elected() {
        let mut probe = RecoveryProbe::new(Some(0), listing(0, &[&[0, 1, 2, 3]]));
        probe.note(1, listing(9, &[&[0, 1, 2]]));
        probe.note(2, listing(8, &[&[0, 1, 2, 3], &[0, 1, 2]]));
        assert_eq!(probe.silent(), [3].into());
        probe.note(2, listing(9, &[&[0, 1, 2]]));
        assert!(probe.is_complete());
    }

    #[test]
    fn a_member_counts_itself_among_those_who_hold_the_newest_membership() {
        let mut probe = RecoveryProbe::new(Some(0), listing(9, &[&[0, 1, 2]]));
        probe.note(1, listing(9, &[&[0, 1, 2]]));
        probe.note(2, listing(0, &[&[0, 1, 2, 3]]));
        assert!(probe.is_complete());
    }

    #[test]
    fn a_member_that_the_others_do_not_count_never_has_heard_from_all() {
        let mut probe = RecoveryProbe::new(Some(0), listing(0, &[&[0, 1]]));
        probe.note(1, listing(9, &[&[1]]));
        assert!(probe.silent().is_empty() && !probe.is_complete());
        assert!(!RecoveryProbe::new(Some(7), Listing::default()).is_complete());
    }
}
