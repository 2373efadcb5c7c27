//! Snapshots, retention and compaction on a member.
//!
//! The steps are the store's, but openraft makes the cut itself: it must know where the log starts,
//! and it waits until no follower is being sent the entries below that.

use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::lifecycle::Lifecycle;
use crate::cluster::applier::Applier;
use crate::cluster::error::ClusterError;
use crate::cluster::machine::Replicable;
use crate::cluster::storage::Storage;
use crate::cluster::transfer::{Receiver, Sender};
use crate::cluster::types::{Types, offset_after, plain_cause};
use crate::error::Error;
use crate::log::Reclaim;
use crate::store::maintenance::{FAILED, LONGEST_PAUSE};
use crate::units::{Boundary, Offset};

/// How often the policy is asked when nothing is applied.
const ROUND_INTERVAL: Duration = Duration::from_millis(100);
const CUT_TIMEOUT: Duration = Duration::from_secs(10);
const CUT_POLL: Duration = Duration::from_millis(2);

pub(super) struct Compactor<S: Replicable> {
    storage: Storage<S>,
    applier: Applier<S>,
    lifecycle: Arc<Lifecycle<S>>,
    sender: Arc<Sender<S>>,
    receiver: Arc<Receiver<S>>,
    compacting: tokio::sync::Mutex<()>,
    /// Why the last round of the background task failed, if it did.
    failure: Mutex<Option<String>>,
}

impl<S: Replicable> Compactor<S> {
    pub fn new(
        storage: &Storage<S>,
        applier: &Applier<S>,
        lifecycle: &Arc<Lifecycle<S>>,
        sender: &Arc<Sender<S>>,
        receiver: &Arc<Receiver<S>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            storage: storage.clone(),
            applier: applier.clone(),
            lifecycle: lifecycle.clone(),
            sender: sender.clone(),
            receiver: receiver.clone(),
            compacting: tokio::sync::Mutex::default(),
            failure: Mutex::default(),
        })
    }

    pub fn failure(&self) -> Option<String> {
        self.receiver.restore_failure().or_else(|| self.failure.lock().clone())
    }

    /// Returns the old start of the log and the new.
    pub async fn compact(
        &self,
        offset: Offset,
        reclaim: Reclaim,
    ) -> Result<(Boundary, Boundary), ClusterError> {
        let _compacting = self.compacting.lock().await;
        // One cut at a time, since the store keeps only one snapshot from being cleaned up for it.
        self.finish_cut().await?;
        let old = self.storage.log().start_boundary();
        let new = self.storage.prepare_base(offset).await?;
        self.applier.announce(new);
        self.finish_cut().await?;
        self.storage.delete_compacted(reclaim).await?;
        Ok((old, new))
    }

    /// The task that takes the place of a lone store's background thread.
    pub async fn snapshot_and_retain(self: Arc<Self>) {
        let log = self.storage.log();
        let mut progress = self.applier.watch_progress();
        let mut deleted_below = log.first_offset();
        while !log.is_broken() {
            let _ = timeout(ROUND_INTERVAL, progress.changed()).await;
            let applied = progress.borrow_and_update().applied;
            self.receiver.discard_if_stale(applied.offset).await;
            // Retention goes on when a snapshot fails: on a full disk it is what makes room.
            let snapshot = self.storage.snapshot_if_due(applied).await;
            let retention = self.retain(applied, deleted_below).await;
            deleted_below = log.first_offset();
            match snapshot.map_err(ClusterError::from).and(retention) {
                Ok(()) => *self.failure.lock() = None,
                Err(ClusterError::Store(Error::Damaged(_))) => return self.storage.report_damage(),
                Err(error) => {
                    tracing::warn!("{FAILED}: {error}");
                    *self.failure.lock() = Some(error.to_string());
                    sleep(LONGEST_PAUSE).await;
                }
            }
        }
        self.lifecycle.withdraw("a sync failed; check the disk").await;
    }

    async fn retain(&self, applied: Boundary, deleted_below: Offset) -> Result<(), ClusterError> {
        let cut = self.storage.retention_cut(applied);
        // Asked even with no cut in sight, so that a follower is let go as soon as it has caught up.
        let is_held_back = self.is_held_back(cut.unwrap_or(applied.offset));
        if let Some(cut) = cut
            && !is_held_back
        {
            self.compact(cut, self.storage.retention_reclaim()).await?;
        } else if self.storage.log().first_offset() > deleted_below {
            // A cut may have come after its compaction gave up waiting.
            self.storage.delete_compacted(self.storage.retention_reclaim()).await?;
        }
        Ok(())
    }

    fn is_held_back(&self, cut: Offset) -> bool {
        let Some(raft) = self.lifecycle.running() else { return true };
        self.sender.holds_back(cut, |follower| {
            let metrics = raft.metrics();
            let metrics = metrics.borrow_watched();
            offset_after(metrics.replication.as_ref().and_then(|all| all.get(&follower)?.as_ref()))
        })
    }

    /// Has openraft cut the log at the snapshot that was announced to it, unless it already has.
    async fn finish_cut(&self) -> Result<(), ClusterError> {
        let base = self.applier.base().offset;
        timeout(CUT_TIMEOUT, self.ask_until_cut(base)).await.unwrap_or_else(|_| {
            Err(ClusterError::TimedOut(format!(
                "the cut at offset {base} is put off, most likely for a follower that is catching up"
            )))
        })
    }

    async fn ask_until_cut(&self, base: Offset) -> Result<(), ClusterError> {
        let stopped = |fatal: Fatal<Types>| ClusterError::Uncertain(plain_cause(&fatal));
        let mut pause = CUT_POLL;
        while self.storage.log().first_offset() < base {
            let raft = self.lifecycle.raft().await?;
            // Both only ask, and are harmless to repeat. A purge reaches no further than the
            // snapshot that openraft knows of.
            raft.trigger().snapshot().await.map_err(stopped)?;
            raft.trigger().purge_log(base.0 - 1).await.map_err(stopped)?;
            sleep(pause).await;
            pause = ROUND_INTERVAL.min(pause * 2);
        }
        Ok(())
    }
}
