//! openraft's own test suite for storage, on our log and state machine.
//!
//! The suite does two things that Raft never does, and the wrappers here do only what those need: it
//! starts an empty log at an offset above 0, and it installs a snapshot that was never transferred.

use std::io;
use std::sync::Arc;

use futures_util::Stream;
use openraft::StorageError;
use openraft::storage::{EntryResponder, IOFlushed, LogState, RaftLogStorage, RaftStateMachine};
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use crate::cluster::BlockingPool;
use crate::cluster::applier::{Applier, Builder};
use crate::cluster::log_store::LogStore;
use crate::cluster::storage::Storage;
use crate::cluster::types::{
    LogId, RaftEntry, Runtime, Snapshot, SnapshotFile, SnapshotMeta, StoredMembership, Types, Vote,
};
use crate::disk::Dir;
use crate::snapshot::format::{SNAPSHOT, SNAPSHOT_INCOMING};
use crate::state::State;
use crate::store::StoreOptions;
use crate::store::engine::Engine;
use crate::units::{Boundary, Offset};

#[tokio::test(start_paused = true)]
async fn openrafts_storage_suite_passes() {
    Runtime::scope(0, Suite::test_all(Fresh)).await.unwrap();
}

struct Fresh;
struct Log(LogStore<State>, Storage<State>);
struct Machine(Applier<State>, Storage<State>);

impl StoreBuilder<Types, Log, Machine, TempDir> for Fresh {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let directory = tempfile::tempdir().unwrap();
        let engine =
            Engine::open(Dir::at(directory.path()).unwrap(), StoreOptions::default()).unwrap();
        let storage = Storage::new(Arc::new(engine), Arc::new(BlockingPool));
        let log = LogStore::new(storage.clone(), &Default::default(), 0);
        tokio::spawn(log.clone().sync_appends());
        Ok((directory, Log(log, storage.clone()), Machine(Applier::new(storage.clone()), storage)))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = LogStore<State>;

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = RaftEntry> + Send,
    {
        let (entries, log): (Vec<_>, _) = (entries.into_iter().collect(), self.1.log());
        let offset = Offset(entries[0].log_id.index);
        if log.next_offset() == Offset(0) && offset > Offset(0) {
            log.reset(Boundary { offset, ..Boundary::default() }).unwrap();
        }
        self.0.append(entries, callback).await
    }

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        self.0.get_log_state().await
    }

    async fn get_log_reader(&mut self) -> LogStore<State> {
        self.0.get_log_reader().await
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.0.save_vote(vote).await
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.0.truncate_after(last).await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.0.purge(last).await
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotFile;
    type SnapshotBuilder = Builder<State>;

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        file: SnapshotFile,
    ) -> io::Result<()> {
        let incoming = self.1.log().dir().path().join(SNAPSHOT_INCOMING.name(file.at.offset));
        std::fs::copy(file.dir.path().join(SNAPSHOT.name(file.at.offset)), incoming)?;
        self.0.install_snapshot(meta, file).await
    }

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        self.0.applied_state().await
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        self.0.apply(entries).await
    }

    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Builder<State>> {
        self.0.try_create_snapshot_builder(force).await
    }

    async fn get_snapshot_builder(&mut self) -> Builder<State> {
        self.0.get_snapshot_builder().await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        self.0.get_current_snapshot().await
    }
}
