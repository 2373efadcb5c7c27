//! Our store as openraft's state machine.
//!
//! openraft knows of one snapshot, and sends it to a follower whose entries are gone. We show it the
//! base, never a newer one, so that such a follower ends with every entry that the leader holds.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::SnapshotOf;
use openraft::{OptionalSend, RaftSnapshotBuilder};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::storage::Storage;
use super::types::{
    LogId, SnapshotMeta, StoredMembership, Types, command_of, id_below, log_id, membership, term_of,
};
use crate::disk::Dir;
use crate::log::Entry;
use crate::state::State;
use crate::store::engine::PRESENT;
use crate::units::{Boundary, Offset};

pub(super) type Snapshot = SnapshotOf<Types, SnapshotFile>;

/// Where a snapshot is: under its own name if it is ours, or its incoming one if it was received.
pub(super) struct SnapshotFile {
    pub dir: Dir,
    pub at: Boundary,
}

#[derive(Clone)]
pub(super) struct StateMachine(Arc<Inner>);

struct Inner {
    storage: Storage,
    /// The base, or the snapshot that is about to become it.
    base: Mutex<Boundary>,
    /// As the state has them, for the async thread, which must not wait for an install to let go of it.
    applied: watch::Sender<Boundary>,
    membership: Mutex<StoredMembership>,
    installs: AtomicU64,
}

impl StateMachine {
    pub fn new(storage: Storage) -> Self {
        let machine = storage.engine.frozen();
        Self(Arc::new(Inner {
            base: Mutex::new(storage.engine.log().start_boundary()),
            applied: watch::Sender::new(machine.applied),
            membership: Mutex::new(stored_membership(&machine.state)),
            installs: AtomicU64::new(0),
            storage,
        }))
    }

    pub fn applied(&self) -> watch::Receiver<Boundary> {
        self.0.applied.subscribe()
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

    fn current(&self) -> Snapshot {
        let (at, dir) = (self.base(), self.0.storage.engine.log().dir().clone());
        let meta = SnapshotMeta {
            last_log_id: id_below(at),
            last_membership: self.0.membership.lock().clone(),
        };
        Snapshot { meta, snapshot: SnapshotFile { dir, at } }
    }

    /// Call it with no install under way.
    fn publish_progress(&self) {
        let machine = self.0.storage.engine.machine();
        let mut known = self.0.membership.lock();
        if known.log_id().map(|id| id.index)
            != machine.state.membership.as_ref().map(|it| it.offset.0)
        {
            *known = stored_membership(&machine.state);
        }
        self.0.applied.send_replace(machine.applied);
    }
}

fn stored_membership(state: &State) -> StoredMembership {
    state.membership.as_ref().map_or_else(StoredMembership::default, |found| {
        StoredMembership::new(Some(log_id(found.term, found.offset)), membership(&found.voters))
    })
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotFile;
    type SnapshotBuilder = Builder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        Ok((id_below(*self.0.applied.borrow()), self.0.membership.lock().clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + OptionalSend,
    {
        let engine = &self.0.storage.engine;
        while let Some((entry, responder)) = entries.try_next().await? {
            let (id, command) = (entry.log_id, command_of(&entry));
            let entry = Entry {
                offset: Offset(id.index),
                term: term_of(&id),
                kind: command.kind,
                payload: &command.payload,
            };
            let receipt = engine.apply_with_receipt(entry);
            if let Some(responder) = responder {
                responder.send(receipt);
            }
        }
        self.publish_progress();
        Ok(())
    }

    /// openraft forces a snapshot when it needs one of the present state. Otherwise it is here
    /// because a compaction told it to look at the one that was announced.
    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Builder> {
        Some(Builder { machine: self.clone(), take_new: force })
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        Builder { machine: self.clone(), take_new: true }
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, file: SnapshotFile) -> io::Result<()> {
        let at = file.at;
        self.0.storage.run_patiently(move |engine| engine.install(at)).await?;
        self.announce(at);
        self.publish_progress();
        self.0.installs.fetch_add(1, Ordering::Relaxed);
        tracing::info!("installed the leader's snapshot at offset {}", at.offset);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(Some(self.current()).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

pub(super) struct Builder {
    machine: StateMachine,
    take_new: bool,
}

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = SnapshotFile;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        if self.take_new {
            let taken = self.machine.0.storage.run(|engine| engine.snapshot_at(PRESENT)).await;
            self.machine.announce(taken.map_err(io::Error::other)?.at);
        }
        Ok(self.machine.current())
    }
}
