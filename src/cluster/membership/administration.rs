//! Forwards an operator's membership changes and leadership transfers to whichever member leads.

use std::sync::Arc;

use tokio::time::{Instant, sleep};

use super::reconfiguration::Reconfiguration;
use super::roster::MemberId;
use crate::cluster::election::failure_detector::{FailureDetector, Leadership};
use crate::cluster::error::ClusterError;
use crate::cluster::machine::Replicable;
use crate::cluster::member::lifecycle::Lifecycle;
use crate::cluster::raft::applier::Applier;
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Call, Change, Counter};
use crate::cluster::settings::Settings;

pub(crate) struct Administration<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    applier: Applier<S>,
    lifecycle: Arc<Lifecycle<S>>,
    detector: Arc<FailureDetector<S>>,
    reconfiguration: Arc<Reconfiguration<S>>,
    settings: Settings,
}

impl<S: Replicable> Administration<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        applier: &Applier<S>,
        lifecycle: &Arc<Lifecycle<S>>,
        detector: &Arc<FailureDetector<S>>,
        reconfiguration: &Arc<Reconfiguration<S>>,
        settings: Settings,
    ) -> Self {
        Self {
            link: link.clone(),
            applier: applier.clone(),
            lifecycle: lifecycle.clone(),
            detector: detector.clone(),
            reconfiguration: reconfiguration.clone(),
            settings,
        }
    }

    /// The id of the member called `name`, by what is applied here. Changes name the id, so that a
    /// repeat of one never hits a later member of the same name.
    pub fn find(&self, name: &str) -> Result<MemberId, ClusterError> {
        let members = self.applier.membership().roster.members();
        members.iter().copied().find(|&member| self.link.name(member) == name).ok_or_else(|| {
            let mut names: Vec<_> = members.iter().map(|&member| self.link.name(member)).collect();
            names.sort();
            let asked = format!("{name:?}");
            ClusterError::NoSuchMember(format!(
                "no member is called {asked:.80}; there are {names:?}"
            ))
        })
    }

    pub async fn remove(&self, member: MemberId) -> Result<(), ClusterError> {
        if !self.link.book().policy().can_change {
            return Err(ClusterError::Rejected("the members of this cluster are fixed".to_owned()));
        }
        let is_me = member == self.link.me();
        tokio::select! {
            biased;
            _ = self.link.book().dismissed(), if is_me => Ok(()),
            made = self.retry_on_leader(|_| Change::Remove(member)) => made,
        }
    }

    pub async fn lead(&self, transferee: MemberId) -> Result<(), ClusterError> {
        self.retry_on_leader(|leading| Change::Lead { transferee, term: Counter(leading.term.0) })
            .await
    }

    /// Asks one leader after another, until the change is made or rejected or the time is up.
    async fn retry_on_leader(
        &self,
        change: impl Fn(Leadership) -> Change,
    ) -> Result<(), ClusterError> {
        let deadline =
            Instant::now() + self.settings.outcome_wait() + self.detector.adaptive_margin();
        let mut obstacle = "there is no leader".to_owned();
        let mut may_have_begun = false;
        while Instant::now() < deadline {
            let raft = match self.lifecycle.raft().await {
                Ok(raft) => raft,
                Err(_) if may_have_begun => break,
                Err(error) => return Err(error),
            };
            if let Some(leading) = self.detector.live_leader(&raft) {
                let answer = if leading.member == self.link.me() {
                    Some(self.reconfiguration.make(&raft, change(leading)).await)
                } else {
                    self.link.call(leading.member, Call::Change(change(leading))).await
                };
                match answer {
                    Some(Answer::Accepted) => return Ok(()),
                    Some(Answer::Rejected(why)) => return Err(ClusterError::Rejected(why)),
                    Some(Answer::Refused(why)) => obstacle = why,
                    Some(Answer::Uncertain(why)) => (obstacle, may_have_begun) = (why, true),
                    _ => (obstacle, may_have_begun) = ("the leader fell silent".to_owned(), true),
                }
            }
            sleep(self.settings.retry_pause()).await;
        }
        Err(if may_have_begun {
            ClusterError::TimedOut(format!("{obstacle}; the change may or may not take effect"))
        } else {
            ClusterError::Unavailable(format!("{obstacle}; try again"))
        })
    }
}
