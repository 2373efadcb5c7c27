//! How a leader that is leaving, or has no room, gives its place to a member that can fill it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::VoteRequest;
use tokio::time::{sleep, timeout};

use super::conditions::Conditions;
use super::leader::Leader;
use crate::cluster::applier::Raft;
use crate::cluster::link::Link;
use crate::cluster::machine::Replicable;
use crate::cluster::membership::MemberId;
use crate::cluster::settings::Settings;
use crate::cluster::types::raft_vote;
use crate::cluster::wire::{Answer, Call, Counter};
use crate::log::format::metadata;
use crate::units::Term;

const POLL: Duration = Duration::from_millis(2);

pub(super) struct Succession<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    leader: Arc<Leader<S>>,
    conditions: Arc<Conditions<S>>,
    settings: Settings,
}

impl<S: Replicable> Succession<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        leader: &Arc<Leader<S>>,
        conditions: &Arc<Conditions<S>>,
        settings: Settings,
    ) -> Arc<Self> {
        let (link, leader, conditions) = (link.clone(), leader.clone(), conditions.clone());
        Arc::new(Self { link, leader, conditions, settings })
    }

    /// Hands over whenever a write is refused for lack of room, and another member has it.
    pub async fn give_way_when_full(&self, raft: &Raft<S>) {
        loop {
            let refused_bytes = self.leader.ran_out_of_room().await;
            self.hand_over(raft, refused_bytes).await;
            sleep(self.settings.election_timeout).await;
        }
    }

    /// If this member leads, hands over, and stays until the others have turned to its heir. A write
    /// that they sent here after it had stopped would have an unknown outcome.
    pub async fn retire(&self, raft: &Raft<S>) {
        let has_led = self.conditions.term_led(raft).is_some();
        self.hand_over(raft, 0).await;
        if !has_led || self.conditions.term_led(raft).is_some() {
            return;
        }
        let released_by = |member| async move {
            while let Some(Answer::Willing(false)) =
                self.link.call_briefly(member, Call::MayLeave).await
            {
                sleep(POLL).await;
            }
        };
        let others = self.link.book().others(Duration::ZERO);
        let patience = self.settings.election_timeout + self.conditions.stretch();
        let _ = timeout(patience, join_all(others.into_iter().map(released_by))).await;
    }

    /// If this member leads, finishes its writes and has one with `room_bytes` free take over.
    /// Returns once that one leads, or it is clear that none will soon.
    pub async fn hand_over(&self, raft: &Raft<S>, room_bytes: u64) {
        let mut heirs = self.link.book().latest().roster.staying_voters();
        heirs.remove(&self.link.me());
        self.hand_over_to(raft, heirs, room_bytes).await;
    }

    /// The same, with one of `heirs` to take over.
    pub async fn hand_over_to(&self, raft: &Raft<S>, heirs: BTreeSet<MemberId>, room_bytes: u64) {
        let patience = self.settings.election_timeout + self.conditions.stretch();
        let Some(term) = self.conditions.term_led(raft) else { return };
        if self.conditions.leaders_trouble().is_some() {
            return;
        }
        let Ok(Some(heir)) = timeout(patience, self.find_heir(raft, heirs, room_bytes)).await
        else {
            return;
        };
        let _paused = self.leader.pause_writes();
        let mut has_invited = false;
        let handed_over = async {
            while !self.leader.is_idle() || !is_ready_for(raft, heir) {
                sleep(POLL).await;
            }
            tracing::info!("handing the leadership over to {}", self.link.name(heir));
            has_invited = true;
            let _ = raft.trigger().transfer_leader(heir).await;
            while self.conditions.live_leader(raft).is_none_or(|it| it.member == self.link.me()) {
                sleep(POLL).await;
            }
        };
        let _ = timeout(patience, handed_over).await;
        if has_invited && self.conditions.term_led(raft) == Some(term) {
            // The disk may hang, and must not keep a member from stopping.
            let _ = timeout(patience, step_down(raft, term, heir)).await;
        }
    }

    /// Whether `member` answers, and says that it could lead with `room_bytes` free.
    pub async fn can_lead(&self, member: MemberId, room_bytes: u64) -> bool {
        let answer = self.link.call(member, Call::CanLead { room_bytes: Counter(room_bytes) });
        matches!(answer.await, Some(Answer::Willing(true)))
    }

    /// The first of `heirs` that is able to lead, and holds all that this one held when it asked.
    async fn find_heir(
        &self,
        raft: &Raft<S>,
        heirs: BTreeSet<MemberId>,
        room_bytes: u64,
    ) -> Option<MemberId> {
        let last_index = raft.metrics().borrow_watched().last_log_index;
        let ask = |peer| async move {
            let is_willing = self.can_lead(peer, room_bytes).await;
            while is_willing && last_matched(raft, peer) < last_index {
                sleep(POLL).await;
            }
            is_willing.then_some(peer)
        };
        let mut answers: FuturesUnordered<_> = heirs.into_iter().map(ask).collect();
        while let Some(answer) = answers.next().await {
            if answer.is_some() {
                return answer;
            }
        }
        None
    }
}

/// Ends this member's `term`, by giving `heir` the vote that it has not come for.
///
/// openraft never calls a transfer off. Its leader would neither serve nor stand again, and there may
/// be no other member that can.
async fn step_down<S: Replicable>(raft: &Raft<S>, term: Term, heir: MemberId) {
    let Ok(last_log_id) = raft.with_raft_state(|state| state.log_ids.last().copied()).await else {
        return;
    };
    let vote = raft_vote(metadata::Vote { term: Term(term.0 + 1), member: heir, won: false });
    let _ = raft.vote(VoteRequest { vote, last_log_id, leadership_transfer: true }).await;
}

/// Whether every write has been answered, and `heir` has them all.
fn is_ready_for<S: Replicable>(raft: &Raft<S>, heir: MemberId) -> bool {
    let matched = last_matched(raft, heir);
    let metrics = raft.metrics();
    let metrics = metrics.borrow_watched();
    let applied = metrics.last_applied.map(|id| id.index);
    applied == metrics.last_log_index && matched == metrics.last_log_index
}

/// The index of the last entry that `follower` is known to share with this leader.
pub(super) fn last_matched<S: Replicable>(raft: &Raft<S>, follower: MemberId) -> Option<u64> {
    let metrics = raft.metrics();
    let metrics = metrics.borrow_watched();
    Some(metrics.replication.as_ref()?.get(&follower)?.as_ref()?.index)
}
