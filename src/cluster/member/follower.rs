//! What a member does for a leader or a candidate: it takes entries and snapshots, and votes.

use std::sync::Arc;

use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest, VoteResponse};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::rejoin::Rejoin;
use crate::cluster::applier::{Applier, Raft};
use crate::cluster::link::Link;
use crate::cluster::log_store::LogStore;
use crate::cluster::machine::Replicable;
use crate::cluster::membership::{MemberId, Membership};
use crate::cluster::settings::Settings;
use crate::cluster::transfer::Receiver;
use crate::cluster::types::{LogId, Types, Vote, offset_after};
use crate::cluster::wire::{Answer, Append, Candidacy, SnapshotId, WireVote};
use crate::error::Result;
use crate::units::Position;

pub(super) struct Follower<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    log: LogStore<S>,
    applier: Applier<S>,
    rejoin: Arc<Rejoin<S>>,
    receiver: Arc<Receiver<S>>,
    settings: Settings,
    /// When an append last came from a leader.
    heard: Mutex<Option<Instant>>,
}

impl<S: Replicable> Follower<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        log: &LogStore<S>,
        applier: &Applier<S>,
        rejoin: &Arc<Rejoin<S>>,
        receiver: &Arc<Receiver<S>>,
        settings: Settings,
    ) -> Arc<Self> {
        Arc::new(Self {
            link: link.clone(),
            log: log.clone(),
            applier: applier.clone(),
            rejoin: rejoin.clone(),
            receiver: receiver.clone(),
            settings,
            heard: Mutex::default(),
        })
    }

    pub fn hears_a_leader(&self) -> bool {
        self.heard.lock().is_some_and(|heard| heard.elapsed() < self.settings.round_trip())
    }

    pub async fn append(
        &self,
        raft: &Raft<S>,
        from: MemberId,
        append: Append,
    ) -> Option<Answer<S::Receipt>> {
        let Some(entries) = append.decode_entries(S::accepts) else {
            let name = self.link.name(from);
            tracing::warn!("dropped an append from {name}: its entries make no sense");
            return None;
        };
        drop(append.entries);
        let request = AppendEntriesRequest {
            vote: append.vote.into(),
            prev_log_id: append.previous.map(LogId::from),
            entries,
            leader_commit: append.committed.map(LogId::from),
        };
        if self.vote_above(request.vote).is_none() {
            *self.heard.lock() = Some(Instant::now());
        }
        if append.pipelined {
            // If it has overtaken the append before it, a conflict would send the leader searching.
            let start = offset_after(request.prev_log_id.as_ref());
            timeout(self.settings.round_trip(), self.log.reached(start)).await.ok()?;
        }
        match raft.append_entries(request).await.ok()? {
            AppendEntriesResponse::Success => Some(Answer::Accepted),
            AppendEntriesResponse::Conflict => Some(Answer::Conflict),
            AppendEntriesResponse::HigherVote(vote) => Some(Answer::HigherVote(vote.into())),
            AppendEntriesResponse::PartialSuccess(_) => None,
        }
    }

    pub async fn pre_vote(&self, raft: &Raft<S>, asked: Candidacy) -> Option<Answer<S::Receipt>> {
        raft.pre_vote(self.vote_request(asked)?).await.ok().map(voted)
    }

    pub async fn vote(&self, raft: &Raft<S>, asked: Candidacy) -> Option<Answer<S::Receipt>> {
        raft.vote(self.vote_request(asked)?).await.ok().map(voted)
    }

    pub async fn offer(&self, vote: WireVote, snapshot: SnapshotId) -> Answer<S::Receipt> {
        if let Some(answer) = self.needs_no_snapshot(vote, snapshot).await {
            return answer;
        }
        or_refusal(self.receiver.offer(snapshot).await)
    }

    pub async fn chunk(&self, of: SnapshotId, at: Position, data: Vec<u8>) -> Answer<S::Receipt> {
        or_refusal(self.receiver.chunk(of, at, data).await)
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
        let membership = Membership::founding(self.link.cluster_size());
        or_refusal(self.receiver.install(raft, vote.into(), snapshot, &membership).await)
    }

    /// `None` for a candidate that Raft must not hear of.
    fn vote_request(&self, candidacy: Candidacy) -> Option<VoteRequest<Types>> {
        let last = candidacy.last.map(LogId::from);
        let would_found = last.is_none_or(|last| last.index == 0);
        if would_found && self.link.gate().knows_of_a_cluster() {
            return None;
        }
        self.rejoin.may_vote_for(last).then(|| VoteRequest::new(candidacy.vote.into(), last))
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
}

fn voted<R>(response: VoteResponse<Types>) -> Answer<R> {
    let last = response.last_log_id.map(Into::into);
    Answer::Voted { vote: response.vote.into(), granted: response.vote_granted, last }
}

fn or_refusal<R>(result: Result<Answer<R>>) -> Answer<R> {
    result.unwrap_or_else(|error| {
        tracing::warn!("cannot take the leader's snapshot: {error}");
        Answer::Refused(error.to_string())
    })
}
