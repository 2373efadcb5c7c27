//! What a member does for clients while it leads, whichever member they asked.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use openraft::ReadPolicy;
use openraft::errors::ClientWriteError;
use openraft::raft::ClientWriteResult;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use super::batch::{self, Batch, Verdict, WriteFailure};
use super::deduplication::{Deduplication, Withheld};
use super::forward::{Arrival, ForwardId, Forwards};
use crate::cluster::election::failure_detector::FailureDetector;
use crate::cluster::machine::{Filtered, Replicable};
use crate::cluster::raft::applier::{Applier, Raft};
use crate::cluster::raft::gather::Gathering;
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::raft::types::{Proposal, Types, offset_after};
use crate::cluster::raft::workarounds;
use crate::cluster::rpc::wire::{Answer, Counter};
use crate::cluster::settings::Settings;
use crate::cluster::storage::disk_reserve::DiskReserve;
use crate::units::Term;

/// A leader takes no writes while this many entries wait to be committed and applied.
const MAX_UNAPPLIED_ENTRIES: u64 = 1 << 16;

pub(crate) const OVERLOADED: &str = "the leader is overloaded";
const DISPLACED: &str = "the leader has lost its place, or cannot reach a majority";

pub(crate) struct Leader<S: Replicable> {
    log: LogStore<S>,
    applier: Applier<S>,
    settings: Settings,
    deduplication: Deduplication<S>,
    detector: Arc<FailureDetector<S>>,
    disk_reserve: Arc<DiskReserve<S>>,
    forwards: Mutex<Forwards<S::Receipt>>,
    /// The size of the last batch that was refused for lack of disk space.
    lacked_space: watch::Sender<u64>,
    /// How many leadership transfers are under way.
    pauses: AtomicUsize,
    /// How many batches have been admitted, and have no verdict yet.
    unanswered: AtomicUsize,
}

/// Adds one to a counter until it is dropped.
pub(crate) struct Counted<'a>(&'a AtomicUsize);

impl<'a> Counted<'a> {
    fn among(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Ordering::Relaxed);
        Self(count)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// A batch that Raft has been given, less the writes that the deduplication filter withheld.
struct Proposed<'a, S: Replicable> {
    filtered: Vec<Filtered<Withheld<S>>>,
    results: oneshot::Receiver<Vec<Option<ClientWriteResult<Types>>>>,
    _unanswered: Counted<'a>,
}

impl<S: Replicable> Leader<S> {
    pub fn new(
        log: &LogStore<S>,
        applier: &Applier<S>,
        deduplication: Deduplication<S>,
        detector: &Arc<FailureDetector<S>>,
        disk_reserve: &Arc<DiskReserve<S>>,
        settings: Settings,
    ) -> Arc<Self> {
        let forwards = Mutex::new(Forwards::after(Term(0)));
        Arc::new(Self {
            log: log.clone(),
            applier: applier.clone(),
            detector: detector.clone(),
            disk_reserve: disk_reserve.clone(),
            lacked_space: watch::Sender::default(),
            pauses: AtomicUsize::new(0),
            unanswered: AtomicUsize::new(0),
            settings,
            forwards,
            deduplication,
        })
    }

    /// Call it before Raft starts in `term`, which an earlier process may have led.
    pub fn take_forwards_after(&self, term: Term) {
        *self.forwards.lock() = Forwards::after(term);
    }

