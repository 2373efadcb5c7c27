//! What a member does for clients while it leads, whichever member they asked.

use std::sync::Arc;

use openraft::ReadPolicy;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::forward::{Forwards, Sighting};
use super::gate::Gate;
use crate::cluster::applier::{Applier, Raft};
use crate::cluster::log_store::LogStore;
use crate::cluster::machine::{Command, Replicable, Screened};
use crate::cluster::membership::MemberId;
use crate::cluster::settings::Settings;
use crate::cluster::types::{Proposal, offset_after};
use crate::cluster::wire::{Answer, Counter};
use crate::units::Term;

/// A leader takes no writes while this many entries wait to be committed and applied.
const MAX_UNAPPLIED_ENTRIES: u64 = 1 << 16;

pub(super) const OVERLOADED: &str = "the leader is overloaded";

pub(super) struct Leader<S: Replicable> {
    log: LogStore<S>,
    applier: Applier<S>,
    settings: Settings,
    forwards: Mutex<Forwards>,
    gate: Gate<S>,
}

impl<S: Replicable> Leader<S> {
    pub fn new(
        log: &LogStore<S>,
        applier: &Applier<S>,
        gate: Gate<S>,
        settings: Settings,
    ) -> Arc<Self> {
        let forwards = Mutex::new(Forwards::after(Term(0)));
        Arc::new(Self { log: log.clone(), applier: applier.clone(), settings, forwards, gate })
    }

    /// Call it before Raft starts in `term`, which an earlier process may have led.
    pub fn take_forwards_after(&self, term: Term) {
        *self.forwards.lock() = Forwards::after(term);
    }

    /// Notes a forwarded write, and says whether a copy of it came before.
    pub fn sight_forward(&self, term: Term, from: MemberId, boot: u64, id: u64) -> Sighting {
        self.forwards.lock().sight(term, from, boot, id)
    }

    /// Appends `command` if this member leads `term`. `None` if the outcome does not come in time.
    pub async fn propose(
        &self,
        raft: &Raft<S>,
        term: Term,
        mut command: Arc<Command>,
    ) -> Option<Answer<S::Receipt>> {
        if timeout(self.settings.leader_wait(), self.log.identity().bound()).await.is_err() {
            return Some(Answer::Refused("the cluster is still being founded".to_owned()));
        }
        let end = offset_after(self.log.last_id().as_ref());
        if end > self.applier.applied().offset + MAX_UNAPPLIED_ENTRIES {
            return Some(Answer::Refused(OVERLOADED.to_owned()));
        }
        if self.log.is_stuck() {
            return Some(Answer::Refused("the leader cannot write to its disk".to_owned()));
        }
        let turn = match self.gate.screen(raft, term, &mut command).await {
            Ok((Screened::Append, turn)) => turn,
            Ok((Screened::Repeat(repeat), turn)) => {
                drop(turn);
                return self.gate.answer(term, &repeat).await;
            }
            Ok((Screened::Unmet(unmet), turn)) => {
                drop(turn);
                return match self.read_index(raft).await {
                    Answer::ReadIndex(_) => self.gate.answer(term, &unmet).await,
                    refusal => Some(refusal),
                };
            }
            Err(why) => return Some(Answer::Refused(why.to_owned())),
        };
        let (responder, outcome) = ProgressResponder::complete_only();
        let write = raft.write(Proposal(command)).with_leader(term.0).responder(responder);
        if let Err(fatal) = write.await {
            return Some(Answer::Uncertain(fatal.to_string()));
        }
        drop(turn);
        Some(match timeout(self.settings.outcome_wait(), outcome).await.ok()? {
            Ok(Ok(response)) => {
                let receipt = response.data.and_then(|receipt| receipt.downcast().ok());
                Answer::Applied(*receipt.expect("the applier gives each command its receipt"))
            }
            // openraft gives this error only before it appends.
            Ok(Err(ClientWriteError::ForwardToLeader(_))) => {
                self.gate.retract();
                Answer::Refused(
                    "the leader has lost its place, or cannot reach a majority".to_owned(),
                )
            }
            Ok(Err(_)) => {
                Answer::Uncertain("the leader changed before the write was committed".to_owned())
            }
            Err(_) => Answer::Uncertain("the leader stopped".to_owned()),
        })
    }

    /// Checks with a majority that this member still leads, and says what a read must wait for.
    /// Nothing is written to the log.
    pub async fn read_index(&self, raft: &Raft<S>) -> Answer<S::Receipt> {
        let confirmed = raft.get_read_linearizer(ReadPolicy::ReadIndex);
        match timeout(self.settings.election_timeout, confirmed).await {
            Ok(Ok(linearizer)) => Answer::ReadIndex(Counter(linearizer.read_log_id().index() + 1)),
            Ok(Err(error)) => Answer::Refused(error.to_string()),
            Err(_) => Answer::Refused("the leader is held up".to_owned()),
        }
    }
}
