//! When a member that may have forgotten its votes and entries has heard enough to take part.
//! [`rejoin`](super::rejoin) argues why, and gathers the facts.

use crate::cluster::membership::policy::MembershipPolicy;

/// What a rejoining member knows after some of the others have answered its probe.
#[derive(Clone, Copy, Debug)]
pub(super) struct Facts {
    /// Every other member has answered, and they count this one as a member.
    pub all_answered: bool,
    /// A majority of the founders has answered, counting this one, and the rest have had an election
    /// timeout to do so.
    pub majority_answered: bool,
    /// Some log, its own included, holds an entry that a leader made.
    pub has_history: bool,
    /// Its stored vote is for a member that won.
    pub knew_a_leader: bool,
    /// It, or a member that it has heard, is bound to a cluster id.
    pub knows_of_a_cluster: bool,
    /// The members whose logs are empty are a majority.
    pub majority_is_wiped: bool,
    /// The newest membership that it knows of makes it a majority by itself.
    pub is_sole_voter: bool,
    /// It has stored a vote, and not for itself.
    pub voted_for_another: bool,
    /// It has waited for long enough that the members of a cluster it has forgotten would have
    /// called.
    pub has_listened: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Decision {
    WaitForAnswers,
    /// Acknowledged writes may be on no member any more, so an operator must decide.
    WaitForRestore,
    /// The cluster exists. The member catches up before it votes freely.
    Rejoin,
    /// The cluster is new.
    Found,
}

pub(super) fn decide(facts: Facts, policy: &MembershipPolicy) -> Decision {
    if !has_heard_enough(facts, policy) {
        Decision::WaitForAnswers
    } else if !facts.has_history {
        Decision::Found
    } else if facts.majority_is_wiped && policy.stops_if_majority_is_wiped {
        Decision::WaitForRestore
    } else {
        Decision::Rejoin
    }
}

fn has_heard_enough(facts: Facts, policy: &MembershipPolicy) -> bool {
    // A cluster that grew from one founder has an early membership with that founder as its only
    // voter. The founder's log can end there again, after a wipe, a healing or a repair, and it must
    // not then lead alone. A true sole voter has stored a vote for itself, and a wipe, a healing or
    // a repair never leaves such a vote. With no vote at all, it can only listen for calls from
    // members that had joined it.
    if facts.is_sole_voter && (facts.voted_for_another || !facts.has_listened) {
        false
    } else if facts.knew_a_leader || facts.has_history {
        facts.all_answered
    } else if policy.majority_may_found {
        facts.all_answered || facts.majority_answered
    } else {
        facts.all_answered && !facts.knows_of_a_cluster
    }
}

#[cfg(test)]
mod tests {
    use super::Decision::{Found, Rejoin, WaitForAnswers, WaitForRestore};
    use super::*;

    /// All founders have answered, and all are empty.
    const NEW: Facts = Facts {
        all_answered: true,
        majority_answered: true,
        has_history: false,
        knew_a_leader: false,
        knows_of_a_cluster: false,
        majority_is_wiped: true,
        is_sole_voter: false,
        voted_for_another: false,
        has_listened: true,
    };
    const WIPED: Facts =
        Facts { has_history: true, knows_of_a_cluster: true, majority_is_wiped: false, ..NEW };
    const ONE_SILENT: Facts = Facts { all_answered: false, ..NEW };
    const SOLE: Facts = Facts { is_sole_voter: true, ..NEW };

    #[test]
    fn when_a_member_founds_rejoins_or_waits() {
        const WAIT: Decision = WaitForAnswers;
        for (case, facts, if_dynamic, if_fixed) in [
            ("a new cluster", NEW, Found, Found),
            ("one founder is silent", ONE_SILENT, WAIT, Found),
            ("most are silent", Facts { majority_answered: false, ..ONE_SILENT }, WAIT, WAIT),
            ("it once had a leader", Facts { knew_a_leader: true, ..ONE_SILENT }, WAIT, WAIT),
            ("a bound member called", Facts { knows_of_a_cluster: true, ..NEW }, WAIT, Found),
            ("one wiped member", WIPED, Rejoin, Rejoin),
            ("wiped, and one is silent", Facts { all_answered: false, ..WIPED }, WAIT, WAIT),
            ("most are wiped", Facts { majority_is_wiped: true, ..WIPED }, WaitForRestore, Rejoin),
            ("a sole founder", SOLE, Found, Found),
            ("it has not listened yet", Facts { has_listened: false, ..SOLE }, WAIT, WAIT),
            ("it was not always alone", Facts { voted_for_another: true, ..SOLE }, WAIT, WAIT),
        ] {
            assert_eq!(decide(facts, &MembershipPolicy::DYNAMIC), if_dynamic, "{case}");
            assert_eq!(decide(facts, &MembershipPolicy::FIXED), if_fixed, "{case}, fixed");
        }
    }
}
