//! The follower's side of a transfer. There is one at a time, in a file that recovery would delete.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::cluster::machine::{Replicable, Replicated};
use crate::cluster::raft::applier::Raft;
use crate::cluster::raft::types::{
    Snapshot, SnapshotFile, SnapshotMeta, Vote, id_below, stored_membership,
};
use crate::cluster::raft::workarounds::plain_cause;
use crate::cluster::rpc::wire::{Answer, Counter, SnapshotId};
use crate::cluster::settings::{STALL_TIMEOUT, WINDOW_CHUNKS};
use crate::cluster::storage::Storage;
use crate::disk::{Access, Dir, File};
use crate::error::{Error, ErrorKind, Result};
use crate::log::format::signature::vacate;
use crate::snapshot::SnapshotReader;
use crate::snapshot::format::{SNAPSHOT_INCOMING, stated_checksum};
use crate::store::machine::Machine;
use crate::units::{Offset, Position};

pub(in crate::cluster) struct Receiver<S> {
    storage: Storage<S>,
    transfer: Mutex<Option<Transfer>>,
    /// Held from the check of the whole file to the end of its install.
    installing: Mutex<()>,
    /// The last snapshot that the state machine could not restore, and why.
    unrestored: parking_lot::Mutex<Option<(Offset, String)>>,
}

struct Transfer {
    snapshot: SnapshotId,
    file: Arc<File>,
    /// All bytes below this are written.
    received: Position,
    /// The chunks that came early, by their start and end.
    ahead: BTreeMap<Position, Position>,
    heard: Instant,
}

impl<S: Replicable> Receiver<S> {
    pub fn new(storage: &Storage<S>) -> Arc<Self> {
        let storage = storage.clone();
        Arc::new(Self {
            storage,
            transfer: Mutex::default(),
            installing: Mutex::default(),
            unrestored: parking_lot::Mutex::default(),
        })
    }

    /// Why this member cannot catch up, if the state machine is the cause.
    pub fn restore_failure(&self) -> Option<String> {
        let (_, why) = self.unrestored.lock().clone()?;
        Some(format!("cannot restore the leader's snapshot: {why}"))
    }

    pub async fn offer(&self, snapshot: SnapshotId) -> Result<Answer<S::Receipt>> {
        let Ok(_not_installing) = self.installing.try_lock() else { return Ok(Answer::Busy) };
        let mut current = self.transfer.lock().await;
        if let Some(transfer) = current.as_mut().filter(|transfer| transfer.snapshot == snapshot) {
            transfer.heard = Instant::now();
            // This may be a delayed duplicate of an offer whose chunks have been acknowledged
            // since, and those must not be forgotten. So the early chunks are cleared only when
            // more have piled up than one attempt can leave.
            if transfer.ahead.len() > 2 * WINDOW_CHUNKS {
                transfer.ahead.clear();
            }
            return Ok(Answer::Resume(Counter(transfer.received.0)));
        }
        self.discard(current.take()).await;
        let file = self.storage.with_log(move |log| create(log.dir(), snapshot)).await?;
        let (file, received, heard) = (Arc::new(file), Position(0), Instant::now());
        *current = Some(Transfer { snapshot, file, received, ahead: BTreeMap::new(), heard });
        Ok(Answer::Resume(Counter(0)))
    }

    pub async fn chunk(
        &self,
        snapshot: SnapshotId,
        start: Position,
        data: Vec<u8>,
    ) -> Result<Answer<S::Receipt>> {
        let end = start + data.len() as u64;
        let mut current = self.transfer.lock().await;
        let fits = |transfer: &&mut Transfer| {
            transfer.snapshot == snapshot
                && end.0 <= snapshot.size_bytes.0
                && transfer.ahead.len() <= 4 * WINDOW_CHUNKS
        };
        let Some(transfer) = current.as_mut().filter(fits) else { return Ok(no_such_transfer()) };
        transfer.heard = Instant::now();
        if end > transfer.received {
            let file = transfer.file.clone();
            if let Err(error) = self.storage.run(move |_| file.write(&data, start)).await {
                // Most likely the file has filled the disk, and the log needs the space more.
                self.discard(current.take()).await;
                return Err(error);
            }
            transfer.ahead.insert(start, end);
            while let Some(next) =
                transfer.ahead.first_entry().filter(|next| *next.key() <= transfer.received)
            {
                transfer.received = transfer.received.max(next.remove());
            }
        }
        Ok(Answer::Accepted)
    }

