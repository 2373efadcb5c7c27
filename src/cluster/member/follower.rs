//! What a member does for a leader: it takes entries and snapshots.

use std::sync::Arc;

use openraft::EntryPayload;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use tokio::time::timeout;

use crate::cluster::machine::Replicable;
use crate::cluster::membership::MemberId;
use crate::cluster::raft::applier::{Applier, Raft};
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::raft::types::{LogId, RaftEntry, Vote, offset_after};
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Append, SnapshotId, WireVote};
use crate::cluster::settings::Settings;
use crate::cluster::storage::disk_reserve::DiskReserve;
use crate::cluster::throttle::LogThrottle;
use crate::cluster::transfer::Receiver;
use crate::error::Result;
use crate::units::{Position, Term};

pub(super) struct Follower<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    log: LogStore<S>,
    applier: Applier<S>,
    disk_reserve: Arc<DiskReserve<S>>,
    receiver: Arc<Receiver<S>>,
    settings: Settings,
    /// The leader retries what is refused, so these two warnings would repeat many times a second.
    bad_append_warning: LogThrottle,
    snapshot_warning: LogThrottle,
}

impl<S: Replicable> Follower<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        log: &LogStore<S>,
        applier: &Applier<S>,
        disk_reserve: &Arc<DiskReserve<S>>,
        receiver: &Arc<Receiver<S>>,
        settings: Settings,
    ) -> Arc<Self> {
        Arc::new(Self {
            link: link.clone(),
            log: log.clone(),
            applier: applier.clone(),
            disk_reserve: disk_reserve.clone(),
            receiver: receiver.clone(),
            settings,
            bad_append_warning: LogThrottle::default(),
            snapshot_warning: LogThrottle::default(),
        })
    }

    pub async fn append(
        &self,
        raft: &Raft<S>,
        from: MemberId,
        append: Append,
    ) -> Option<Answer<S::Receipt>> {
        let Some(entries) = append.decode_entries(S::accepts) else {
            if self.bad_append_warning.allows() {
                let name = self.link.name(from);
                tracing::warn!("dropped an append from {name}: its entries make no sense");
            }
            return None;
        };
        let size_bytes = append.entries.0.len() as u64;
        drop(append.entries);
        let request = AppendEntriesRequest {
            vote: append.vote.into(),
            prev_log_id: append.previous.map(LogId::from),
            entries,
            leader_commit: append.committed.map(LogId::from),
        };
        if append.pipelined {
            // This append may have arrived before the one that precedes it, so wait for that.
            // Answering with a conflict would make the leader search backwards for a match.
            let start = offset_after(request.prev_log_id.as_ref());
            timeout(self.settings.outcome_wait(), self.log.reached(start)).await.ok()?;
        }
        if self.may_refuse(&request.entries, Term(append.vote.term.0))
            && let Err(no_space) =
                self.disk_reserve.take_for_leader(request.entries.len() as u64, size_bytes).await
        {
            return Some(Answer::Refused(no_space.to_string()));
        }
        match raft.append_entries(request).await.ok()? {
            AppendEntriesResponse::Success if self.applier.is_awaited() => {
                Some(Answer::AcceptedAndAwaited)
            }
            AppendEntriesResponse::Success => Some(Answer::Accepted),
            AppendEntriesResponse::Conflict => Some(Answer::Conflict),
            AppendEntriesResponse::HigherVote(vote) => Some(Answer::HigherVote(vote.into())),
            AppendEntriesResponse::PartialSuccess(_) => None,
        }
    }

    /// Whether `entries`, from the leader of `term`, may be refused for lack of disk space.
    ///
    /// Not before that leader has committed an entry. Until then this member may have applied too
    /// little to free any space by compacting, and the leader may need it in order to commit.
    fn may_refuse(&self, entries: &[RaftEntry], term: Term) -> bool {
        let is_a_write = |entry: &RaftEntry| matches!(entry.payload, EntryPayload::Normal(_));
        let leader_has_committed = self.applier.applied().term == term;
        leader_has_committed && entries.iter().any(is_a_write)
    }

    pub async fn offer(&self, vote: WireVote, snapshot: SnapshotId) -> Answer<S::Receipt> {
        if let Some(answer) = self.needs_no_snapshot(vote, snapshot).await {
            return answer;
        }
        self.or_refusal(self.receiver.offer(snapshot).await)
    }

    pub async fn chunk(&self, of: SnapshotId, at: Position, data: Vec<u8>) -> Answer<S::Receipt> {
        self.or_refusal(self.receiver.chunk(of, at, data).await)
    }

    pub async fn install(
        &self,
        raft: &Raft<S>,
        vote: WireVote,
        snapshot: SnapshotId,
    ) -> Answer<S::Receipt> {
        if let Some(answer) = self.needs_no_snapshot(vote, snapshot).await {
            return answer;
        }
        self.or_refusal(self.receiver.install(raft, vote.into(), snapshot).await)
    }

    /// This member's vote, if it outranks `theirs`.
    fn vote_above(&self, theirs: Vote) -> Option<Vote> {
        self.log.vote().filter(|ours| *ours > theirs)
    }

    /// The answer to a deposed leader, or for a snapshot that the state has already passed.
    async fn needs_no_snapshot(
        &self,
        vote: WireVote,
        snapshot: SnapshotId,
    ) -> Option<Answer<S::Receipt>> {
        if let Some(ours) = self.vote_above(vote.into()) {
            return Some(Answer::HigherVote(ours.into()));
        }
        let is_passed = snapshot.offset.0 <= self.applier.applied().offset.0;
        // What is applied is committed, but this member's own copy may not be synced yet.
        (is_passed && self.log.flush().await.is_ok()).then_some(Answer::Installed(vote))
    }

    fn or_refusal(&self, result: Result<Answer<S::Receipt>>) -> Answer<S::Receipt> {
        result.unwrap_or_else(|error| {
            if self.snapshot_warning.allows() {
                tracing::warn!("cannot take the leader's snapshot: {error}");
            }
            Answer::Refused(error.to_string())
        })
    }
}
