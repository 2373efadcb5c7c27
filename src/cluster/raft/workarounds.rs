//! Every use of openraft that relies on how it works inside, and not on what it documents. Check
//! each one when upgrading it. `docs/replication.md` lists them.
//!
//! One more assumption shapes a whole file: [`pipeline`](super::pipeline) depends on how openraft
//! matches a follower's answers to its appends.

use std::{fmt, io};

use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, ClientWriteResult, VoteRequest, VoteResponse,
};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{Config, EntryPayload, SnapshotPolicy};
use tokio::sync::watch;
use tokio::task::unconstrained;

use super::applier::Raft;
use super::gather::Slot;
use super::types::{
    LogId, Proposal, RaftEntry, Types, Vote, log_id, our_vote, raft_membership, raft_vote,
};
use crate::cluster::machine::Replicable;
use crate::cluster::membership::{MemberId, Roster};
use crate::cluster::settings::{APPEND_ENTRIES, Settings, VANISHED_READ_PAUSE};
use crate::log::format::metadata;
use crate::units::{Offset, Term};

/// openraft with its timers off. They are fixed when it starts, so they could not adapt to a slow
/// network, and they would let a wiped member stand before it has caught up. `election::elections`
/// triggers the heartbeats and the elections instead.
pub(crate) fn config(settings: &Settings) -> Config {
    let percent = |percent: u64| settings.election_timeout.as_millis() as u64 * percent / 100;
    Config {
        enable_tick: false,
        enable_elect: false,
        // These three still limit a heartbeat, a request for a vote and openraft's leader lease. They
        // are set so high that our own timeouts always come first.
        heartbeat_interval: percent(2000),
        election_timeout_min: percent(2500),
        election_timeout_max: percent(3000),
        backoff: format!("{}ms ...{}ms", percent(10), percent(30)),
        // A restarted leader has forgotten which forwarded writes it took, and perhaps entries
        // that it sent before it synced them. It must not resume its term.
        enable_leader_restore: Some(false),
        // A repaired or wiped follower comes back with a shorter log. `rejoin` makes that safe.
        allow_log_reversion: Some(true),
        max_payload_entries: APPEND_ENTRIES,
        // `pipeline` counts on openraft offering entries as soon as the log has them.
        broadcast_submitted_on_append: Some(true),
        // The store decides when to take snapshots, and only the user when to delete.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    }
}

/// Asks Raft for its vote, bypassing its leader lease. With the timeouts of [`config`], that lease
/// would block elections for 30 election timeouts. The caller has checked for a live leader itself.
pub(crate) async fn vote_ignoring_lease<S: Replicable>(
    raft: &Raft<S>,
    vote: Vote,
    last_log_id: Option<LogId>,
) -> Option<VoteResponse<Types>> {
    // All that this flag does in a voter is to skip the lease.
    raft.vote(VoteRequest { vote, last_log_id, leadership_transfer: true }).await.ok()
}

/// Ends this member's leadership of `term`, by forging a request for a vote from `transferee`.
///
/// openraft cannot cancel a leadership transfer. If the transferee never stands, the old leader
/// would neither serve nor stand again, and there may be no other member that can.
pub(crate) async fn step_down<S: Replicable>(raft: &Raft<S>, term: Term, transferee: MemberId) {
    let Ok(last) = last_log_id(raft).await else { return };
    let vote = raft_vote(metadata::Vote { term: Term(term.0 + 1), member: transferee, won: false });
    vote_ignoring_lease(raft, vote, last).await;
}

/// Has Raft accept the leader with `vote`, by forging an empty append from it. The response is
/// `HigherVote` if Raft rejects that leader.
///
/// openraft has no call that empties a follower's log, which a member needs when it changes its
/// cluster id. With `drop_log`, the append claims to follow entry 1 of term 0. No log has that entry,
/// so Raft finds a conflict, and truncates all that follows the founding entry.
pub(crate) async fn follow<S: Replicable>(
    raft: &Raft<S>,
    vote: Vote,
    drop_log: bool,
) -> Option<AppendEntriesResponse<Types>> {
    let prev_log_id = drop_log.then(|| log_id(Term(0), Offset(1)));
    let append = AppendEntriesRequest { vote, prev_log_id, entries: vec![], leader_commit: None };
    raft.append_entries(append).await.ok()
}

/// The vote to answer a rejected leader with, so that it steps down. openraft does so only for a
/// greater vote than `theirs`. This member's `own` is not greater if it is for the winner of the same
/// term under another cluster id, so one of the next term is forged.
pub(crate) fn outranking_vote(own: Vote, theirs: Vote, me: MemberId) -> Vote {
    if own > theirs {
        return own;
    }
    let term = Term(our_vote(&theirs).term.0 + 1);
    raft_vote(metadata::Vote { term, member: me, won: false })
}

/// Writes a new cluster's first entry straight to the log, before Raft starts. openraft's own
/// `initialize` would also start an election, without asking our rules.
pub(crate) async fn write_founding_entry(
    log: &mut impl RaftLogStorage<Types>,
    founders: &Roster,
) -> io::Result<()> {
    let payload = EntryPayload::Membership(raft_membership(founders));
    log.append([RaftEntry { log_id: log_id(Term(0), Offset(0)), payload }], IOFlushed::noop()).await
}

/// Proposes `writes`, which Raft appends only if it leads `term`.
///
/// openraft's batch call cannot name a term. But it merges the single writes that it finds waiting
/// into one append, so they are all queued without yielding to it.
pub(crate) async fn propose_together<S: Replicable>(
    raft: &Raft<S>,
    term: Term,
    writes: impl Iterator<Item = (Proposal, Slot<ClientWriteResult<Types>>)>,
) {
    unconstrained(async {
        for (proposal, slot) in writes {
            // If Raft has stopped, the slot stays empty.
            let _ = raft.write(proposal).with_leader(term.0).responder(slot).await;
        }
    })
    .await;
}

/// Raft's last entry, including every write that was proposed before this call. Those may not have
/// reached our log yet, but openraft serves this request from the same queue, and so after them.
pub(crate) async fn last_log_id<S: Replicable>(
    raft: &Raft<S>,
) -> Result<Option<LogId>, Fatal<Types>> {
    raft.with_raft_state(|state| state.log_ids.last().copied()).await
}

/// Whether a new leader would still refuse writes, as openraft does until a majority has answered it.
pub(crate) fn awaits_first_quorum<S: Replicable>(raft: &Raft<S>) -> bool {
    raft.metrics().borrow_watched().last_quorum_acked.is_none()
}

/// Returns once [`awaits_first_quorum`] is false, or this member does not lead.
pub(crate) async fn first_quorum<S: Replicable>(raft: &Raft<S>) {
    let mut metrics = raft.metrics();
    while metrics.borrow_watched().state.is_leader() && awaits_first_quorum(raft) {
        if metrics.changed().await.is_err() {
            return;
        }
    }
}

/// Asks Raft to purge the entries below `base`, where the store has a snapshot. Harmless to repeat.
///
/// openraft purges no further than the last snapshot that it built itself. So it is first told to
/// build one, and the [applier](super::applier) hands it the existing one.
pub(crate) async fn request_purge<S: Replicable>(
    raft: &Raft<S>,
    base: Offset,
) -> Result<(), Fatal<Types>> {
    raft.trigger().snapshot().await?;
    raft.trigger().purge_log(base.0 - 1).await
}

/// The way out of a read, for a follower, of entries that were compacted or truncated meanwhile.
///
/// openraft forbids an empty result, and stops for good on an error. So the read never returns, and
/// the replication stream that waits for it fails with a network error. openraft retries after
/// that, and then sees that the entries are gone.
#[derive(Default)]
pub(super) struct VanishedReads(watch::Sender<()>);

impl VanishedReads {
    /// Called by the read, in place of returning.
    pub async fn hang<T>(&self) -> T {
        tokio::time::sleep(VANISHED_READ_PAUSE).await;
        self.0.send_replace(());
        std::future::pending().await
    }

    /// Returns once some read hangs. The stream must then fail, which drops that read.
    pub fn next(&self) -> impl Future<Output = ()> + use<> {
        let mut hung = self.0.subscribe();
        async move { _ = hung.changed().await }
    }
}

/// Why Raft stopped, in words for an operator. openraft keeps our I/O errors only as text, and puts
/// Rust type names before it, which are cut off here.
pub(crate) fn plain_cause(error: &impl fmt::Display) -> String {
    let text = error.to_string();
    match text.split_once(&format!("{}: ", std::any::type_name::<io::Error>())) {
        Some((_, ours)) => ours.to_owned(),
        None => text,
    }
}
