//! openraft's own test suite for storage, on our log and state machine.
//!
//! The suite does two things that Raft never does, and the wrappers here do only what those need: it
//! starts an empty log at an offset above 0, and it installs a snapshot that was never transferred.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, stream};
use openraft::storage::{EntryResponder, IOFlushed, LogState, RaftLogStorage, RaftStateMachine};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::vote::leader_id_std::CommittedLeaderId;
use openraft::{EntryPayload, Membership, RaftLogReader, RaftSnapshotBuilder, StorageError};
use tempfile::TempDir;
use tokio::time::timeout;

use crate::cluster::raft::applier::{Applier, Builder};
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::raft::types::{
    LogId, RaftEntry, Runtime, Snapshot, SnapshotFile, SnapshotMeta, StoredMembership, Types, Vote,
};
use crate::cluster::storage::Storage;
use crate::cluster::{BlockingPool, Replicable};
use crate::disk::Dir;
use crate::log::Kind;
use crate::snapshot::format::{SNAPSHOT, SNAPSHOT_INCOMING};
use crate::state::State;
use crate::store::StoreOptions;
use crate::store::engine::Engine;
use crate::units::{Boundary, Offset};

#[tokio::test(start_paused = true)]
async fn openrafts_storage_suite_passes() {
    Runtime::scope(0, Suite::test_all(Fresh)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn entries_that_are_gone_never_come_as_an_empty_page() {
    let (_directory, mut log, _) = Fresh.build().await.unwrap();
    let page = timeout(Duration::from_secs(60), log.0.limited_get_log_entries(5, 9)).await;
    assert!(page.is_err(), "the read is left for its caller to drop");
}

#[tokio::test(start_paused = true)]
async fn the_base_is_labelled_with_its_own_membership() {
    let (_directory, _, mut machine) = Fresh.build().await.unwrap();
    let naming = |index: u64| {
        let voters = Membership::new_with_defaults(vec![(0..=index).collect()], []);
        let log_id = LogId::new(CommittedLeaderId::new(1), index);
        stream::iter([Ok((RaftEntry { log_id, payload: EntryPayload::Membership(voters) }, None))])
    };
    machine.apply(naming(0)).await.unwrap();
    machine.get_snapshot_builder().await.build_snapshot().await.unwrap();
    machine.apply(naming(1)).await.unwrap();
    let base = machine.get_current_snapshot().await.unwrap().unwrap();
    assert_eq!(base.meta.last_membership.voter_ids().collect::<Vec<_>>(), [0]);
}

#[test]
fn the_node_understands_any_plain_entry_and_only_well_formed_others() {
    assert!(State::understands(Kind::PLAIN, b"\xff"));
    assert!(State::understands(Kind::WRITE, br#"{"key":1,"value":2}"#));
    for kind in (2..=u8::MAX).map(Kind).filter(|&kind| kind != Kind::LOST) {
        assert!(!State::understands(kind, br#"{"key":1}"#));
    }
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
