//! The traits that a replicated state machine implements, and the wrapper that stores the
//! membership beside it.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::sync::Arc;

use super::membership::Membership;
use crate::error::{Error, Result};
use crate::log::{Entry, Kind, Log};
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::store::StateMachine;
use crate::store::hints::Hints;
use crate::units::Offset;

/// An entry that has no offset yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Command {
    pub kind: Kind,
    pub payload: Vec<u8>,
}

/// A leader's filter for writes that need no log entry, such as a client's retries. It remembers
/// the writes that it has let pass, and is created empty at a moment when the state `S` has applied
/// the whole log.
///
/// This is only an optimisation. Raft may refuse a write that has passed, so applying must check
/// again.
pub(crate) trait DedupFilter<S: Replicable>: Default + Send + 'static {
    /// Why a write takes no entry.
    type Withheld: Send + Sync;

    /// Whether `command` could be withheld. No filter is created until such a write comes.
    fn is_needed_by(command: &Command) -> bool;

    /// Decides whether `command` needs an entry, given `state` and all writes that have passed
    /// since. It may add to the command what only the leader knows.
    fn dedup(&mut self, state: &S, log: &Log, command: &mut Command) -> Filtered<Self::Withheld>;

    /// The answer to a withheld write, once `state` holds the earlier writes that the decision was
    /// based on.
    fn receipt(withheld: &Self::Withheld, state: &S) -> Option<S::Receipt>;
}

/// For a state machine whose writes all need their entries.
#[derive(Default)]
pub(crate) struct NoDedupFilter;

impl<S: Replicable> DedupFilter<S> for NoDedupFilter {
    type Withheld = Infallible;

    fn is_needed_by(_: &Command) -> bool {
        false
    }

    fn dedup(&mut self, _: &S, _: &Log, _: &mut Command) -> Filtered<Infallible> {
        Filtered::Append
    }

    fn receipt(withheld: &Infallible, _: &S) -> Option<S::Receipt> {
        match *withheld {}
    }
}

pub(crate) enum Filtered<W> {
    Append,
    /// The write is a retry of one that is in the log. No later entry can change that.
    Repeat(W),
    /// Its precondition fails. Like a read, that answer is valid only if this member still leads.
    Unmet(W),
}

/// A state machine that a cluster can replicate.
pub(crate) trait Replicable: StateMachine {
    /// What a writer is told of its entry. The leader sends it to the member that was asked.
    type Receipt: Clone + Send + Sync + 'static;

    /// Keeps out of the log the writes that would change nothing.
    type DedupFilter: DedupFilter<Self>;

    /// Whether a writer can make entries of this kind. A member takes no others from its peers.
    fn accepts(kind: Kind) -> bool;

    /// Whether applying this entry would do what its writer meant. A member stops before one for
    /// which it would not, rather than come to another state than the members that understand it.
    fn understands(kind: Kind, payload: &[u8]) -> bool;

    /// How much of `command` counts against the limit on a payload.
    fn payload_bytes(command: &Command) -> usize {
        command.payload.len()
    }

    /// The receipt for the entry at `offset` of `log`, which gave `output` when it was applied.
    fn receipt(output: Self::Output, offset: Offset, log: &Log) -> Self::Receipt;
}

/// Whether no state machine sees entries of this kind: Raft's own, and those that a repair gave up
/// before the log was restored into a cluster.
pub(super) fn is_for_no_machine(kind: Kind) -> bool {
    kind == Kind::RAFT || kind == Kind::LOST
}

/// The state in a member's store: the membership, and the state machine `S`, which sees none of
/// Raft's own entries. In a snapshot the membership is the first item, and the items of `S` follow.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Replicated<S> {
    /// It has no members until an entry names some. Only in a restored log is that not the first.
    membership: Arc<Membership>,
    inner: S,
}

impl<S> Replicated<S> {
    pub fn into_inner(self) -> S {
        self.inner
    }

    pub(super) fn inner_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    pub(super) fn membership(&self) -> Arc<Membership> {
        self.membership.clone()
    }
}

impl<S> Borrow<S> for Replicated<S> {
    fn borrow(&self) -> &S {
        &self.inner
    }
}

impl<S: StateMachine> StateMachine for Replicated<S> {
    /// `None` for Raft's own entries.
    type Output = Option<S::Output>;

    const HINTS: Hints = S::HINTS;

    fn apply(&mut self, entry: Entry<'_>) -> Self::Output {
        if !is_for_no_machine(entry.kind) {
            return Some(self.inner.apply(entry));
        }
        if let Some(membership) = self.membership.changed_by(entry) {
            self.membership = Arc::new(membership);
        }
        None
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> Result<()> {
        if writer.at().offset > Offset(0) {
            writer.put(self.membership.to_item())?;
        }
        self.inner.snapshot(writer)
    }

    fn restore(reader: &mut SnapshotReader) -> Result<Self> {
        let mut membership = Arc::default();
        // Above offset 0, the first item is always the membership. Its tag alone would not prove
        // that, as `S` may write any bytes.
        if reader.header().at.offset > Offset(0)
            && let Some(item) = reader.next_item()?
        {
            let found = Membership::from_item(item).ok_or_else(|| {
                Error::state_machine("the snapshot does not start with the cluster's membership")
            })?;
            membership = Arc::new(found);
        }
        Ok(Self { membership, inner: S::restore(reader)? })
    }

    fn compacted(&mut self, first_offset: Offset) {
        self.inner.compacted(first_offset);
    }
}
