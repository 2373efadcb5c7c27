//! Turns entries away while the disk still has the room that a compaction needs, so that a member
//! can always get itself out of a disk that it filled.
//!
//! The log's allowance says how much may be taken without a look at the disk. An entry is charged to it
//! when it is admitted, since it may wait in Raft for a while, and again when it is appended.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::cluster::log_store::LogStore;
use crate::cluster::machine::Replicable;
use crate::cluster::storage::Storage;
use crate::error::{Error, Result};
use crate::log::Demand;
use crate::log::format::record::record_bytes;

/// Others may be filling the disk, or it may hang, so no look is trusted for longer than this.
const LOOK_LIFETIME: Duration = Duration::from_secs(1);

pub(super) struct Room<S> {
    storage: Storage<S>,
    log: LogStore<S>,
    /// When a look last found room. Its queue keeps entries in their order during a look.
    looked: Arc<Mutex<Option<Instant>>>,
}

impl<S: Replicable> Room<S> {
    pub fn new(storage: &Storage<S>, log: &LogStore<S>) -> Arc<Self> {
        Arc::new(Self { storage: storage.clone(), log: log.clone(), looked: Arc::default() })
    }

    /// Takes room for `count` entries with `payload_bytes` in all, or says that there is none.
    pub async fn take(&self, count: u64, payload_bytes: u64) -> Result<()> {
        let demand = Demand { count, record_bytes: payload_bytes + count * record_bytes(0) };
        let mut looked = self.looked.clone().lock_owned().await;
        let is_fresh = looked.is_some_and(|looked| looked.elapsed() < LOOK_LIFETIME);
        if is_fresh && self.storage.log().spend_allowance(demand) {
            return Ok(());
        }
        // A task of its own, which outlasts a caller that gives up. So there is never a second look
        // at a disk that hangs, and the first shows for how long it has.
        let (storage, log) = (self.storage.clone(), self.log.clone());
        let looking = tokio::spawn(async move {
            let _timing = log.disk_watch().begin_look();
            let found = storage.run(move |engine| engine.make_room(demand)).await;
            let is_spent = found.is_ok() && storage.log().spend_allowance(demand);
            *looked = is_spent.then(Instant::now);
            // The caller goes on before the next in the queue does.
            found.map(|()| looked)
        });
        match looking.await {
            Ok(found) => found.map(drop),
            Err(stopped) => {
                Err(Error::refused(crate::error::ErrorKind::Unavailable, stopped.to_string()))
            }
        }
    }
}