    /// Writes are refused until the result is dropped.
    pub fn pause_writes(&self) -> Counted<'_> {
        Counted::among(&self.pauses)
    }

    /// Whether every write that was admitted has been answered.
    pub fn is_idle(&self) -> bool {
        self.unanswered.load(Ordering::Relaxed) == 0
    }

    /// Returns the size of the next batch that is refused for lack of disk space.
    pub async fn ran_out_of_space(&self) -> u64 {
        let mut lacked_space = self.lacked_space.subscribe();
        let _ = lacked_space.changed().await;
        *lacked_space.borrow()
    }

    /// Proposes a forwarded batch in its order, or repeats the verdict if it is a retransmission.
    /// If `batch` is an error, the forward is refused with that reason. This member's own batches
    /// come this way too.
    pub async fn take_forward(
        &self,
        raft: &Raft<S>,
        id: ForwardId,
        batch: Result<Batch, &str>,
    ) -> Verdict<S::Receipt> {
        let sequencer = match self.forwards.lock().record_arrival(id) {
            Arrival::First(sequencer) => sequencer,
            Arrival::Copy(verdict) => return verdict,
        };
        if batch.is_ok() {
            let _ = timeout(self.settings.election_timeout, sequencer.reached(id)).await;
        }
        let propose =
            async { self.propose(raft, id.term, batch.map_err(WriteFailure::refused)?).await };
        let verdict = match sequencer.pass(id, propose).await {
            Ok(proposed) => {
                let outcomes = self.detector.await_outcome(self.outcomes(raft, id.term, proposed));
                outcomes.await.ok_or(WriteFailure::Overdue)
            }
            Err(refusal) => Err(refusal),
        };
        // A refusal is remembered too. The caller takes it as a promise that the writes had no
        // effect, and retries them. A delayed duplicate of this forward must not then be accepted,
        // or they would be applied twice.
        self.forwards.lock().settle(id, &verdict);
        verdict
    }

    /// Gives Raft the writes of `batch` that need an entry. It appends them if it leads `term`.
    async fn propose(
        &self,
        raft: &Raft<S>,
        term: Term,
        mut batch: Batch,
    ) -> Result<Proposed<'_, S>, WriteFailure> {
        self.admit(raft, &batch).await?;
        let _unanswered = Counted::among(&self.unanswered);
        let filtered = self.deduplication.dedup(raft, term, &mut batch).await;
        let (filtered, _turn) = filtered.map_err(WriteFailure::refused)?;
        let (gathering, results) = Gathering::new(batch.len());
        let appended = batch
            .into_iter()
            .enumerate()
            .filter(|&(index, _)| matches!(filtered[index], Filtered::Append));
        let writes = appended.map(|(index, command)| (Proposal(command), gathering.slot(index)));
        workarounds::propose_together(raft, term, writes).await;
        Ok(Proposed { filtered, results, _unanswered })
    }

    async fn outcomes(
        &self,
        raft: &Raft<S>,
        term: Term,
        proposed: Proposed<'_, S>,
    ) -> Vec<Result<S::Receipt, WriteFailure>> {
        let Proposed { filtered, results, _unanswered } = proposed;
        let results = results.await.expect("a gathering ends by sending its results");
        let mut doubt = None;
        if filtered.iter().any(|it| matches!(it, Filtered::Unmet(_)))
            && let Answer::Refused(why) = self.read_index(raft).await
        {
            doubt = Some(why);
        }
        let mut outcomes: Vec<Result<_, WriteFailure>> = Vec::with_capacity(results.len());
        for (filtered, result) in filtered.into_iter().zip(results) {
            outcomes.push(match (filtered, &doubt) {
                (Filtered::Append, _) => self.outcome_of(result),
                (Filtered::Unmet(_), Some(why)) => Err(WriteFailure::refused(why)),
                // An earlier write of the batch has failed. The filter may have withheld this one
                // because of that write, so it is refused too.
                _ if outcomes.last().is_some_and(Result::is_err) => {
                    Err(WriteFailure::refused(DISPLACED))
                }
                (Filtered::Repeat(withheld) | Filtered::Unmet(withheld), _) => {
                    self.deduplication.receipt(term, &withheld).await.map_err(WriteFailure::refused)
                }
            });
        }
        outcomes
    }

    fn outcome_of(
        &self,
        result: Option<ClientWriteResult<Types>>,
    ) -> Result<S::Receipt, WriteFailure> {
        match result {
            Some(Ok(response)) => {
                let receipt = response.data.and_then(|receipt| receipt.downcast().ok());
                Ok(*receipt.expect("the applier gives each command its receipt"))
            }
            // openraft gives this error only before it appends.
            Some(Err(ClientWriteError::ForwardToLeader(_))) => {
                self.deduplication.retract();
                Err(WriteFailure::refused(DISPLACED))
            }
            Some(Err(_)) => Err(WriteFailure::Uncertain(
                "the leader changed before the write was committed".to_owned(),
            )),
            None => Err(WriteFailure::Uncertain("the leader stopped".to_owned())),
        }
    }

    /// Checks with a majority that this member still leads, and says what a read must wait for.
    /// Nothing is written to the log.
    pub async fn read_index(&self, raft: &Raft<S>) -> Answer<S::Receipt> {
        if let Some(trouble) = self.detector.leaders_trouble() {
            return Answer::Refused(trouble.to_owned());
        }
        let confirmed = raft.get_read_linearizer(ReadPolicy::ReadIndex);
        match timeout(self.settings.lease() + self.detector.adaptive_margin() * 2, confirmed).await
        {
            Ok(Ok(linearizer)) => Answer::ReadIndex(Counter(linearizer.read_log_id().index() + 1)),
            Ok(Err(error)) => Answer::Refused(error.to_string()),
            Err(_) => Answer::Refused("the leader is held up".to_owned()),
        }
    }

    /// Reserves disk space for `batch`, or says why this member takes none now.
    async fn admit(&self, raft: &Raft<S>, batch: &Batch) -> Result<(), WriteFailure> {
        self.check_takes_writes()?;
        let prepared = async {
            // If Raft refused this batch and took the next, the writes of this one would fail, since
            // proposing them again would break their order.
            workarounds::first_quorum(raft).await;
            self.log.identity().bound().await;
            self.disk_reserve.take_for_batch(batch).await
        };
        match timeout(self.settings.leader_wait() + self.detector.adaptive_margin(), prepared).await
        {
            // A leadership transfer may have begun meanwhile.
            Ok(Ok(())) => self.check_takes_writes(),
            Ok(Err(no_space)) => {
                self.lacked_space.send_replace(batch::payload_bytes(batch) as u64);
                Err(WriteFailure::refused(no_space))
            }
            Err(_) => Err(WriteFailure::refused("the leader is held up")),
        }
    }

    fn check_takes_writes(&self) -> Result<(), WriteFailure> {
        let end = offset_after(self.log.last_id().as_ref());
        if end > self.applier.applied().offset + MAX_UNAPPLIED_ENTRIES {
            return Err(WriteFailure::refused(OVERLOADED));
        }
        if self.pauses.load(Ordering::Relaxed) > 0 {
            return Err(WriteFailure::TransferringLeadership);
        }
        self.detector
            .leaders_trouble()
            .map_or(Ok(()), |trouble| Err(WriteFailure::refused(trouble)))
    }
}
