//! Leadership transfer (section 3.10 of Ongaro's thesis on Raft): a leader has another voter, the
//! transferee, replace it without an election timeout. It does so when it stops, is removed, runs
//! out of disk space, or is asked to.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use openraft::async_runtime::WatchReceiver;
use tokio::time::{sleep, timeout};

use super::failure_detector::FailureDetector;
use crate::cluster::machine::Replicable;
use crate::cluster::membership::MemberId;
use crate::cluster::proposals::leader::Leader;
use crate::cluster::raft::applier::Raft;
use crate::cluster::raft::workarounds;
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Call, Counter};
use crate::cluster::settings::{Settings, TRANSFER_POLL};

pub(crate) struct LeadershipTransfer<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    leader: Arc<Leader<S>>,
    detector: Arc<FailureDetector<S>>,
    settings: Settings,
}

impl<S: Replicable> LeadershipTransfer<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        leader: &Arc<Leader<S>>,
        detector: &Arc<FailureDetector<S>>,
        settings: Settings,
    ) -> Arc<Self> {
        let (link, leader, detector) = (link.clone(), leader.clone(), detector.clone());
        Arc::new(Self { link, leader, detector, settings })
    }

    /// The task that transfers the leadership whenever a write is refused for lack of disk space,
    /// if another member has the space.
    pub async fn transfer_when_full(&self, raft: &Raft<S>) {
        loop {
            let refused_bytes = self.leader.ran_out_of_space().await;
            self.transfer(raft, refused_bytes).await;
            sleep(self.settings.election_timeout).await;
        }
    }

    /// If this member leads, transfers the leadership, and stays until the others follow the new
    /// leader. A write that they sent here after it had stopped would have an unknown outcome.
    pub async fn retire(&self, raft: &Raft<S>) {
        let has_led = self.detector.term_led(raft).is_some();
        self.transfer(raft, 0).await;
        if !has_led || self.detector.term_led(raft).is_some() {
            return;
        }
        let released_by = |member| async move {
            while let Some(Answer::Willing(false)) =
                self.link.call_briefly(member, Call::MayLeave).await
            {
                sleep(TRANSFER_POLL).await;
            }
        };
        let others = self.link.book().others(Duration::ZERO);
        let time_limit = self.settings.election_timeout + self.detector.adaptive_margin();
        let _ = timeout(time_limit, join_all(others.into_iter().map(released_by))).await;
    }

    /// If this member leads, finishes its writes and transfers the leadership to any voter with
    /// `free_bytes` of disk space. Returns once that voter leads, or the attempt has timed out.
    pub async fn transfer(&self, raft: &Raft<S>, free_bytes: u64) {
        let mut candidates = self.link.book().latest().roster.staying_voters();
        candidates.remove(&self.link.me());
        self.transfer_to(raft, candidates, free_bytes).await;
    }

    /// As [`Self::transfer`], but only to one of `candidates`.
    pub async fn transfer_to(
        &self,
        raft: &Raft<S>,
        candidates: BTreeSet<MemberId>,
        free_bytes: u64,
    ) {
        let time_limit = self.settings.election_timeout + self.detector.adaptive_margin();
        let Some(term) = self.detector.term_led(raft) else { return };
        if self.detector.leaders_trouble().is_some() {
            return;
        }
        let Ok(Some(transferee)) =
            timeout(time_limit, self.find_transferee(raft, candidates, free_bytes)).await
        else {
            return;
        };
        let _paused = self.leader.pause_writes();
        let mut has_begun = false;
        let transferred = async {
            while !self.leader.is_idle() || !is_ready_for(raft, transferee) {
                sleep(TRANSFER_POLL).await;
            }
            tracing::info!("transferring the leadership to {}", self.link.name(transferee));
            has_begun = true;
            let _ = raft.trigger().transfer_leader(transferee).await;
            while self.detector.live_leader(raft).is_none_or(|it| it.member == self.link.me()) {
                sleep(TRANSFER_POLL).await;
            }
        };
        let _ = timeout(time_limit, transferred).await;
        if has_begun && self.detector.term_led(raft) == Some(term) {
            // The disk may hang, and must not keep a member from stopping.
            let _ = timeout(time_limit, workarounds::step_down(raft, term, transferee)).await;
        }
    }

    /// Whether `member` answers, and says that it could lead with `free_bytes` free.
    pub async fn can_lead(&self, member: MemberId, free_bytes: u64) -> bool {
        let answer = self.link.call(member, Call::CanLead { free_bytes: Counter(free_bytes) });
        matches!(answer.await, Some(Answer::Willing(true)))
    }

    /// The first of `candidates` that is able to lead, and has caught up with the log as it is now.
    async fn find_transferee(
        &self,
        raft: &Raft<S>,
        candidates: BTreeSet<MemberId>,
        free_bytes: u64,
    ) -> Option<MemberId> {
        let last_index = raft.metrics().borrow_watched().last_log_index;
        let ask = |peer| async move {
            let is_willing = self.can_lead(peer, free_bytes).await;
            while is_willing && last_matched(raft, peer) < last_index {
                sleep(TRANSFER_POLL).await;
            }
            is_willing.then_some(peer)
        };
        let mut answers: FuturesUnordered<_> = candidates.into_iter().map(ask).collect();
        while let Some(answer) = answers.next().await {
            if answer.is_some() {
                return answer;
            }
        }
        None
    }
}

/// Whether every write has been answered, and `transferee` has them all.
fn is_ready_for<S: Replicable>(raft: &Raft<S>, transferee: MemberId) -> bool {
    let matched = last_matched(raft, transferee);
    let metrics = raft.metrics();
    let metrics = metrics.borrow_watched();
    let applied = metrics.last_applied.map(|id| id.index);
    applied == metrics.last_log_index && matched == metrics.last_log_index
}

/// The index of the last entry that `follower` is known to share with this leader.
pub(crate) fn last_matched<S: Replicable>(raft: &Raft<S>, follower: MemberId) -> Option<u64> {
    let metrics = raft.metrics();
    let metrics = metrics.borrow_watched();
    Some(metrics.replication.as_ref()?.get(&follower)?.as_ref()?.index)
}
