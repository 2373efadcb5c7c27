//! Takes a leader's writes through the state machine's [`DedupFilter`], a batch at a time and in
//! their order.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, timeout_at};

use crate::cluster::machine::{Command, DedupFilter, Filtered, Replicable};
use crate::cluster::raft::applier::{Applier, Raft};
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::raft::types::offset_after;
use crate::cluster::raft::workarounds;
use crate::cluster::settings::Settings;
use crate::cluster::storage::Storage;
use crate::units::Term;

const DEPOSED: &str = "the leader has lost its place";
const BEHIND: &str = "the leader has yet to commit the entries before this write";

pub(crate) type Withheld<S> = <<S as Replicable>::DedupFilter as DedupFilter<S>>::Withheld;

/// The filter, if a write has needed one, and the term whose writes it has seen.
type Kept<S> = Option<(Term, <S as Replicable>::DedupFilter)>;

pub(crate) struct Deduplication<S: Replicable> {
    storage: Storage<S>,
    log: LogStore<S>,
    applier: Applier<S>,
    settings: Settings,
    kept: Mutex<Kept<S>>,
    /// The filter has passed a write that Raft then refused, so its memory is wrong and it must
    /// start over.
    is_mistaken: AtomicBool,
}

/// Holds back later writes until it is dropped, so that Raft gets them in the order in which they
/// were filtered.
pub(crate) struct Turn<'a, S: Replicable> {
    _kept: MutexGuard<'a, Kept<S>>,
}

impl<S: Replicable> Deduplication<S> {
    pub fn new(
        storage: &Storage<S>,
        log: &LogStore<S>,
        applier: &Applier<S>,
        settings: Settings,
    ) -> Self {
        Self {
            storage: storage.clone(),
            log: log.clone(),
            applier: applier.clone(),
            settings,
            kept: Mutex::new(None),
            is_mistaken: AtomicBool::new(false),
        }
    }

    /// Filters each write for the leader of `term`. The error says why all are refused for the
    /// moment.
    pub async fn dedup(
        &self,
        raft: &Raft<S>,
        term: Term,
        batch: &mut [Arc<Command>],
    ) -> Result<(Vec<Filtered<Withheld<S>>>, Turn<'_, S>), &'static str> {
        let deadline = Instant::now() + self.settings.election_timeout;
        let mut kept = self.kept.lock().await;
        let is_mistaken = self.is_mistaken.swap(false, Ordering::Relaxed);
        kept.take_if(|(filtered_term, _)| is_mistaken || *filtered_term != term);
        if kept.is_none() && batch.iter().any(|command| S::DedupFilter::is_needed_by(command)) {
            timeout_at(deadline, self.apply_whole_log(raft)).await.ok().flatten().ok_or(BEHIND)?;
            *kept = Some((term, S::DedupFilter::default()));
        }
        let filtered = match &mut *kept {
            Some((_, dedup)) => self.with_state(term, |state| {
                let judge = |it| dedup.dedup(state, self.storage.log(), Arc::make_mut(it));
                batch.iter_mut().map(judge).collect()
            })?,
            None => batch.iter().map(|_| Filtered::Append).collect(),
        };
        Ok((filtered, Turn { _kept: kept }))
    }

    /// Reports that a write which passed the filter did not enter the log.
    pub fn retract(&self) {
        self.is_mistaken.store(true, Ordering::Relaxed);
    }

    /// The receipt for a write that was withheld, once those before it are applied. The error says
    /// why it is refused instead.
    pub async fn receipt(
        &self,
        term: Term,
        withheld: &Withheld<S>,
    ) -> Result<S::Receipt, &'static str> {
        let mut progress = self.applier.watch_progress();
        loop {
            match self.with_state(term, |state| S::DedupFilter::receipt(withheld, state))? {
                Some(receipt) => return Ok(receipt),
                None => progress.changed().await.map_err(|_| DEPOSED)?,
            }
        }
    }

    /// Waits until the state holds all that Raft was given, in this term or before. `None` if Raft
    /// stops.
    async fn apply_whole_log(&self, raft: &Raft<S>) -> Option<()> {
        let end = offset_after(workarounds::last_log_id(raft).await.ok()?.as_ref());
        let mut progress = self.applier.watch_progress();
        progress.wait_for(|progress| progress.applied.offset >= end).await.ok().map(drop)
    }

    /// Reads the state, if this member is still in `term`. That never blocks on a snapshot install,
    /// since a leader installs one only after it has moved to a later term.
    fn with_state<T>(&self, term: Term, look: impl FnOnce(&S) -> T) -> Result<T, &'static str> {
        if self.log.term_and_last_id().term != term {
            return Err(DEPOSED);
        }
        Ok(self.storage.with_state(look))
    }
}
