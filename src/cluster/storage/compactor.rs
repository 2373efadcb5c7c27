//! Snapshots, retention and compaction on a member.
//!
//! The store decides and prepares a compaction, but openraft makes the *cut*, which moves the start
//! of the log. It has to know where the log starts, and it waits until no follower is being sent
//! the entries below the cut. Such a follower is waited for only while the disk has space.

use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::aside_expiry::AsideExpiry;
use super::store::Storage;
use crate::cluster::error::ClusterError;
use crate::cluster::machine::Replicable;
use crate::cluster::member::lifecycle::Lifecycle;
use crate::cluster::membership::MemberId;
use crate::cluster::raft::applier::{Applier, Raft};
use crate::cluster::raft::types::{LogId, Types, offset_after};
use crate::cluster::raft::workarounds::{self, plain_cause};
use crate::cluster::settings::{CUT_POLL, CUT_TIMEOUT, MAINTENANCE_INTERVAL};
use crate::cluster::transfer::{Receiver, Sender};
use crate::error::Error;
use crate::log::Demand;
use crate::store::compaction::{Compaction, Cut};
use crate::store::engine::Engine;
use crate::store::maintenance::{FAILED, LONGEST_PAUSE};
use crate::store::retention::{Decision, Situation};
use crate::units::{Boundary, Offset};

pub(crate) struct Compactor<S: Replicable> {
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
        compaction: Compaction,
    ) -> Result<(Boundary, Boundary), ClusterError> {
        let _compacting = self.compacting.lock().await;
        self.carry_out(compaction).await
    }

    /// Cuts as deep as retention allows, if `demand` needs the space. No follower holds this cut
    /// back.
    pub async fn free_space(&self, demand: Demand) -> Result<(), Error> {
        // A compaction that is under way may free the space.
        let _compacting = self.compacting.lock().await;
        let cut = self.storage.run(move |engine| engine.cut_to_free_space(demand)).await?;
        if let Some(compaction) = cut
            && let Err(error) = self.carry_out(compaction).await
        {
            let why = error.to_string();
            self.storage.run(move |engine| engine.note_failure_to_free_space(&why)).await;
        }
        Ok(())
    }

    /// The caller holds `compacting`.
    async fn carry_out(
        &self,
        compaction: Compaction,
    ) -> Result<(Boundary, Boundary), ClusterError> {
        // First, since on a full disk this may be what frees space for the snapshot.
        let asked = compaction.clone();
        self.storage.run(move |engine| engine.compact_set_aside(&asked)).await?;
        // One cut at a time, since the store protects the snapshot of only one pending cut from
        // deletion.
        self.finish_cut().await?;
        let old = self.storage.log().start_boundary();
        loop {
            let cut = self.storage.prepare_cut(compaction.clone()).await?;
            self.applier.announce(cut.at());
            self.finish_cut().await?;
            self.storage.delete_compacted(compaction.reclaim).await?;
            if let Cut::Final(new) = cut {
                return Ok((old, new));
            }
        }
    }

    /// The task that takes snapshots and applies retention, as a lone store's background thread
    /// does.
    pub async fn snapshot_and_retain(self: Arc<Self>) {
        let log = self.storage.log();
        let mut progress = self.applier.watch_progress();
        let mut deleted_below = log.first_offset();
        let mut aside_expiry = AsideExpiry::new(deleted_below);
        while !log.is_broken() {
            let _ = timeout(MAINTENANCE_INTERVAL, progress.changed()).await;
            let applied = progress.borrow_and_update().applied;
            self.receiver.discard_if_stale(applied.offset).await;
            // Retention goes on when a snapshot fails: on a full disk it is what frees space.
            let expired = aside_expiry.run(&self.storage).await;
            let snapshot = self.storage.snapshot_if_due(applied).await.and(expired);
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
        let raft = self.lifecycle.running();
        // Only Raft can make a cut.
        let cut = self.storage.retention_cut(applied).filter(|_| raft.is_some());
        // Called even when no cut is due, since it also forgets the followers that have caught up.
        let followers = raft.map(|raft| self.followers_below(&raft, cut.unwrap_or(applied.offset)));
        let followers = followers.unwrap_or_default();
        let is_needed_by_follower = cut.is_some() && !followers.is_empty();
        let is_disk_low = is_needed_by_follower && self.storage.run(Engine::is_disk_low).await;
        match (Situation { cut, is_needed_by_follower, is_disk_low }).decide() {
            Decision::Cut(cut) => _ = self.compact(self.storage.retention_at(cut)).await?,
            Decision::CutDespiteFollower(cut) => {
                warn_of_leaving_behind(&followers);
                self.compact(self.storage.retention_at(cut)).await?;
            }
            // openraft may have made a cut after its compaction timed out, which leaves files to
            // delete.
            Decision::Keep if self.storage.log().first_offset() > deleted_below => {
                let late = self.storage.retention_at(self.storage.log().first_offset());
                self.storage.delete_compacted(late.reclaim).await?;
            }
            Decision::Keep => {}
        }
        Ok(())
    }

    /// The names of the followers that are catching up from a snapshot, and need entries below
    /// `cut`.
    fn followers_below(&self, raft: &Raft<S>, cut: Offset) -> Vec<String> {
        self.sender.catching_up_below(cut, |follower| {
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
        let (mut pause, mut has_warned) = (CUT_POLL, false);
        while self.storage.log().first_offset() < base {
            let raft = self.lifecycle.raft().await?;
            workarounds::request_purge(&raft, base).await.map_err(stopped)?;
            // Once the pause has grown to its limit, any follower that keeps up has received its
            // entries. Those that still hold up the cut are too slow.
            if pause == MAINTENANCE_INTERVAL && self.storage.run(Engine::is_disk_low).await {
                let followers = self.sender.leave_behind(followers_short_of(&raft, base));
                if !followers.is_empty() && !std::mem::replace(&mut has_warned, true) {
                    warn_of_leaving_behind(&followers);
                }
            }
            sleep(pause).await;
            pause = MAINTENANCE_INTERVAL.min(pause * 2);
        }
        Ok(())
    }
}

/// The followers that are not known to hold all entries below `end`.
fn followers_short_of<S: Replicable>(raft: &Raft<S>, end: Offset) -> Vec<MemberId> {
    let metrics = raft.metrics().borrow_watched().clone();
    let is_short = |(member, matched): (MemberId, Option<LogId>)| {
        (member != metrics.id && offset_after(matched.as_ref()) < end).then_some(member)
    };
    metrics.replication.into_iter().flatten().filter_map(is_short).collect()
}

fn warn_of_leaving_behind(followers: &[String]) {
    tracing::warn!(
        "the disk is running short, so the log is cut without waiting for {}, which cannot keep up \
         with the writes and will need a snapshot",
        followers.join(" and ")
    );
}
