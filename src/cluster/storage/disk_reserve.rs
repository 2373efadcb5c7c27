//! The disk reserve: entries are refused while there is still enough free space for a compaction,
//! so that a member can always recover from a disk that it filled.
//!
//! The log's allowance says how much may be taken without measuring the free space again. An entry
//! is charged to it when it is admitted, since it may wait in Raft for a while, and again when it
//! is appended.

use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::compactor::Compactor;
use super::store::{MemberEngine, Storage};
use crate::cluster::machine::Replicable;
use crate::cluster::proposals::batch::Batch;
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::settings::FREE_SPACE_LIFETIME;
use crate::error::{Error, Result};
use crate::log::Demand;
use crate::log::format::record::record_bytes;

pub(crate) struct DiskReserve<S: Replicable> {
    storage: Storage<S>,
    log: LogStore<S>,
    compactor: Arc<Compactor<S>>,
    /// When a measurement last found enough space. The lock is fair, so entries keep their order
    /// while they wait for one.
    checked: Arc<Mutex<Option<Instant>>>,
}

impl<S: Replicable> DiskReserve<S> {
    pub fn new(
        storage: &Storage<S>,
        log: &LogStore<S>,
        compactor: &Arc<Compactor<S>>,
    ) -> Arc<Self> {
        let (storage, log, compactor) = (storage.clone(), log.clone(), compactor.clone());
        Arc::new(Self { storage, log, compactor, checked: Arc::default() })
    }

    /// Reserves space for `count` entries with `payload_bytes` in all, or says that there is none.
    pub async fn take(self: &Arc<Self>, count: u64, payload_bytes: u64) -> Result<()> {
        self.take_for(demand(count, payload_bytes)).await
    }

    /// As [`Self::take`], for the writes of a client. Deletions have priority.
    pub async fn take_for_batch(self: &Arc<Self>, batch: &Batch) -> Result<()> {
        let entries = batch.iter().map(|command| (command.kind, &command.payload[..]));
        let has_priority = MemberEngine::<S>::are_deletions(entries.clone());
        self.take_for(Demand { has_priority, ..Demand::of(entries) }).await
    }

    /// As [`Self::take`], for entries that the leader has admitted. They all have priority, since a
    /// follower that refused one would also block the deletions behind it.
    pub async fn take_for_leader(self: &Arc<Self>, count: u64, payload_bytes: u64) -> Result<()> {
        self.take_for(Demand { has_priority: true, ..demand(count, payload_bytes) }).await
    }

    async fn take_for(self: &Arc<Self>, demand: Demand) -> Result<()> {
        let mut checked = self.checked.clone().lock_owned().await;
        let is_fresh = checked.is_some_and(|checked| checked.elapsed() < FREE_SPACE_LIFETIME);
        if is_fresh && self.storage.log().spend_allowance(demand) {
            return Ok(());
        }
        // The measurement is a task of its own, and goes on if the caller gives up. So a disk that
        // hangs is never asked twice, and the one pending request shows how long it has hung.
        let this = self.clone();
        let checking = tokio::spawn(async move {
            let found = this.make(demand).await;
            let is_spent = found.is_ok() && this.storage.log().spend_allowance(demand);
            *checked = is_spent.then(Instant::now);
            // The lock is handed to the caller, so that it proceeds before the next waiter does.
            found.map(|()| checked)
        });
        match checking.await {
            Ok(found) => found.map(drop),
            Err(stopped) => {
                Err(Error::refused(crate::error::ErrorKind::Unavailable, stopped.to_string()))
            }
        }
    }

    /// The steps by which a lone store frees space, with the cut left to the compactor.
    async fn make(&self, demand: Demand) -> Result<()> {
        let timing = self.log.disk_watch().begin_space_check();
        if self.storage.run(move |engine| engine.find_space(demand)).await? {
            return Ok(());
        }
        // A compaction may take long on a disk that is sound.
        drop(timing);
        self.compactor.free_space(demand).await?;
        self.storage.run(move |engine| engine.admit_or_refuse(demand)).await
    }
}

fn demand(count: u64, payload_bytes: u64) -> Demand {
    Demand { count, record_bytes: payload_bytes + count * record_bytes(0), has_priority: false }
}
