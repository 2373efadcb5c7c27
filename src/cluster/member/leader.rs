//! What a member does for clients while it leads, whichever member they asked.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use openraft::ReadPolicy;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use super::conditions::Conditions;
use super::forward::{Fate, ForwardId, Forwards};
use super::room::Room;
use super::screening::Screening;
use crate::cluster::applier::{Applier, Raft};
use crate::cluster::log_store::LogStore;
use crate::cluster::machine::{Command, Replicable, Screened};
use crate::cluster::settings::Settings;
use crate::cluster::types::{Proposal, offset_after, plain_cause};
use crate::cluster::wire::{Answer, Counter};
use crate::units::Term;

/// A leader takes no writes while this many entries wait to be committed and applied.
const MAX_UNAPPLIED_ENTRIES: u64 = 1 << 16;

pub(super) const OVERLOADED: &str = "the leader is overloaded";

pub(super) struct Leader<S: Replicable> {
    log: LogStore<S>,
    applier: Applier<S>,
    settings: Settings,
    screening: Screening<S>,
    conditions: Arc<Conditions<S>>,
    room: Arc<Room<S>>,
    forwards: Mutex<Forwards<S::Receipt>>,
    /// The size of the last write that was refused for lack of room.
    lacked_room: watch::Sender<u64>,
    /// How many hand-overs are under way.
    pauses: AtomicUsize,
}

/// Writes are refused until this is dropped.
pub(super) struct Paused<'a>(&'a AtomicUsize);

impl Drop for Paused<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl<S: Replicable> Leader<S> {
    pub fn new(
        log: &LogStore<S>,
        applier: &Applier<S>,
        screening: Screening<S>,
        conditions: &Arc<Conditions<S>>,
        room: &Arc<Room<S>>,
        settings: Settings,
    ) -> Arc<Self> {
        let forwards = Mutex::new(Forwards::after(Term(0)));
        Arc::new(Self {
            log: log.clone(),
            applier: applier.clone(),
            conditions: conditions.clone(),
            room: room.clone(),
            lacked_room: watch::Sender::default(),
            pauses: AtomicUsize::new(0),
            settings,
            forwards,
            screening,
        })
    }

    /// Call it before Raft starts in `term`, which an earlier process may have led.
    pub fn take_forwards_after(&self, term: Term) {
        *self.forwards.lock() = Forwards::after(term);
    }

    pub fn pause_writes(&self) -> Paused<'_> {
        self.pauses.fetch_add(1, Ordering::Relaxed);
        Paused(&self.pauses)
    }

    /// Returns the size of the next write that is refused for lack of room.
    pub async fn ran_out_of_room(&self) -> u64 {
        let mut lacked_room = self.lacked_room.subscribe();
        let _ = lacked_room.changed().await;
        *lacked_room.borrow()
    }

    /// Proposes a forwarded write, unless a copy of it came before. `None` stands for one that there
    /// is no memory for. The forward numbered `after` is given a moment to come first.
    pub async fn take_forward(
        &self,
        raft: &Raft<S>,
        id: ForwardId,
        after: Option<u64>,
        command: Option<Command>,
    ) -> Answer<S::Receipt> {
        let earlier = after.filter(|_| command.is_some()).map(|number| ForwardId { number, ..id });
        let sighted = earlier.and_then(|earlier| self.forwards.lock().expect(earlier));
        if let Some(sighted) = sighted {
            let _ = timeout(self.settings.election_timeout, sighted).await;
        }
        if let Some(fate) = self.forwards.lock().sight(id) {
            return fate.into_answer();
        }
        let fate = match command {
            Some(command) => Fate::of(self.propose(raft, id.term, Arc::new(command)).await),
            None => Fate::Refused(OVERLOADED.to_owned()),
        };
        // Even a refusal is remembered, so that no later copy can belie it.
        self.forwards.lock().settle(id, fate.clone());
        fate.into_answer()
    }

    /// Appends `command` if this member leads `term`. `None` if the outcome does not come in time.
    pub async fn propose(
        &self,
        raft: &Raft<S>,
        term: Term,
        mut command: Arc<Command>,
    ) -> Option<Answer<S::Receipt>> {
        if let Err(why) = self.admit(&command).await {
            return Some(Answer::Refused(why));
        }
        let turn = match self.screening.screen(raft, term, &mut command).await {
            Ok((Screened::Append, turn)) => turn,
            Ok((Screened::Repeat(repeat), turn)) => {
                drop(turn);
                return self.screening.answer(term, &repeat).await;
            }
            Ok((Screened::Unmet(unmet), turn)) => {
                drop(turn);
                return match self.read_index(raft).await {
                    Answer::ReadIndex(_) => self.screening.answer(term, &unmet).await,
                    refusal => Some(refusal),
                };
            }
            Err(why) => return Some(Answer::Refused(why.to_owned())),
        };
        let (responder, outcome) = ProgressResponder::complete_only();
        let write = raft.write(Proposal(command)).with_leader(term.0).responder(responder);
        if let Err(fatal) = write.await {
            return Some(Answer::Uncertain(plain_cause(&fatal)));
        }
        drop(turn);
        Some(match self.conditions.await_outcome(outcome).await? {
            Ok(Ok(response)) => {
                let receipt = response.data.and_then(|receipt| receipt.downcast().ok());
                Answer::Applied(*receipt.expect("the applier gives each command its receipt"))
            }
            // openraft gives this error only before it appends.
            Ok(Err(ClientWriteError::ForwardToLeader(_))) => {
                self.screening.retract();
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
        if let Some(trouble) = self.conditions.leaders_trouble() {
            return Answer::Refused(trouble.to_owned());
        }
        let confirmed = raft.get_read_linearizer(ReadPolicy::ReadIndex);
        match timeout(self.settings.lease() + self.conditions.stretch() * 2, confirmed).await {
            Ok(Ok(linearizer)) => Answer::ReadIndex(Counter(linearizer.read_log_id().index() + 1)),
            Ok(Err(error)) => Answer::Refused(error.to_string()),
            Err(_) => Answer::Refused("the leader is held up".to_owned()),
        }
    }

    /// Takes room for `command`, or says why this member takes no write now.
    async fn admit(&self, command: &Command) -> Result<(), String> {
        self.check_takes_writes()?;
        let size_bytes = command.payload.len() as u64;
        let prepared = async {
            self.log.identity().bound().await;
            self.room.take(1, size_bytes).await
        };
        match timeout(self.settings.leader_wait() + self.conditions.stretch(), prepared).await {
            // A hand-over may have begun meanwhile.
            Ok(Ok(())) => Ok(self.check_takes_writes()?),
            Ok(Err(no_room)) => {
                self.lacked_room.send_replace(size_bytes);
                Err(no_room.to_string())
            }
            Err(_) => Err("the leader is held up".to_owned()),
        }
    }

    fn check_takes_writes(&self) -> Result<(), &'static str> {
        let end = offset_after(self.log.last_id().as_ref());
        if end > self.applier.applied().offset + MAX_UNAPPLIED_ENTRIES {
            return Err(OVERLOADED);
        }
        if self.pauses.load(Ordering::Relaxed) > 0 {
            return Err("the leader is handing over");
        }
        self.conditions.leaders_trouble().map_or(Ok(()), Err)
    }
}
