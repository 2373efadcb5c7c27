//! How a member comes by its cluster's identity, and whose calls it heeds until all have it.
//! [`identity`](crate::cluster::identity) has the argument.

use std::sync::Arc;

use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};

use super::cluster_id::{ClusterId, IdBinding, Identity};
use crate::cluster::machine::Replicable;
use crate::cluster::membership::MemberId;
use crate::cluster::raft::applier::{Applier, Raft};
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::raft::types::{Vote, log_id, our_vote};
use crate::cluster::rpc::wire::{Answer, Call, Counter, WireVote};
use crate::units::{Offset, Term};

pub(crate) struct Binder<S> {
    me: MemberId,
    identity: Arc<Identity>,
    log: LogStore<S>,
    applier: Applier<S>,
    /// One change at a time, or a second would drop the entries that came after the first.
    changing: tokio::sync::Mutex<()>,
}

/// What becomes of a call.
pub(crate) enum Disposition<R> {
    Serve,
    Ignore,
    Answer(Answer<R>),
}

impl<S: Replicable> Binder<S> {
    pub fn new(me: MemberId, log: &LogStore<S>, applier: &Applier<S>) -> Arc<Self> {
        Arc::new(Self {
            me,
            identity: log.identity().clone(),
            log: log.clone(),
            applier: applier.clone(),
            changing: tokio::sync::Mutex::default(),
        })
    }

    /// The task that binds the identity once an entry of the present leader's is committed.
    pub async fn bind_once_committed(self: Arc<Self>) {
        let mut progress = self.applier.watch_progress();
        while !self.identity.binding().is_bound && progress.changed().await.is_ok() {
            let _changing = self.changing.lock().await;
            let (binding, applied) = (self.identity.binding(), self.applier.applied());
            if let Some(vote) = self.log.vote()
                && our_vote(&vote).term == applied.term
                && binding.id != ClusterId::default()
            {
                // A failure has broken the log, and the member withdraws for that.
                let _ = self.log.save_binding(vote, IdBinding { is_bound: true, ..binding }).await;
            }
        }
    }

    /// Whether a leader that claims `theirs` is, or could become, this member's.
    pub fn could_follow(&self, theirs: IdBinding) -> bool {
        !matches!(self.settled_verdict(theirs), Some(Disposition::Ignore))
    }

    /// Decides on a `call` from a member that claims `theirs`, and takes a leader's identity.
    pub async fn check_caller(
        &self,
        raft: &Raft<S>,
        call: &Call,
        theirs: IdBinding,
    ) -> Disposition<S::Receipt> {
        if let Some(settled) = self.settled_verdict(theirs) {
            return settled;
        }
        let Some(vote) = call.leaders_vote() else { return Disposition::Serve };
        let _changing = self.changing.lock().await;
        match self.settled_verdict(theirs) {
            Some(settled) => settled,
            None => self.adopt(raft, vote.into(), theirs).await.unwrap_or(Disposition::Ignore),
        }
    }

    /// `None` if the caller's claim could change this member's.
    fn settled_verdict(&self, theirs: IdBinding) -> Option<Disposition<S::Receipt>> {
        let ours = self.identity.binding();
        if ours.id == theirs.id {
            return (ours.is_bound || !theirs.is_bound).then_some(Disposition::Serve);
        }
        // Every member that can lead has the identity that was bound.
        ours.is_bound.then_some(Disposition::Ignore)
    }

    async fn adopt(
        &self,
        raft: &Raft<S>,
        vote: Vote,
        theirs: IdBinding,
    ) -> Option<Disposition<S::Receipt>> {
        let ours = self.identity.binding();
        let is_a_change = ours.id != theirs.id && ours.id != ClusterId::default();
        // Entries under another identity may be of another history, whatever their terms say. No
        // log has an entry 1 of term 0, so that an append after it makes Raft drop them all.
        let must_drop = is_a_change
            && self.applier.applied().offset == Offset(0)
            && self.log.holds_only_rafts_entries().await;
        let prev_log_id = must_drop.then(|| log_id(Term(0), Offset(1)));
        let probe =
            AppendEntriesRequest { vote, prev_log_id, entries: vec![], leader_commit: None };
        if let AppendEntriesResponse::HigherVote(own) = raft.append_entries(probe).await.ok()? {
            return Some(Disposition::Answer(Answer::HigherVote(self.outranking(own, vote))));
        }
        let is_saved = self.log.save_binding(vote, theirs).await.ok()?;
        is_saved.then_some(Disposition::Serve)
    }

    /// A vote that makes the leader with `theirs` stand again. This member's `own` does not if it
    /// is for the winner of the same term in another history.
    fn outranking(&self, own: Vote, theirs: Vote) -> WireVote {
        if own > theirs {
            return own.into();
        }
        WireVote { term: Counter(our_vote(&theirs).term.0 + 1), member: self.me, won: false }
    }
}
