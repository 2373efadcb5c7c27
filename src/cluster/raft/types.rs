//! openraft's types, and how they map to ours. A Raft index is an offset.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::{fmt, io};

use openraft::EntryPayload;
use openraft::errors::{RPCError, Unreachable};
use openraft::impls::TokioRuntime;
use openraft::impls::leader_id_std::LeaderId;
use openraft::type_config::alias;
use openraft::vote::leader_id_std::CommittedLeaderId;
use openraft_rt::deterministic_rng::DeterministicRng;

use super::gather::Slot;
use crate::cluster::machine::Command;
use crate::cluster::membership::contact::Contact;
use crate::cluster::membership::{Listing, MemberId, Membership, Roster};
use crate::disk::Dir;
use crate::log::format::metadata;
use crate::log::{self, Kind};
use crate::units::{Boundary, Offset, Term};

/// tokio, with election timeouts drawn from the host's seed. openraft can spawn a task or draw a
/// number only inside `Runtime::scope`, as every task of a member is.
pub(crate) type Runtime = DeterministicRng<TokioRuntime>;

/// A state machine's receipt, with its type hidden so that [`Types`] is the same for all of them.
pub(crate) type AnyReceipt = Box<dyn Any + Send + Sync>;

/// Spelt out, since openraft's macro for this takes no `Responder`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Types;

impl openraft::RaftTypeConfig for Types {
    type D = Proposal;
    type R = Option<AnyReceipt>;
    type NodeId = MemberId;
    type Node = Contact;
    type Term = u64;
    /// One leader a term, as in the Raft paper, so that a term and an offset identify an entry.
    type LeaderId = LeaderId<u64, MemberId>;
    type Vote = openraft::impls::Vote<Self::LeaderId>;
    type Payload = EntryPayload<Proposal, MemberId, Self::Node>;
    type Entry = openraft::Entry<CommittedLeaderId<u64>, Self::Payload>;
    type Responder<T: openraft::OptionalSend + 'static> = Slot<T>;
    type Batch<T: openraft::OptionalSend + 'static> = openraft::impls::InlineBatch<T>;
    type AsyncRuntime = Runtime;
    type ErrorSource = openraft::impls::BoxedErrorSource;
}

pub(crate) type RaftEntry = alias::EntryOf<Types>;
pub(crate) type LogId = alias::LogIdOf<Types>;
pub(crate) type Vote = alias::VoteOf<Types>;
pub(crate) type SnapshotMeta = alias::SnapshotMetaOf<Types>;
pub(crate) type StoredMembership = alias::StoredMembershipOf<Types>;
pub(crate) type RaftMembership = openraft::Membership<MemberId, Contact>;
pub(crate) type Snapshot = alias::SnapshotOf<Types, SnapshotFile>;

/// The outcome of a call that openraft makes to another member.
pub(crate) type Called<T> = Result<T, RPCError<Types>>;

/// A snapshot file. One of our own has the usual name, and one that was received has its incoming
/// name until it is installed.
pub(crate) struct SnapshotFile {
    pub dir: Dir,
    pub at: Boundary,
}

/// A client's write. Shared, since the log's cache and each follower's append hold it.
#[derive(Clone, Debug)]
pub(crate) struct Proposal(pub Arc<Command>);

impl fmt::Display for Proposal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} bytes", self.0.payload.len())
    }
}

pub(crate) fn log_id(term: Term, offset: Offset) -> LogId {
    LogId::new(CommittedLeaderId::new(term.0), offset.0)
}

pub(crate) fn term_of(id: &LogId) -> Term {
    Term(id.leader_id.term)
}

/// The id of the entry below `boundary`.
pub(crate) fn id_below(boundary: Boundary) -> Option<LogId> {
    Some(log_id(boundary.term, boundary.offset.previous()?))
}

/// The offset after the entry `id`, or 0.
pub(crate) fn offset_after(id: Option<&LogId>) -> Offset {
    Offset(id.map_or(0, |id| id.index + 1))
}

pub(crate) fn raft_vote(vote: metadata::Vote) -> Vote {
    Vote { leader_id: LeaderId { term: vote.term.0, voted_for: vote.member }, committed: vote.won }
}

pub(crate) fn our_vote(vote: &Vote) -> metadata::Vote {
    let LeaderId { term, voted_for } = vote.leader_id;
    metadata::Vote { term: Term(term), member: voted_for, won: vote.committed }
}

/// A founder whose address is not recorded has the empty contact.
pub(crate) fn raft_membership(roster: &Roster) -> RaftMembership {
    let with_contact = |id| (id, roster.contacts.get(&id).cloned().unwrap_or_default());
    let nodes: BTreeMap<_, _> = roster.members().into_iter().map(with_contact).collect();
    RaftMembership::new(roster.voters.clone(), nodes)
        .expect("no set of voters is read as empty, and each voter has its node")
}

fn roster_of(membership: &RaftMembership) -> Roster {
    let recorded = membership.nodes().filter(|(_, contact)| **contact != Contact::default());
    let contacts = recorded.map(|(&id, contact)| (id, contact.clone())).collect();
    Roster { voters: membership.get_joint_config().clone(), contacts }
}

pub(crate) fn listing_of(stored: &StoredMembership) -> Listing {
    let (term, offset) = stored.log_id().map_or((0, 0), |id| (term_of(&id).0, id.index));
    Listing { term, offset, roster: roster_of(stored.membership()) }
}

pub(crate) fn stored_membership(membership: &Membership) -> StoredMembership {
    let id = (!membership.roster.is_empty()).then(|| log_id(membership.term, membership.offset));
    StoredMembership::new(id, raft_membership(&membership.roster))
}

/// The error after which openraft pauses, and tries a call again.
pub(crate) fn unreachable(why: &str) -> Unreachable<Types> {
    Unreachable::new(&io::Error::other(why))
}

/// What the log holds for `entry`.
pub(crate) fn command_of(entry: &RaftEntry) -> Arc<Command> {
    let roster = match &entry.payload {
        EntryPayload::Normal(proposal) => return proposal.0.clone(),
        EntryPayload::Blank => Roster::default(),
        EntryPayload::Membership(membership) => roster_of(membership),
    };
    Arc::new(Command { kind: Kind::RAFT, payload: roster.encode() })
}

/// `None` for one of Raft's own entries that cannot be decoded.
pub(crate) fn raft_entry(entry: log::Entry<'_>) -> Option<RaftEntry> {
    let payload = if entry.kind == Kind::RAFT {
        match Roster::decode(entry.payload)? {
            roster if roster.is_empty() => EntryPayload::Blank,
            roster => EntryPayload::Membership(raft_membership(&roster)),
        }
    } else {
        let command = Command { kind: entry.kind, payload: entry.payload.to_vec() };
        EntryPayload::Normal(Proposal(Arc::new(command)))
    };
    Some(RaftEntry { log_id: log_id(entry.term, entry.offset), payload })
}

/// About how much memory, or space in a message, `entry` takes.
pub(crate) fn weight_bytes(entry: &RaftEntry) -> usize {
    match &entry.payload {
        EntryPayload::Normal(proposal) => 128 + proposal.0.payload.len(),
        _ => 128,
    }
}
