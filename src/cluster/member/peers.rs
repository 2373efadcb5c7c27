//! Checks the messages of other members, and hands each to the part that it is for.
//!
//! A call that cannot be served just now is dropped, as the network might have done.

use std::sync::Arc;

use tokio::time::timeout;

use super::allegiance::{Allegiance, Heed};
use super::budget::Budget;
use super::follower::Follower;
use super::forward::Sighting;
use super::giving::Giving;
use super::leader::{Leader, OVERLOADED};
use super::lifecycle::Lifecycle;
use crate::cluster::identity::Claim;
use crate::cluster::link::Link;
use crate::cluster::log_store::LogStore;
use crate::cluster::machine::{Command, Replicable};
use crate::cluster::membership::MemberId;
use crate::cluster::settings::Settings;
use crate::cluster::wire::{Answer, Body, Call, Counter, Message};
use crate::log::Kind;
use crate::units::{Position, Term};

pub(super) struct Peers<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    log: LogStore<S>,
    lifecycle: Arc<Lifecycle<S>>,
    allegiance: Arc<Allegiance<S>>,
    leader: Arc<Leader<S>>,
    follower: Arc<Follower<S>>,
    giving: Giving<S>,
    settings: Settings,
    /// Other members' clients share this with our own.
    clients: Budget,
    /// For all other calls, so that clients cannot crowd out Raft.
    calls: Budget,
}

impl<S: Replicable> Peers<S> {
    #[expect(clippy::too_many_arguments, reason = "it joins the other parts together")]
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        log: &LogStore<S>,
        lifecycle: &Arc<Lifecycle<S>>,
        allegiance: &Arc<Allegiance<S>>,
        leader: &Arc<Leader<S>>,
        follower: &Arc<Follower<S>>,
        giving: Giving<S>,
        clients: &Budget,
        settings: Settings,
    ) -> Arc<Self> {
        Arc::new(Self {
            link: link.clone(),
            log: log.clone(),
            lifecycle: lifecycle.clone(),
            allegiance: allegiance.clone(),
            leader: leader.clone(),
            follower: follower.clone(),
            giving,
            settings,
            clients: clients.clone(),
            calls: Budget::new(),
        })
    }

    pub fn receive(
        self: &Arc<Self>,
        from: MemberId,
        message: Message<S::Receipt>,
        size_bytes: usize,
    ) -> Result<(), &'static str> {
        match message.body {
            Body::Answer { id, answer } => {
                answer.check(self.link.cluster_size())?;
                self.link.deliver(from, id, answer);
            }
            Body::Call { id, call } => {
                call.check(from, S::accepts)?;
                self.start_serving(from, message.sender.cluster, id, call, size_bytes);
            }
            // Its reason has passed, or the gate would have stopped it.
            Body::Refusal => {}
        }
        Ok(())
    }

    fn start_serving(
        self: &Arc<Self>,
        from: MemberId,
        claim: Claim,
        id: u64,
        call: Call,
        size_bytes: usize,
    ) {
        let is_for_a_client = matches!(call, Call::Forward { .. } | Call::ReadIndex);
        let budget = if is_for_a_client { &self.clients } else { &self.calls };
        let permit = budget.admit(size_bytes);
        // Raft sends again what it needs, but a client is better told that there is no room.
        if permit.is_none() && !is_for_a_client {
            return;
        }
        let this = self.clone();
        self.lifecycle.spawn(async move {
            if let Some(answer) = this.serve(from, claim, id, call, permit.is_some()).await {
                this.link.answer(from, id, answer);
            }
            drop(permit);
        });
    }

    async fn serve(
        &self,
        from: MemberId,
        claim: Claim,
        id: u64,
        call: Call,
        is_admitted: bool,
    ) -> Option<Answer<S::Receipt>> {
        // A member that has withdrawn may still hold the only intact copy.
        if let Call::Plea(plea) = call {
            return self.giving.answer(plea).await.map(Answer::Aid);
        }
        // Members that are joining ask this of each other, so it cannot wait for Raft.
        if let Call::Canvass = call {
            let standing = self.log.standing();
            let last = standing.last.map(Into::into);
            return Some(Answer::Standing { term: Counter(standing.term.0), last });
        }
        let raft = timeout(self.settings.round_trip(), self.lifecycle.raft()).await.ok()?.ok()?;
        match self.allegiance.heed(&raft, &call, claim).await {
            Heed::Serve => {}
            Heed::Ignore => return None,
            Heed::Answer(answer) => return Some(answer),
        }
        match call {
            Call::Canvass | Call::Plea(_) => None,
            Call::Append(append) => self.follower.append(&raft, from, append).await,
            Call::PreVote(candidacy) => self.follower.pre_vote(&raft, candidacy).await,
            Call::Vote(candidacy) => self.follower.vote(&raft, candidacy).await,
            Call::Offer { vote, snapshot } => Some(self.follower.offer(vote, snapshot).await),
            Call::Chunk { snapshot, position, data } => {
                Some(self.follower.chunk(snapshot, Position(position.0), data.0).await)
            }
            Call::Install { vote, snapshot } => {
                Some(self.follower.install(&raft, vote, snapshot).await)
            }
            Call::ReadIndex if is_admitted => Some(self.leader.read_index(&raft).await),
            Call::ReadIndex => Some(Answer::Refused(OVERLOADED.to_owned())),
            Call::Forward { boot, term, kind, payload } => {
                let term = Term(term.0);
                let command = Arc::new(Command { kind: Kind(kind), payload: payload.0 });
                // Even a refusal is remembered, so that no later copy can belie it.
                match self.leader.sight_forward(term, from, boot, id) {
                    Sighting::First if is_admitted => {
                        self.leader.propose(&raft, term, command).await
                    }
                    Sighting::First => Some(Answer::Refused(OVERLOADED.to_owned())),
                    Sighting::Repeat => None,
                    Sighting::Forgotten => {
                        Some(Answer::Uncertain("the leader has changed".to_owned()))
                    }
                }
            }
        }
    }
}
