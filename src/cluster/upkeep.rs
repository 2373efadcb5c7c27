//! Snapshots, retention and compaction on a member.
//!
//! The steps are the store's, but openraft makes the cut itself: it must know where the log starts,
//! and it waits until no follower is being sent the entries below that.

use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use tokio::time::{sleep, timeout};

use super::member::{Member, Phase};
use super::types::offset_after;
use crate::protocol::{Code, Failure};
use crate::store::caretaker::{UPKEEP_FAILED, UPKEEP_INTERVAL, UPKEEP_RETRY};
use crate::store::engine::Reclaim;
use crate::units::{Boundary, Offset};

const CUT_TIMEOUT: Duration = Duration::from_secs(10);
const CUT_POLL: Duration = Duration::from_millis(2);

impl Member {
    /// Compacts this member's log at `offset`, clamped to what is applied. Returns the old start and the new.
    pub async fn compact(
        &self,
        offset: Offset,
        reclaim: Reclaim,
    ) -> Result<(Boundary, Boundary), Failure> {
        let _compacting = self.compacting.lock().await;
        // One cut at a time, since the store keeps only one snapshot from being cleaned up for it.
        self.finish_cut().await?;
        let old = self.storage.engine.log().start_boundary();
        let new = self.storage.run(move |engine| engine.prepare_base(offset)).await?;
        self.machine.announce(new);
        self.finish_cut().await?;
        self.storage.run(move |engine| engine.delete_compacted(reclaim)).await?;
        Ok((old, new))
    }

    /// The task that takes the place of a lone store's background thread.
    pub(super) async fn run_upkeep(self: Arc<Self>) {
        let (engine, mut applied) = (&self.storage.engine, self.machine.applied());
        let mut first = engine.log().first_offset();
        while !engine.log().is_broken() {
            let _ = timeout(UPKEEP_INTERVAL, applied.changed()).await;
            let applied = *applied.borrow_and_update();
            self.receiver.tidy(applied.offset).await;
            let mut result = Ok(());
            if engine.snapshot_is_due(applied) {
                result = self
                    .storage
                    .run(|engine| engine.snapshot_if_due())
                    .await
                    .map_err(Failure::from);
            }
            let cut = engine.retention_cut(applied);
            let is_held_back = self.is_held_back(cut.unwrap_or(applied.offset));
            if let Some(cut) = cut.filter(|_| !is_held_back) {
                result = result.and(self.compact(cut, Reclaim::WholeSegments).await.map(drop));
            } else if engine.log().first_offset() > first {
                // A cut may have come after its compaction gave up waiting.
                let deleted =
                    self.storage.run(|engine| engine.delete_compacted(Reclaim::WholeSegments));
                result = result.and(deleted.await.map_err(Failure::from));
            }
            first = engine.log().first_offset();
            match result {
                Ok(()) => {}
                Err(failure) if failure.is_damage => return self.withdraw(&failure.text).await,
                Err(failure) => {
                    tracing::warn!("{UPKEEP_FAILED}: {}", failure.text);
                    sleep(UPKEEP_RETRY).await;
                }
            }
        }
        self.withdraw("a sync failed; check the disk").await;
    }

    /// Asked in every round, so that a follower is let go as soon as it has caught up.
    fn is_held_back(&self, cut: Offset) -> bool {
        let Phase::Running(raft) = self.phase.borrow().clone() else { return true };
        self.sender.holds_back(cut, |follower| {
            let metrics = raft.metrics();
            let metrics = metrics.borrow_watched();
            offset_after(metrics.replication.as_ref().and_then(|all| all.get(&follower)?.as_ref()))
        })
    }

    /// Has openraft cut the log at the snapshot that was announced to it, unless it already has.
    async fn finish_cut(&self) -> Result<(), Failure> {
        let (base, log) = (self.machine.base().offset, self.storage.engine.log());
        let cut = async {
            let mut pause = CUT_POLL;
            while let Some(last) = base.previous().filter(|_| log.first_offset() < base) {
                let raft = self.raft().await.map_err(|why| Code::Unavailable.because(&*why))?;
                // Both only ask, and are harmless to repeat. A purge reaches no further than the
                // snapshot that openraft knows of.
                let asked =
                    raft.trigger().snapshot().await.and(raft.trigger().purge_log(last.0).await);
                asked.map_err(|fatal| Code::Crash.because(fatal.to_string()))?;
                sleep(pause).await;
                pause = UPKEEP_INTERVAL.min(pause * 2);
            }
            Ok(())
        };
        let late = || {
            Code::Timeout.because(format!("the cut at offset {base} is put off, most likely for a follower that is catching up"))
        };
        timeout(CUT_TIMEOUT, cut).await.unwrap_or_else(|_| Err(late()))
    }
}
