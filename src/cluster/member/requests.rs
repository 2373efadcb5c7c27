//! Committing a client's write, and ordering a client's read, through whichever member leads.

use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::conditions::{Conditions, Leadership};
use super::leader::Leader;
use super::lifecycle::Lifecycle;
use crate::cluster::applier::{Applier, Raft};
use crate::cluster::error::ClusterError;
use crate::cluster::link::Link;
use crate::cluster::machine::{Command, Replicable, Screen};
use crate::cluster::settings::Settings;
use crate::cluster::wire::{Answer, Blob, Call, Counter};
use crate::error::within;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::units::{Offset, Term};

const UNKNOWN: &str = "the write may or may not take effect";
const NO_LEADER: &str =
    "there is no leader; try again once a majority of the members can reach each other";
const CATCHING_UP: &str = "this member is still catching up; try again, or ask another";

pub(super) struct Requests<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    applier: Applier<S>,
    lifecycle: Arc<Lifecycle<S>>,
    leader: Arc<Leader<S>>,
    conditions: Arc<Conditions<S>>,
    settings: Settings,
    /// Keeps writes that wait for a leader in the order in which they came.
    turnstile: tokio::sync::Mutex<()>,
    numbering: Mutex<Numbering>,
}

#[derive(Default)]
struct Numbering {
    next: u64,
    /// The last forward that must keep its place, while it is unanswered.
    last_ordered: Option<(Term, u64)>,
}

impl Numbering {
    /// The number of a forward to the leader of `term`, and that of the one it should not overtake.
    fn assign(&mut self, term: Term, keeps_its_place: bool) -> (u64, Option<u64>) {
        let number = self.next;
        self.next += 1;
        if !keeps_its_place {
            return (number, None);
        }
        let last = self.last_ordered.replace((term, number));
        (number, last.filter(|&(its_term, _)| its_term == term).map(|(_, last)| last))
    }
}

impl<S: Replicable> Requests<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        applier: &Applier<S>,
        lifecycle: &Arc<Lifecycle<S>>,
        leader: &Arc<Leader<S>>,
        conditions: &Arc<Conditions<S>>,
        settings: Settings,
    ) -> Self {
        Self {
            link: link.clone(),
            applier: applier.clone(),
            lifecycle: lifecycle.clone(),
            leader: leader.clone(),
            conditions: conditions.clone(),
            settings,
            turnstile: tokio::sync::Mutex::default(),
            numbering: Mutex::default(),
        }
    }

    /// A write is proposed anew only when a leader has said that it did not take it.
    pub async fn write(&self, command: Command) -> Result<S::Receipt, ClusterError> {
        within(
            "a payload",
            S::payload_bytes(&command) as u64,
            self.settings.max_entry_bytes as u64,
        )?;
        within("an entry", command.payload.len() as u64, MAX_ENTRY_BYTES as u64)?;
        let command = Arc::new(command);
        let deadline = Instant::now() + self.settings.leader_wait();
        loop {
            let turn = self.turnstile.lock().await;
            let (raft, leading) = self.find_leader(deadline).await?;
            drop(turn);
            let answer = if leading.member == self.link.me() {
                self.leader.propose(&raft, leading.term, command.clone()).await
            } else {
                self.forward(leading, &command).await
            };
            match answer {
                Some(Answer::Applied(receipt)) => return Ok(receipt),
                Some(Answer::Refused(why)) => self.pause_before_retry(deadline, &why).await?,
                Some(Answer::Uncertain(why)) => {
                    self.conditions.doubt_leader();
                    return Err(ClusterError::Uncertain(format!("{why}; {UNKNOWN}")));
                }
                _ => {
                    let why = format!("no majority answered in time; {UNKNOWN}");
                    return Err(ClusterError::TimedOut(why));
                }
            }
        }
    }

    pub async fn order_read(&self) -> Result<(), ClusterError> {
        let needed = self.read_index().await?;
        let mut progress = self.applier.watch_progress();
        let caught_up = progress.wait_for(|progress| progress.applied.offset >= needed);
        match timeout(self.settings.outcome_wait(), caught_up).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(ClusterError::Unavailable(CATCHING_UP.to_owned())),
        }
    }

    /// Asks the leader for the offset below which all acknowledged writes lie.
    async fn read_index(&self) -> Result<Offset, ClusterError> {
        let deadline = Instant::now() + self.settings.leader_wait();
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

    async fn forward(&self, to: Leadership, command: &Command) -> Option<Answer<S::Receipt>> {
        let (number, after) =
            self.numbering.lock().assign(to.term, S::Screen::is_needed_by(command));
        let call = Call::Forward {
            boot: self.link.boot(),
            number,
            after,
            term: Counter(to.term.0),
            kind: command.kind.0,
            payload: Blob(command.payload.clone()),
        };
        let answer = self.link.call(to.member, call).await;
        self.numbering.lock().last_ordered.take_if(|&mut (_, last)| last == number);
        answer
    }

    async fn find_leader(&self, deadline: Instant) -> Result<(Raft<S>, Leadership), ClusterError> {
        while let Ok(raft) = timeout_at(deadline, self.lifecycle.raft()).await {
            let raft = raft?;
            if let Some(leading) = self.live_leader(&raft) {
                return Ok((raft, leading));
            }
            if Instant::now() >= deadline {
                break;
            }
            sleep(self.settings.election_timeout / 100).await;
        }
        Err(ClusterError::Unavailable(match self.link.gate().standing_refusal() {
            Some(refusal) => format!("there is no leader, and this member has {refusal}"),
            None => NO_LEADER.to_owned(),
        }))
    }

    /// A write that is sent to a dead leader has an unknown outcome. One that is held back has not.
    fn live_leader(&self, raft: &Raft<S>) -> Option<Leadership> {
        let leading = self.conditions.live_leader(raft)?;
        // openraft refuses writes until a majority has answered its new leader.
        let is_starting = leading.member == self.link.me()
            && raft.metrics().borrow_watched().last_quorum_acked.is_none();
        (!is_starting).then_some(leading)
    }

    async fn pause_before_retry(&self, deadline: Instant, why: &str) -> Result<(), ClusterError> {
        let pause = self.settings.election_timeout / 20;
        if Instant::now() + pause >= deadline {
            return Err(ClusterError::Unavailable(format!("{why}; try again")));
        }
        sleep(pause).await;
        Ok(())
    }
}
