//! The path of a client's request, from the member that was asked to the leader's log.
//!
//! 1. A write waits in a queue as a [`submission`], until [`dispatch`] puts it in a [`batch`].
//! 2. [`requests`] sends the batch to the leader, which may be this member. It also asks the leader
//!    for a read index, for a linearizable read.
//! 3. There, [`forward`] puts each member's batches back in order, and drops repeated ones.
//! 4. The [`leader`] proposes the writes to Raft, except those that [`deduplication`] can answer
//!    without an entry.

pub(crate) mod batch;
pub(super) mod deduplication;
pub(super) mod dispatch;
pub(super) mod forward;
pub(super) mod leader;
pub(super) mod requests;
pub(super) mod submission;
