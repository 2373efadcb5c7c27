//! Turns entries away while the disk still has the room that a compaction needs, so that a member
//! can always get itself out of a disk that it filled.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::cluster::log_store::LogStore;
use crate::cluster::machine::Replicable;
use crate::cluster::storage::{MemberEngine, Storage};
use crate::error::{Error, Result};
use crate::log::Demand;

/// What an entry is charged beside its payload: its record, a batch of its own, and its index slot.
const OVERHEAD_BYTES: u64 = 128;

/// One look at the disk covers this part of the free space, and no more than this much or this long.
const SHARE_OF_FREE: u64 = 64;
const LARGEST_CREDIT_BYTES: u64 = 4 << 20;
const CREDIT_LIFETIME: Duration = Duration::from_secs(1);

pub(super) struct Room<S> {
    storage: Storage<S>,
    log: LogStore<S>,
    /// Its queue keeps entries in their order while the disk is looked at.
    credit: Arc<Mutex<Credit>>,
}

struct Credit {
    left_bytes: u64,
    granted: Instant,
}

impl<S: Replicable> Room<S> {
    pub fn new(storage: &Storage<S>, log: &LogStore<S>) -> Arc<Self> {
        let credit = Arc::new(Mutex::new(Credit { left_bytes: 0, granted: Instant::now() }));
        Arc::new(Self { storage: storage.clone(), log: log.clone(), credit })
    }

    /// Takes room for `count` entries with `payload_bytes` in all, or says that there is none.
    pub async fn take(&self, count: u64, payload_bytes: u64) -> Result<()> {
        let needed_bytes = payload_bytes + count * OVERHEAD_BYTES;
        let mut credit = self.credit.clone().lock_owned().await;
        if credit.left_bytes >= needed_bytes && credit.granted.elapsed() < CREDIT_LIFETIME {
            credit.left_bytes -= needed_bytes;
            return Ok(());
        }
        // A task of its own, which outlasts a caller that gives up. So there is never a second look
        // at a disk that hangs, and the first shows for how long it has.
        let (storage, log) = (self.storage.clone(), self.log.clone());
        let looking = tokio::spawn(async move {
            let _timing = log.disk_watch().begin_look();
            let looked = storage.run(move |engine| look(engine, count, needed_bytes)).await;
            let left_bytes = looked.as_ref().copied().unwrap_or(0);
            *credit = Credit { left_bytes, granted: Instant::now() };
            // The caller goes on before the next in the queue does.
            looked.map(|_| credit)
        });
        match looking.await {
            Ok(looked) => looked.map(drop),
            Err(stopped) => Err(Error::Refused { cause: stopped.to_string() }),
        }
    }
}

/// Returns how much more than `needed_bytes` may be taken before the next look.
fn look<S: Replicable>(engine: &MemberEngine<S>, count: u64, needed_bytes: u64) -> Result<u64> {
    let free_bytes = engine.log().dir().free_bytes();
    let extra_bytes = LARGEST_CREDIT_BYTES.min(free_bytes / SHARE_OF_FREE);
    engine.make_room(Demand { count, record_bytes: needed_bytes + extra_bytes })?;
    Ok(extra_bytes)
}
