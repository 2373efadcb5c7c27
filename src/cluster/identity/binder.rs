//! Adopts a leader's cluster id, binds it, and ignores calls from other clusters.

use std::sync::Arc;

use openraft::raft::AppendEntriesResponse;

use super::cluster_id::{IdBinding, Identity};
use super::rules::{self, IdMatch};
use crate::cluster::machine::Replicable;
use crate::cluster::membership::MemberId;
use crate::cluster::raft::applier::{Applier, Raft};
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::raft::types::{Vote, our_vote};
use crate::cluster::raft::workarounds;
use crate::cluster::rpc::wire::{Answer, Call};
use crate::units::Offset;

pub(crate) struct Binder<S> {
    me: MemberId,
    identity: Arc<Identity>,
    log: LogStore<S>,
    applier: Applier<S>,
    /// Held while the id changes. A second change at the same time would drop entries that arrived
    /// after the first.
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

    /// The task that binds the id once an entry of the present leader's term is committed.
    pub async fn bind_once_committed(self: Arc<Self>) {
        let mut progress = self.applier.watch_progress();
        while !self.identity.binding().is_bound && progress.changed().await.is_ok() {
            let _changing = self.changing.lock().await;
            let (binding, applied) = (self.identity.binding(), self.applier.applied());
            if let Some(vote) = self.log.vote()
                && rules::may_bind(binding, our_vote(&vote).term, applied.term)
            {
                // The error can be ignored: it has broken the log, which makes the member withdraw.
                let _ = self.log.save_binding(vote, IdBinding { is_bound: true, ..binding }).await;
            }
        }
    }

    /// Whether a leader whose binding is `theirs` is, or could become, this member's.
    pub fn could_follow(&self, theirs: IdBinding) -> bool {
        rules::compare(self.identity.binding(), theirs) != IdMatch::Foreign
    }

    /// Decides whether to serve a `call` from a member whose binding is `theirs`. If the caller
    /// leads, its id may be adopted first.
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

    /// `None` if the caller's binding could replace this member's.
    fn settled_verdict(&self, theirs: IdBinding) -> Option<Disposition<S::Receipt>> {
        match rules::compare(self.identity.binding(), theirs) {
            IdMatch::Same => Some(Disposition::Serve),
            IdMatch::Foreign => Some(Disposition::Ignore),
            IdMatch::Adoptable => None,
        }
    }

    async fn adopt(
        &self,
        raft: &Raft<S>,
        vote: Vote,
        theirs: IdBinding,
    ) -> Option<Disposition<S::Receipt>> {
        let must_drop = rules::replaces_an_id(self.identity.binding(), theirs)
            && self.applier.applied().offset == Offset(0)
            && self.log.holds_only_rafts_entries().await;
        let response = workarounds::follow(raft, vote, must_drop).await?;
        if let AppendEntriesResponse::HigherVote(own) = response {
            let higher = workarounds::outranking_vote(own, vote, self.me);
            return Some(Disposition::Answer(Answer::HigherVote(higher.into())));
        }
        let is_saved = self.log.save_binding(vote, theirs).await.ok()?;
        is_saved.then_some(Disposition::Serve)
    }
}
