//! Committing a client's write, and ordering a client's read, through whichever member leads.
//!
//! Error 11 promises that a write had no effect, so it is given only for one that no log ever took.

use std::sync::Arc;

use openraft::ReadPolicy;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Member;
use crate::cluster::types::{Proposal, Raft, offset_after};
use crate::cluster::wire::{Answer, Blob, Call, Counter};
use crate::log::within;
use crate::protocol::{Code, Failure};
use crate::state::{Command, Receipt};
use crate::units::{Offset, Term};

/// A leader takes no writes while this many entries wait to be committed and applied.
const MAX_UNAPPLIED_ENTRIES: u64 = 1 << 16;

struct Leader {
    raft: Raft,
    member: u64,
    term: Term,
}

impl Member {
    /// Returns once a majority has synced the entry, and the leader has applied it.
    pub async fn write(&self, command: Command) -> Result<Receipt, Failure> {
        within("a payload", command.payload.len() as u64, self.settings.max_entry_bytes as u64)?;
        let (command, deadline) = (Arc::new(command), Instant::now() + self.settings.leader_wait());
        loop {
            let turn = self.turnstile.lock().await;
            let leader = self.leader(deadline).await?;
            drop(turn);
            let answer = match leader.member == self.link.me {
                true => self.propose(&leader.raft, leader.term, command.clone()).await,
                false => self.forward(&leader, &command).await,
            };
            match answer {
                Some(Answer::Applied(receipt)) => return Ok(receipt),
                Some(Answer::Refused(why)) => self.pause_before_retry(deadline, why).await?,
                Some(Answer::Uncertain(why)) => {
                    return Err(Code::Crash.because(format!("{why}; {UNKNOWN}")));
                }
                _ => {
                    return Err(
                        Code::Timeout.because(format!("no majority answered in time; {UNKNOWN}"))
                    );
                }
            }
        }
    }

    /// Returns once the state holds every write that was acknowledged, by any member, before this call.
    /// The leader checks with a majority that it still leads. Nothing is written to the log.
    pub async fn order_read(&self) -> Result<(), Failure> {
        let deadline = Instant::now() + self.settings.leader_wait();
        let needed = loop {
            let leader = self.leader(deadline).await?;
            let answer = match leader.member == self.link.me {
                true => Some(self.read_index(&leader.raft).await),
                false => {
                    self.link
                        .send(leader.member, &Call::ReadIndex)
                        .answer_within(self.settings.election_timeout)
                        .await
                }
            };
            match answer {
                Some(Answer::ReadIndex(needed)) => break Offset(needed.0),
                _ => {
                    self.pause_before_retry(
                        deadline,
                        "no leader could confirm that it leads".to_owned(),
                    )
                    .await?
                }
            }
        };
        let mut applied = self.machine.applied();
        match timeout(
            self.settings.outcome_wait(),
            applied.wait_for(|applied| applied.offset >= needed),
        )
        .await
        {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Code::Unavailable
                .because("this member is still catching up; try again, or ask another")),
        }
    }

    /// Appends `command` if this member leads `term`. `None` if the outcome does not come in time.
    pub(in crate::cluster) async fn propose(
        &self,
        raft: &Raft,
        term: Term,
        command: Arc<Command>,
    ) -> Option<Answer> {
        let applied = self.machine.applied().borrow().offset;
        if offset_after(self.log.last_id().as_ref()) > applied + MAX_UNAPPLIED_ENTRIES {
            return Some(Answer::Refused("the leader is overloaded".to_owned()));
        }
        if self.log.is_stuck() {
            return Some(Answer::Refused("the leader cannot write to its disk".to_owned()));
        }
        let (responder, outcome) = ProgressResponder::complete_only();
        if let Err(fatal) =
            raft.write(Proposal(command)).with_leader(term.0).responder(responder).await
        {
            return Some(Answer::Uncertain(fatal.to_string()));
        }
        Some(match timeout(self.settings.outcome_wait(), outcome).await.ok()? {
            Ok(Ok(response)) => Answer::Applied(response.data),
            // openraft gives this error only before it appends.
            Ok(Err(ClientWriteError::ForwardToLeader(_))) => Answer::Refused(
                "the leader has lost its place, or cannot reach a majority".to_owned(),
            ),
            Ok(Err(_)) => {
                Answer::Uncertain("the leader changed before the write was committed".to_owned())
            }
            Err(_) => Answer::Uncertain("the leader stopped".to_owned()),
        })
    }

    pub(in crate::cluster) async fn read_index(&self, raft: &Raft) -> Answer {
        let confirmed = raft.get_read_linearizer(ReadPolicy::ReadIndex);
        match timeout(self.settings.election_timeout, confirmed).await {
            Ok(Ok(linearizer)) => Answer::ReadIndex(Counter(linearizer.read_log_id().index() + 1)),
            Ok(Err(error)) => Answer::Refused(error.to_string()),
            Err(_) => Answer::Refused("the leader is held up".to_owned()),
        }
    }

    async fn forward(&self, leader: &Leader, command: &Command) -> Option<Answer> {
        let (kind, payload) = (command.kind.0, Blob(command.payload.clone()));
        let call =
            Call::Forward { boot: self.link.boot, term: Counter(leader.term.0), kind, payload };
        let mut sent = self.link.send(leader.member, &call);
        drop(call);
        let started = Instant::now();
        loop {
            let answer = sent.answer_within(self.settings.round_trip()).await;
            // A leader that was deposed is unlikely to answer.
            if answer.is_some()
                || self.standing().term > leader.term
                || started.elapsed() >= self.settings.outcome_wait()
            {
                return answer;
            }
        }
    }

    async fn leader(&self, deadline: Instant) -> Result<Leader, Failure> {
        let unavailable = |why: &str| Code::Unavailable.because(why);
        loop {
            let raft =
                timeout_at(deadline, self.raft()).await.map_err(|_| unavailable(NO_LEADER))?;
            let raft = raft.map_err(|why| unavailable(&why))?;
            if let Some((member, term)) = self.live_leader(&raft) {
                return Ok(Leader { raft, member, term });
            }
            if Instant::now() >= deadline {
                return Err(unavailable(NO_LEADER));
            }
            sleep(self.settings.election_timeout / 100).await;
        }
    }

    /// A write that is sent to a dead leader has an unknown outcome. One that is held back has not.
    fn live_leader(&self, raft: &Raft) -> Option<(u64, Term)> {
        let metrics = raft.metrics();
        let metrics = metrics.borrow_watched();
        let is_live = |&leader: &u64| match leader == self.link.me {
            true => metrics.last_quorum_acked.is_some(),
            false => {
                self.heard.lock().is_some_and(|heard| heard.elapsed() < self.settings.round_trip())
            }
        };
        Some((metrics.current_leader.filter(is_live)?, Term(metrics.current_term)))
    }

    async fn pause_before_retry(&self, deadline: Instant, why: String) -> Result<(), Failure> {
        let pause = self.settings.election_timeout / 20;
        if Instant::now() + pause >= deadline {
            return Err(Code::Unavailable.because(format!("{why}; try again")));
        }
        sleep(pause).await;
        Ok(())
    }
}

const UNKNOWN: &str = "the write may or may not take effect";
const NO_LEADER: &str =
    "there is no leader; try again once a majority of the members can reach each other";
