//! openraft's types, and how they map to ours. A member is its index in the sorted node ids, and a
//! Raft index is an offset.

use std::fmt;
use std::sync::Arc;

use openraft::impls::leader_id_std::LeaderId;
use openraft::impls::{EmptyNode, TokioRuntime};
use openraft::type_config::alias;
use openraft::vote::leader_id_std::CommittedLeaderId;
use openraft::{EntryPayload, Membership};

use super::state_machine::StateMachine;
use crate::log::format::metadata;
use crate::log::{self, Kind};
use crate::state::command::{self, Content};
use crate::state::{Command, Receipt};
use crate::units::{Boundary, Offset, Term};

#[cfg(not(test))]
pub(crate) type Runtime = TokioRuntime;
/// Draws election timeouts from the simulation's seed.
#[cfg(test)]
pub(crate) type Runtime = openraft_rt::deterministic_rng::DeterministicRng<TokioRuntime>;

openraft::declare_raft_types!(
    pub(super) Types:
        D = Proposal,
        R = Receipt,
        Node = EmptyNode,
        // One leader a term, as in the Raft paper, so that a term and an offset identify an entry.
        LeaderId = LeaderId<u64, u64>,
        AsyncRuntime = Runtime,
);

pub(super) type Raft = openraft::Raft<Types, StateMachine>;
pub(super) type RaftEntry = alias::EntryOf<Types>;
pub(super) type LogId = alias::LogIdOf<Types>;
pub(super) type Vote = alias::VoteOf<Types>;
pub(super) type SnapshotMeta = alias::SnapshotMetaOf<Types>;
pub(super) type StoredMembership = alias::StoredMembershipOf<Types>;

/// A client's write. Shared, since the log's cache and each follower's append hold it.
#[derive(Clone, Debug)]
pub(super) struct Proposal(pub Arc<Command>);

impl fmt::Display for Proposal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} bytes", self.0.payload.len())
    }
}

pub(super) fn log_id(term: Term, offset: Offset) -> LogId {
    LogId::new(CommittedLeaderId::new(term.0), offset.0)
}

pub(super) fn term_of(id: &LogId) -> Term {
    Term(id.leader_id.term)
}

/// The id of the entry below `boundary`.
pub(super) fn id_below(boundary: Boundary) -> Option<LogId> {
    Some(log_id(boundary.term, boundary.offset.previous()?))
}

/// The offset after the entry `id`, or 0.
pub(super) fn offset_after(id: Option<&LogId>) -> Offset {
    Offset(id.map_or(0, |id| id.index + 1))
}

pub(super) fn raft_vote(vote: metadata::Vote) -> Vote {
    Vote { leader_id: LeaderId { term: vote.term.0, voted_for: vote.member }, committed: vote.won }
}

pub(super) fn our_vote(vote: &Vote) -> metadata::Vote {
    let LeaderId { term, voted_for } = vote.leader_id;
    metadata::Vote { term: Term(term), member: voted_for, won: vote.committed }
}

pub(super) fn membership(voters: &[Vec<u64>]) -> Membership<u64, EmptyNode> {
    Membership::new_with_defaults(
        voters.iter().map(|set| set.iter().copied().collect()).collect(),
        [],
    )
}

/// What the log holds for `entry`.
pub(super) fn command_of(entry: &RaftEntry) -> Arc<Command> {
    let voters = match &entry.payload {
        EntryPayload::Normal(proposal) => return proposal.0.clone(),
        EntryPayload::Blank => Vec::new(),
        EntryPayload::Membership(membership) => {
            membership.get_joint_config().iter().map(|set| set.iter().copied().collect()).collect()
        }
    };
    Arc::new(command::Raft { voters }.command())
}

/// `None` for one of Raft's own entries that makes no sense.
pub(super) fn raft_entry(entry: log::Entry<'_>) -> Option<RaftEntry> {
    let payload = if entry.kind == Kind::RAFT {
        match serde_json::from_slice::<command::Raft>(entry.payload).ok()?.voters {
            voters if voters.is_empty() => EntryPayload::Blank,
            voters => EntryPayload::Membership(membership(&voters)),
        }
    } else {
        EntryPayload::Normal(Proposal(Arc::new(Command {
            kind: entry.kind,
            payload: entry.payload.to_vec(),
        })))
    };
    Some(RaftEntry { log_id: log_id(entry.term, entry.offset), payload })
}

/// About how much memory, or room in a message, `entry` takes.
pub(super) fn weight_bytes(entry: &RaftEntry) -> usize {
    match &entry.payload {
        EntryPayload::Normal(proposal) => 128 + proposal.0.payload.len(),
        _ => 128,
    }
}
