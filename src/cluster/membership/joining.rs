//! How a new member gets into a cluster that others have founded.
//!
//! It drew its id when its directory was made, so asking again, after a lost answer or a crash,
//! asks for the same thing. It runs no Raft until it is let in, so it cannot have forgotten a vote,
//! and need not rejoin.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::address_book::Dismissal;
use super::roster::MemberId;
use crate::cluster::identity::IdBinding;
use crate::cluster::machine::Replicable;
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Call};
use crate::cluster::settings::{LOG_INTERVAL, Settings};
use crate::log::format::metadata::FIRST_JOINER_ID;

pub(crate) struct Joining<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    log: LogStore<S>,
    settings: Settings,
}

impl<S: Replicable> Joining<S> {
    pub fn new(link: &Arc<Link<S::Receipt>>, log: &LogStore<S>, settings: Settings) -> Self {
        Self { link: link.clone(), log: log.clone(), settings }
    }

    /// Whether this member is to join a cluster, and has not been let in yet.
    pub fn is_due(&self) -> bool {
        self.link.me() >= FIRST_JOINER_ID
            && !self.log.identity().binding().is_bound
            && self.log.vote().is_none()
            && self.log.last_id().is_none()
    }

    /// Returns once this member is a learner. If it is refused, it is dismissed and never returns.
    pub async fn join(&self) -> io::Result<()> {
        match self.apply().await {
            Ok(binding) => self.log.save_admission(binding).await?,
            Err(why) => {
                self.link.book().dismiss(Dismissal::NotAdmitted(why));
                std::future::pending().await
            }
        }
        tracing::info!("this member has joined as a learner, and votes once it has caught up");
        Ok(())
    }

    /// Asks to join until the leader decides. Returns the cluster's id, or why this member is
    /// rejected.
    async fn apply(&self) -> Result<IdBinding, String> {
        let mut leader: Option<MemberId> = None;
        let mut obstacle = format!(
            "no member answers; either none is at the addresses that it was given (`--join`), or \
             they cannot reach this one at {:?} (`--advertise`)",
            self.link.book().own().address
        );
        let mut next_report = Instant::now() + self.settings.join_warning_delay();
        loop {
            // Ask the leader if one was named. Otherwise ask all members that have answered a
            // greeting, and they will name it.
            let heard = || self.link.book().others(self.settings.election_timeout);
            let asked = leader.take().map_or_else(heard, |leader| [leader].into());
            let ask = |member| self.link.call(member, Call::Join);
            for answer in join_all(asked.into_iter().map(ask)).await.into_iter().flatten() {
                match answer {
                    Answer::Welcome(binding) if binding.is_bound => return Ok(binding),
                    Answer::Rejected(why) => return Err(why),
                    Answer::Refused(why) | Answer::Uncertain(why) => obstacle = why,
                    Answer::LedBy { member, contact } => {
                        obstacle = format!("the leader, {contact}, does not answer");
                        self.link.book().note_gossip(&BTreeMap::from([(member, contact)]));
                        leader = Some(member);
                    }
                    _ => {}
                }
            }
            if Instant::now() >= next_report {
                tracing::warn!("this member cannot join yet: {obstacle}");
                next_report = Instant::now() + LOG_INTERVAL;
            }
            sleep(self.settings.retry_pause()).await;
        }
    }
}
