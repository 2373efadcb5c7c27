//! Sends a batch of writes, or a request for a read index, to whichever member leads.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;

use tokio::task::unconstrained;
use tokio::time::{Instant, sleep, timeout};

use super::batch::{self, Batch, Verdict, WriteFailure};
use super::forward::ForwardId;
use super::leader::Leader;
use crate::cluster::election::failure_detector::{FailureDetector, Leadership};
use crate::cluster::error::ClusterError;
use crate::cluster::machine::Replicable;
use crate::cluster::member::lifecycle::Lifecycle;
use crate::cluster::raft::applier::{Applier, Raft};
use crate::cluster::raft::workarounds;
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Blob, Call, Counter};
use crate::cluster::settings::Settings;
use crate::units::Offset;

const NO_LEADER: &str =
    "there is no leader; try again once a majority of the members can reach each other";
const CATCHING_UP: &str = "this member is still catching up; try again, or ask another";

pub(crate) struct Requests<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    applier: Applier<S>,
    lifecycle: Arc<Lifecycle<S>>,
    leader: Arc<Leader<S>>,
    detector: Arc<FailureDetector<S>>,
    settings: Settings,
}

/// Why there is nobody to take a request to.
pub(crate) enum NoLeader {
    Yet,
    /// This member has left the cluster, for this reason.
    Ever(String),
}

impl<S: Replicable> Requests<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        applier: &Applier<S>,
        lifecycle: &Arc<Lifecycle<S>>,
        leader: &Arc<Leader<S>>,
        detector: &Arc<FailureDetector<S>>,
        settings: Settings,
    ) -> Arc<Self> {
        Arc::new(Self {
            link: link.clone(),
            applier: applier.clone(),
            lifecycle: lifecycle.clone(),
            leader: leader.clone(),
            detector: detector.clone(),
            settings,
        })
    }

    /// Has the leader take `batch`. `numbers` runs from the oldest forward in flight to this one.
    pub async fn forward(
        &self,
        raft: &Raft<S>,
        to: Leadership,
        numbers: RangeInclusive<u64>,
        batch: Batch,
    ) -> Verdict<S::Receipt> {
        let (boot, (oldest, number)) = (self.link.boot(), numbers.into_inner());
        let verdict = if to.member == self.link.me() {
            let id = ForwardId { term: to.term, member: to.member, boot, number, oldest };
            self.leader.take_forward(raft, id, Ok(batch)).await
        } else {
            let (term, encoded) = (Counter(to.term.0), Blob(batch::encode(&batch)));
            let call = Call::Forward { boot, number, oldest, term, batch: encoded };
            match self.link.call(to.member, call).await {
                Some(Answer::Written(Ok(each))) if each.len() == batch.len() => Ok(each),
                Some(Answer::Written(Err(failure))) => Err(failure),
                _ => Err(WriteFailure::Overdue),
            }
        };
        let last_failure = verdict.as_ref().map_or_else(Some, |each| each.last()?.as_ref().err());
        if let Some(WriteFailure::Uncertain(_)) = last_failure {
            self.detector.doubt_leader();
        }
        verdict
    }

    /// This member's Raft, and the leader as far as it knows.
    pub fn leader_now(&self) -> Result<(Raft<S>, Leadership), NoLeader> {
        // Without `unconstrained`, tokio's cooperative budget could make this pending although Raft
        // is running.
        let raft = unconstrained(self.lifecycle.raft()).now_or_never().ok_or(NoLeader::Yet)?;
        let raft = raft.map_err(|why| NoLeader::Ever(why.to_string()))?;
        let leading = self.live_leader(&raft).ok_or(NoLeader::Yet)?;
        Ok((raft, leading))
    }

    pub fn why_no_leader(&self) -> String {
        match self.link.gate().current_refusal() {
            Some(refusal) => format!("{NO_LEADER}. This member has {refusal}"),
            None => NO_LEADER.to_owned(),
        }
    }

    /// Why a read has not been ordered by now.
    pub fn why_no_read(&self) -> String {
        match self.leader_now() {
            Ok(_) => CATCHING_UP.to_owned(),
            Err(NoLeader::Yet) => self.why_no_leader(),
            Err(NoLeader::Ever(why)) => why,
        }
    }

    /// How long a request waits for there to be a leader. A sole founder first listens for a
    /// cluster that it may have forgotten, and requests wait that out too.
    pub fn leader_wait(&self) -> Duration {
        let book = self.link.book();
        if self.lifecycle.is_joining()
            && !book.policy().majority_may_found
            && book.founders().len() == 1
        {
            self.settings.listening_time() + self.settings.leader_wait()
        } else {
            self.settings.leader_wait()
        }
    }

    pub async fn order_read(&self) -> Result<(), ClusterError> {
        self.catch_up(self.read_index().await?).await
    }

    pub async fn catch_up(&self, needed: Offset) -> Result<(), ClusterError> {
        let caught_up = timeout(self.settings.outcome_wait(), self.applier.await_applied(needed));
        caught_up.await.map_err(|_| ClusterError::Unavailable(CATCHING_UP.to_owned()))
    }

    /// Asks the leader for the offset below which all acknowledged writes lie.
    async fn read_index(&self) -> Result<Offset, ClusterError> {
        let deadline = Instant::now() + self.leader_wait();
        loop {
            let (raft, leading) = self.find_leader(deadline).await?;
            let answer = if leading.member == self.link.me() {
                Some(self.leader.read_index(&raft).await)
            } else {
                self.link.call(leading.member, Call::ReadIndex).await
            };
            if let Some(Answer::ReadIndex(needed)) = answer {
                return Ok(Offset(needed.0));
            }
            self.pause_before_retry(deadline, "no leader could confirm that it leads").await?;
        }
    }

    async fn find_leader(&self, deadline: Instant) -> Result<(Raft<S>, Leadership), ClusterError> {
        loop {
            match self.leader_now() {
                Ok(found) => return Ok(found),
                Err(NoLeader::Ever(why)) => return Err(ClusterError::Unavailable(why)),
                Err(NoLeader::Yet) if Instant::now() >= deadline => {
                    return Err(ClusterError::Unavailable(self.why_no_leader()));
                }
                Err(NoLeader::Yet) => sleep(self.settings.leader_poll()).await,
            }
        }
    }

    /// The leader, if it is likely to take a request now. When in doubt a write is held back, since
    /// one that is sent to a dead leader has an unknown outcome.
    fn live_leader(&self, raft: &Raft<S>) -> Option<Leadership> {
        let leading = self.detector.live_leader(raft)?;
        let is_starting =
            leading.member == self.link.me() && workarounds::awaits_first_quorum(raft);
        (!is_starting).then_some(leading)
    }

    async fn pause_before_retry(&self, deadline: Instant, why: &str) -> Result<(), ClusterError> {
        let pause = self.settings.retry_pause();
        if Instant::now() + pause >= deadline {
            return Err(ClusterError::Unavailable(format!("{why}; try again")));
        }
        sleep(pause).await;
        Ok(())
    }
}
