//! Every way in which a cluster with fixed members differs from one whose members can change.

use super::contact::Origin;

pub(crate) struct MembershipPolicy {
    /// Whether members can join and be removed. If so, the log says who they are, and a sender with
    /// an unknown id may be a member that this one has yet to hear of. If not, they are the founders.
    pub can_change: bool,
    /// Whether members are reached at addresses, and so can move, or run twice at two of them. If
    /// not, the transport finds them by name.
    pub has_addresses: bool,
    /// Whether a majority of the founders can start a new cluster. If not, all must answer, and a
    /// sole founder first listens for a cluster that it may have forgotten.
    pub majority_may_found: bool,
    /// Whether the cluster stays down, for an operator to restore it, once a majority has lost its
    /// logs. If not, it goes on with the newest log that is left.
    pub stops_if_majority_is_wiped: bool,
    /// A wiped or healed member stores a placeholder vote, so that it cannot vote twice in a term.
    /// This says whether that vote is for itself, or for `NOBODY`. Fixed members need the first,
    /// since they drop an answer that names an unknown id. Other members need the second, since
    /// rejoining takes a vote for oneself as proof of having been the only voter.
    pub placeholder_vote_is_own: bool,
}

impl MembershipPolicy {
    /// Nodes on stdin, whose `init` lists the members.
    pub const FIXED: Self = Self {
        can_change: false,
        has_addresses: false,
        majority_may_found: true,
        stops_if_majority_is_wiped: false,
        placeholder_vote_is_own: true,
    };

    /// Servers, and a library's replicas.
    pub const DYNAMIC: Self = Self {
        can_change: true,
        has_addresses: true,
        majority_may_found: false,
        stops_if_majority_is_wiped: true,
        placeholder_vote_is_own: false,
    };

    pub fn of(origin: &Origin) -> &'static Self {
        match origin {
            Origin::Listed => &Self::FIXED,
            Origin::Found(_) | Origin::Join(_) => &Self::DYNAMIC,
        }
    }
}
