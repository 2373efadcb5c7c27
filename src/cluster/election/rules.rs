//! Who may stand for election, and who gets a vote. These rules come on top of Raft's own.

use crate::cluster::raft::types::{LogId, term_of};
use crate::units::Term;

/// What a member knows of itself when it decides to stand or to vote.
#[derive(Clone, Copy, Debug)]
pub(super) struct Elector {
    /// The last entry in its log.
    pub last: Option<LogId>,
    /// While it rejoins: the newest last entry that any other member reported.
    pub catching_up_to: Option<LogId>,
    /// Whether its latest membership lists it as a voter.
    pub is_voter: bool,
    pub is_stopping: bool,
    pub disk_is_stuck: bool,
    /// Whether it, or a member that it has heard, is bound to a cluster id.
    pub knows_of_a_cluster: bool,
}

/// What a member knows of the leadership when it is asked for a vote.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum LeaderState {
    /// A leader is in touch with this member and with a majority.
    Live,
    /// This member has just voted, and that election may still produce a leader.
    BeingElected,
    Missing,
}

impl Elector {
    pub fn may_stand(&self) -> bool {
        !self.is_stopping
            && self.is_voter
            && self.catching_up_to.is_none()
            && self.may_vote_for(self.last)
    }

    /// Whether it tells a candidate, whose log ends with `last`, that it would vote for it.
    pub fn grants_pre_vote(&self, last: Option<LogId>, leader: LeaderState) -> bool {
        leader == LeaderState::Missing && last >= self.last && self.may_vote_for(last)
    }

    /// Whether a request for a vote is passed on to Raft, which compares the terms and the logs. A
    /// live leader is deposed only by the candidate of its own leadership transfer.
    pub fn considers_vote(&self, last: Option<LogId>, has_leader: bool, is_transfer: bool) -> bool {
        (is_transfer || !has_leader) && self.may_vote_for(last)
    }

    fn may_vote_for(&self, last: Option<LogId>) -> bool {
        // A candidate that has no entry from any leader would start a new cluster.
        let would_found = last.is_none_or(|last| term_of(&last) == Term(0));
        let would_found_a_second = would_found && self.knows_of_a_cluster;
        // A rejoining member may have acknowledged entries that it no longer holds. Only the other
        // members' logs say how new a candidate's must be to include those.
        !would_found_a_second && !self.disk_is_stuck && last >= self.catching_up_to
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::raft::types::log_id;
    use crate::units::Offset;

    fn id(term: u64, offset: u64) -> Option<LogId> {
        Some(log_id(Term(term), Offset(offset)))
    }

    fn healthy() -> Elector {
        Elector {
            last: id(2, 10),
            catching_up_to: None,
            is_voter: true,
            is_stopping: false,
            disk_is_stuck: false,
            knows_of_a_cluster: true,
        }
    }

    fn founder(knows_of_a_cluster: bool) -> Elector {
        Elector { last: id(0, 0), knows_of_a_cluster, ..healthy() }
    }

    fn rejoining() -> Elector {
        Elector { catching_up_to: id(3, 20), ..healthy() }
    }

    #[test]
    fn who_may_stand() {
        for (case, elector, expected) in [
            ("a healthy voter", healthy(), true),
            ("a learner", Elector { is_voter: false, ..healthy() }, false),
            ("stopping", Elector { is_stopping: true, ..healthy() }, false),
            ("a stuck disk", Elector { disk_is_stuck: true, ..healthy() }, false),
            ("rejoining", rejoining(), false),
            ("caught up, but not yet synced", Elector { last: id(3, 20), ..rejoining() }, false),
            ("a founder of a new cluster", founder(false), true),
            ("a founder that has heard of a cluster", founder(true), false),
        ] {
            assert_eq!(elector.may_stand(), expected, "{case}");
        }
    }

    #[test]
    fn who_gets_a_pre_vote() {
        use LeaderState::{BeingElected, Live, Missing};
        for (case, elector, last, leader, expected) in [
            ("an equal log", healthy(), id(2, 10), Missing, true),
            ("a shorter log of a later term", healthy(), id(3, 5), Missing, true),
            ("an older log", healthy(), id(2, 9), Missing, false),
            ("a live leader", healthy(), id(2, 10), Live, false),
            ("an election under way", healthy(), id(2, 10), BeingElected, false),
            ("behind what a rejoining voter may have held", rejoining(), id(3, 19), Missing, false),
            ("level with it", rejoining(), id(3, 20), Missing, true),
        ] {
            assert_eq!(elector.grants_pre_vote(last, leader), expected, "{case}");
        }
    }

    #[test]
    fn whose_request_for_a_vote_reaches_raft() {
        let stuck = Elector { disk_is_stuck: true, ..healthy() };
        let stopping = Elector { is_stopping: true, ..healthy() };
        for (case, elector, last, has_leader, is_transfer, expected) in [
            ("no leader", healthy(), id(2, 10), false, false, true),
            ("a live leader", healthy(), id(2, 10), true, false, false),
            ("a leadership transfer", healthy(), id(2, 10), true, true, true),
            ("a stopping member still votes", stopping, id(2, 10), false, false, true),
            ("a stuck disk", stuck, id(2, 10), false, true, false),
            ("behind a rejoining voter's bound", rejoining(), id(3, 19), false, true, false),
            ("founding the first cluster", founder(false), id(0, 0), false, false, true),
            ("founding a second", founder(true), id(0, 0), false, false, false),
            ("founding a second with no entry", founder(true), None, false, false, false),
        ] {
            assert_eq!(elector.considers_vote(last, has_leader, is_transfer), expected, "{case}");
        }
    }
}
