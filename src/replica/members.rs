//! What a replica tells of the members of its cluster.

use crate::cluster::{Health, MemberOverview, RaftRole};

/// One member of a cluster, as [`Replica::members`](crate::Replica::members) found it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Its name.
    pub name: String,
    /// Where the other members reach it.
    pub address: String,
    /// Whether it leads. None does during an election, or without a majority.
    pub is_leader: bool,
    /// False for a member that has joined, and has yet to catch up.
    pub is_voter: bool,
    /// Whether it answered, and is neither catching up, nor healing, nor in trouble with its disk or
    /// its state machine.
    pub is_healthy: bool,
    /// How many entries fewer it has applied than the member that has applied most, if it could say.
    pub lag: Option<u64>,
}

impl MemberStatus {
    pub(super) fn of(member: MemberOverview) -> Self {
        Self {
            name: member.contact.name,
            address: member.contact.address,
            is_leader: member.role == RaftRole::Leader,
            is_voter: member.role != RaftRole::Learner,
            is_healthy: member.health == Health::Healthy,
            lag: member.offsets.map(|offsets| offsets.lag),
        }
    }
}
