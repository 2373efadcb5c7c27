//! Our store as openraft's state machine.
//!
//! openraft knows of one snapshot, and sends it to a follower whose entries are gone. We show it
//! the *base*, the snapshot at which the log starts, and never a newer one, so that such a follower
//! ends with every entry that the leader holds.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{OptionalSend, RaftSnapshotBuilder};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::types::{
    AnyReceipt, LogId, Snapshot, SnapshotFile, SnapshotMeta, StoredMembership, Types, command_of,
    id_below, stored_membership, term_of,
};
use crate::cluster::machine::{Replicable, is_for_no_machine};
use crate::cluster::membership::Membership;
use crate::cluster::settings::READER_LINGER;
use crate::cluster::storage::{Progress, Storage};
use crate::log::{Entry, Kind};
use crate::units::{Boundary, Offset};

pub(crate) type Raft<S> = openraft::Raft<Types, Applier<S>>;

#[derive(Clone)]
pub(crate) struct Applier<S>(Arc<Inner<S>>);

struct Inner<S> {
    storage: Storage<S>,
    /// The base, or the snapshot that is about to become it.
    base: Mutex<Boundary>,
    /// A copy for the async thread, which must not wait for an install to let go of the state.
    progress: watch::Sender<Progress>,
    /// Also part of the progress, but watched separately, since it seldom changes.
    membership: watch::Sender<Arc<Membership>>,
    installs: AtomicU64,
    /// When a client's wait for an entry last ended. Each that is waiting holds a receiver.
    awaited: watch::Sender<Option<Instant>>,
}

impl<S: Replicable> Applier<S> {
    pub fn new(storage: Storage<S>) -> Self {
        Self(Arc::new(Inner {
            base: Mutex::new(storage.log().start_boundary()),
            progress: watch::Sender::new(storage.progress()),
            membership: watch::Sender::new(storage.progress().membership),
            installs: AtomicU64::new(0),
            awaited: watch::Sender::default(),
            storage,
        }))
    }

    pub fn applied(&self) -> Boundary {
        self.0.progress.borrow().applied
    }

    pub(crate) fn watch_progress(&self) -> watch::Receiver<Progress> {
        self.0.progress.subscribe()
    }

    /// Returns once the entries below `end` are applied, which a client is waiting for.
    pub async fn await_applied(&self, end: Offset) {
        let _waiting = self.0.awaited.subscribe();
        let _ = self.watch_progress().wait_for(|progress| progress.applied.offset >= end).await;
        self.0.awaited.send_replace(Some(Instant::now()));
    }

    /// Whether a client waits for entries to be applied here, or is likely to.
    pub fn is_awaited(&self) -> bool {
        let is_recent = |ended: Instant| ended.elapsed() < READER_LINGER;
        self.0.awaited.receiver_count() > 0 || self.0.awaited.borrow().is_some_and(is_recent)
    }

    pub(crate) fn membership(&self) -> Arc<Membership> {
        self.0.membership.borrow().clone()
    }

    pub(crate) fn watch_membership(&self) -> watch::Receiver<Arc<Membership>> {
        self.0.membership.subscribe()
    }

    pub fn installs(&self) -> u64 {
        self.0.installs.load(Ordering::Relaxed)
    }

    pub fn base(&self) -> Boundary {
        *self.0.base.lock()
    }

    /// Makes the durable snapshot at `at` the one that openraft sees, unless it sees a newer one.
    pub fn announce(&self, at: Boundary) {
        let mut base = self.0.base.lock();
        if at.offset > base.offset {
            *base = at;
        }
    }

    async fn base_snapshot(&self) -> io::Result<Snapshot> {
        let at = self.base();
        let present = self.membership();
        let own = if at.offset == Offset(0) {
            None
        } else if present.offset < at.offset {
            Some(present)
        } else {
            // The members have changed since the base, so its membership must be read from its
            // file.
            let stored = self.0.storage.membership_at(at.offset).await;
            stored.map_err(io::Error::other)?.map(Arc::new)
        };
        let last_membership = own.as_deref().map(stored_membership).unwrap_or_default();
        let meta = SnapshotMeta { last_log_id: id_below(at), last_membership };
        let dir = self.0.storage.log().dir().clone();
        Ok(Snapshot { meta, snapshot: SnapshotFile { dir, at } })
    }

    fn publish_progress(&self) {
        let progress = self.0.storage.progress();
        if !Arc::ptr_eq(&progress.membership, &self.membership()) {
            self.0.membership.send_replace(progress.membership.clone());
        }
        self.0.progress.send_replace(progress);
    }
}

impl<S: Replicable> RaftStateMachine<Types> for Applier<S> {
    type SnapshotData = SnapshotFile;
    type SnapshotBuilder = Builder<S>;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        Ok((id_below(self.applied()), stored_membership(&self.membership())))
    }

    async fn apply<E>(&mut self, mut entries: E) -> io::Result<()>
    where
        E: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + OptionalSend,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let command = command_of(&entry);
            if !is_for_no_machine(command.kind) && !S::understands(command.kind, &command.payload) {
                self.publish_progress();
                return Err(io::Error::other(format!(
                    "this release cannot apply the entry at offset {}; run the one that wrote it",
                    entry.log_id.index
                )));
            }
            let receipt = self.0.storage.apply(Entry {
                offset: Offset(entry.log_id.index),
                term: term_of(&entry.log_id),
                kind: command.kind,
                payload: &command.payload,
            });
            let receipt = receipt.map_err(|error| io::Error::other(error.to_string()))?;
            if command.kind == Kind::RAFT {
                // Published before the response below, so that whoever asked for a membership
                // change sees it in effect.
                self.publish_progress();
            }
            if let Some(responder) = responder {
                responder.send(receipt.map(|receipt| Box::new(receipt) as AnyReceipt));
            }
        }
        self.publish_progress();
        Ok(())
    }

    /// openraft passes `force` when it needs a snapshot of the present state. Otherwise a
    /// compaction has triggered this, only to make openraft learn of the announced base.
    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Builder<S>> {
        Some(Builder { applier: self.clone(), take_new: force })
    }

    async fn get_snapshot_builder(&mut self) -> Builder<S> {
        Builder { applier: self.clone(), take_new: true }
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, file: SnapshotFile) -> io::Result<()> {
        self.0.storage.install(file.at).await?;
        self.announce(file.at);
        self.publish_progress();
        self.0.installs.fetch_add(1, Ordering::Relaxed);
        tracing::info!("installed the leader's snapshot at offset {}", file.at.offset);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(Some(self.base_snapshot().await?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

pub(crate) struct Builder<S> {
    applier: Applier<S>,
    take_new: bool,
}

impl<S: Replicable> RaftSnapshotBuilder<Types> for Builder<S> {
    type SnapshotData = SnapshotFile;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        if self.take_new {
            let taken = self.applier.0.storage.take_snapshot().await;
            self.applier.announce(taken.map_err(io::Error::other)?);
        }
        self.applier.base_snapshot().await
    }
}