    /// Checks the file and has Raft install it, which Raft declines for a stale snapshot or leader.
    pub async fn install(
        &self,
        raft: &Raft<S>,
        vote: Vote,
        snapshot: SnapshotId,
    ) -> Result<Answer<S::Receipt>> {
        let Ok(_installing) = self.installing.try_lock() else { return Ok(Answer::Busy) };
        let is_whole = |transfer: &mut Transfer| {
            transfer.snapshot == snapshot && transfer.received.0 == snapshot.size_bytes.0
        };
        let Some(transfer) = self.transfer.lock().await.take_if(is_whole) else {
            return Ok(no_such_transfer());
        };
        let checking = self.storage.with_log(move |log| check::<S>(log.dir(), snapshot));
        // The install would sync the file, but doing it here overlaps the sync with the check.
        let file = transfer.file.clone();
        let syncing = self.storage.run(move |_| file.sync());
        let (checked, synced) = tokio::join!(biased; checking, syncing);
        let prepared = match synced.and(checked) {
            Ok(Some(restored)) => self.set_aside_for(restored).await.map(Some),
            other => other,
        };
        let answer = match prepared {
            Ok(Some(restored)) => {
                let at = restored.applied;
                let last_membership = stored_membership(&restored.state.membership());
                let meta = SnapshotMeta { last_log_id: id_below(at), last_membership };
                let file = SnapshotFile { dir: self.storage.log().dir().clone(), at };
                let install = raft.install_full_snapshot(vote, Snapshot { meta, snapshot: file });
                match self.storage.with_restored(restored, install).await {
                    Ok(response) if response.vote == vote => Ok(Answer::Installed(vote.into())),
                    Ok(response) => Ok(Answer::HigherVote(response.vote.into())),
                    // The install may be past its commit point, so the file is left for recovery.
                    Err(fatal) => return Ok(Answer::Refused(plain_cause(&fatal))),
                }
            }
            Ok(None) | Err(Error::Damaged(_)) => Ok(Answer::Corrupt),
            Err(error) => {
                if let Error::StateMachine(_) = error {
                    *self.unrestored.lock() = Some((Offset(snapshot.offset.0), error.to_string()));
                }
                Err(error)
            }
        };
        self.discard(Some(transfer)).await;
        answer
    }

    /// Removes a transfer that the log has overtaken, or whose leader has long been silent.
    pub async fn discard_if_stale(&self, applied: Offset) {
        self.unrestored.lock().take_if(|(offset, _)| *offset <= applied);
        let mut current = self.transfer.lock().await;
        let is_stale = |transfer: &mut Transfer| {
            transfer.snapshot.offset.0 <= applied.0 || transfer.heard.elapsed() > 3 * STALL_TIMEOUT
        };
        self.discard(current.take_if(is_stale)).await;
    }

    /// Keeps the entries that `restored` is about to replace, and hands it back.
    async fn set_aside_for(
        &self,
        restored: Machine<Replicated<S>>,
    ) -> Result<Machine<Replicated<S>>> {
        let Err(error) = self.storage.set_aside_for_install(restored.applied).await else {
            return Ok(restored);
        };
        // Freeing a large state would hold up heartbeats.
        self.storage.run(move |_| drop(restored)).await;
        let remedy =
            if error.is_out_of_space() { "; make room, or compact this member" } else { "" };
        let cause = format!("the entries that it replaces cannot be set aside: {error}{remedy}");
        Err(Error::refused(error.kind(), cause))
    }

    async fn discard(&self, transfer: Option<Transfer>) {
        if let Some(Transfer { snapshot, file, .. }) = transfer {
            // If this fails, the next start removes the file. Closing it is slow too, if it is large.
            let removal = self.storage.with_log(move |log| {
                let _ = log.dir().remove(&name(snapshot));
                drop(file);
            });
            removal.await;
        }
    }
}

fn name(snapshot: SnapshotId) -> String {
    SNAPSHOT_INCOMING.name(Offset(snapshot.offset.0))
}

fn no_such_transfer<R>() -> Answer<R> {
    Answer::Refused("no such transfer is under way".to_owned())
}

fn create(dir: &Dir, snapshot: SnapshotId) -> Result<File> {
    let (size_bytes, free_bytes) = (snapshot.size_bytes.0, dir.free_bytes());
    if size_bytes > free_bytes {
        let cause = format!("it takes {size_bytes} bytes, and the disk has {free_bytes} free");
        return Err(Error::refused(ErrorKind::DiskFull, cause));
    }
    vacate(dir, &name(snapshot), None)?;
    dir.open(&name(snapshot), Access::Create)
}

/// Checks the file by restoring a state from it. That must succeed before the install's commit
/// point, after which there is no way back. `None` if the snapshot is sound, but not the one that
/// was offered.
fn check<S: Replicable>(dir: &Dir, snapshot: SnapshotId) -> Result<Option<Machine<Replicated<S>>>> {
    let file = dir.open(&name(snapshot), Access::Read)?;
    let checksum = stated_checksum(&file)?;
    let machine = Machine::<Replicated<S>>::restore(SnapshotReader::new(file)?)?;
    let is_the_one = snapshot.is_at(machine.applied) && checksum == snapshot.checksum;
    Ok(is_the_one.then_some(machine))
}
