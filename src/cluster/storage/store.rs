//! All that a member does with its store. Whatever may wait for the disk runs on the host's
//! workers, so that a slow disk never delays a heartbeat.

use std::borrow::Borrow;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::cluster::host::{DiskWorkers, run_on};
use crate::cluster::machine::{Replicable, Replicated};
use crate::cluster::membership::Membership;
use crate::cluster::settings::FULL_DISK_RETRY;
use crate::disk::Access;
use crate::error::{Error, Result};
use crate::log::Reclaim;
use crate::log::{Entry, Log};
use crate::snapshot::SnapshotReader;
use crate::snapshot::format::SNAPSHOT;
use crate::store::compaction::{Compaction, Cut};
use crate::store::engine::{Engine, PRESENT};
use crate::store::machine::{Machine, catching_panics};
use crate::units::{Boundary, Offset, Term};

/// A member's store.
pub(crate) type MemberEngine<S> = Engine<Replicated<S>>;

#[derive(Clone)]
pub(crate) struct Storage<S> {
    engine: Arc<MemberEngine<S>>,
    workers: Arc<dyn DiskWorkers>,
    giving_up: Arc<AtomicBool>,
    has_met_damage: watch::Sender<bool>,
    /// The state of an incoming snapshot, from its check to its install.
    restored: Arc<Mutex<Option<Machine<Replicated<S>>>>>,
    /// How far the entries that this snapshot replaces were set aside before Raft heard of it.
    set_aside_end: Arc<Mutex<Offset>>,
}

/// How much of the log is applied, and the membership at that point.
#[derive(Clone)]
pub(crate) struct Progress {
    pub applied: Boundary,
    pub membership: Arc<Membership>,
}

impl<S: Replicable> Storage<S> {
    pub fn new(engine: Arc<MemberEngine<S>>, workers: Arc<dyn DiskWorkers>) -> Self {
        Self {
            engine,
            workers,
            giving_up: Arc::default(),
            has_met_damage: watch::Sender::default(),
            restored: Arc::default(),
            set_aside_end: Arc::default(),
        }
    }

    /// For calls that do not wait for the disk.
    pub fn log(&self) -> &Log {
        self.engine.log()
    }

    /// Whether writes are being refused to protect the disk reserve. It measures the free space
    /// only right after a refusal, when the disk is known to respond, so the async thread may call
    /// it.
    pub(crate) fn lacks_space(&self) -> bool {
        self.engine.lacks_space()
    }

    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&MemberEngine<S>) -> T + Send + 'static,
    ) -> T {
        let engine = self.engine.clone();
        run_on(&*self.workers, move || job(&engine)).await
    }

    pub async fn with_log<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Log) -> T + Send + 'static,
    ) -> T {
        self.run(move |engine| job(engine.log())).await
    }

    /// Runs `change` until it gets past a full disk. It must be safe to repeat after a failed write.
    pub async fn change_log(
        &self,
        change: impl Fn(&Log) -> Result<()> + Clone + Send + 'static,
    ) -> io::Result<()> {
        self.run_until_space(move |engine| change(engine.log())).await
    }

    /// Reports damage, upon which the supervisor has the member healed.
    pub fn report_damage(&self) {
        self.has_met_damage.send_replace(true);
    }

    /// Passes `result` on, and reports it if it is damage.
    pub fn note_damage<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(Error::Damaged(_)) = result {
            self.report_damage();
        }
        result
    }

    /// Passes on the `result` of opening the base snapshot, and reports a missing file as damage.
    /// If the log is not yet cut there, the file is not needed, and healing merely reopens the
    /// store.
    pub fn note_lost_base<T>(&self, result: Result<T>) -> Result<T> {
        if result.as_ref().is_err_and(Error::is_missing_file) {
            self.report_damage();
        }
        self.note_damage(result)
    }

    /// Returns once damage has been reported.
    pub async fn met_damage(&self) {
        let _ = self.has_met_damage.subscribe().wait_for(|&has_met| has_met).await;
    }

    pub fn workers(&self) -> &dyn DiskWorkers {
        &*self.workers
    }

    /// Ends all waiting for disk space, so that Raft can stop.
    pub fn give_up(&self) {
        self.giving_up.store(true, Ordering::Relaxed);
    }

    /// `None` for Raft's own entries. After an error, which is a panic, the state is of no more use.
    pub fn apply(&self, entry: Entry<'_>) -> Result<Option<S::Receipt>> {
        let output = catching_panics(|| Ok(self.engine.apply(entry)))?;
        Ok(output.map(|output| S::receipt(output, entry.offset, self.log())))
    }

    /// Looks at the state. Call it with no install under way, as it would wait for that.
    pub(crate) fn with_state<T>(&self, look: impl FnOnce(&S) -> T) -> T {
        look(self.engine.machine().state.borrow())
    }

    /// Call it with no install under way, as it would wait for that.
    pub(crate) fn progress(&self) -> Progress {
        let machine = self.engine.machine();
        Progress { applied: machine.applied, membership: machine.state.membership() }
    }

    /// Keeps the entries that the incoming snapshot at `at` replaces. Call it before Raft hears of
    /// that snapshot, since Raft may then truncate committed entries.
    pub async fn set_aside_for_install(&self, at: Boundary) -> Result<()> {
        let end = self.run(move |engine| engine.set_aside_for_install(Offset(0), at)).await;
        *self.set_aside_end.lock() = self.note_damage(end)?;
        Ok(())
    }

    /// Replaces the history with the incoming snapshot at `at`.
    pub async fn install(&self, at: Boundary) -> io::Result<()> {
        let (restored, rest) =
            (self.restored.clone(), std::mem::take(&mut *self.set_aside_end.lock()));
        self.run_until_space(move |engine| {
            // Entries may have come since the others were set aside.
            engine.log().sync_to(engine.log().next_offset())?;
            // It is too late to refuse the snapshot, so a full disk is waited out.
            let wait_if_full =
                |it: Error| if it.is_out_of_space() { it.to_uncertain() } else { it };
            engine.set_aside_for_install(rest, at).map_err(wait_if_full)?;
            engine.install(at, &restored)
        })
        .await
    }

    /// Runs `installing`, during which an install takes `restored` and need not read its file again.
    pub(crate) async fn with_restored<T>(
        &self,
        restored: Machine<Replicated<S>>,
        installing: impl Future<Output = T>,
    ) -> T {
        *self.restored.lock() = Some(restored);
        let outcome = installing.await;
        let declined = self.restored.lock().take();
        if let Some(declined) = declined {
            // Freeing a large state would hold up heartbeats.
            self.run(move |_| drop(declined)).await;
        }
        outcome
    }

    pub async fn take_snapshot(&self) -> Result<Boundary> {
        Ok(self.run(|engine| engine.snapshot_at(PRESENT)).await?.at)
    }

    pub async fn snapshot_if_due(&self, applied: Boundary) -> Result<()> {
        if self.engine.snapshot_is_due(applied) {
            self.run(|engine| engine.snapshot_if_due()).await?;
        }
        Ok(())
    }

    /// Reads and checks all of the snapshot at `offset`, if there still is one.
    pub async fn check_snapshot(&self, offset: Offset) -> Result<()> {
        let checked = self.run(move |engine| match engine.find_snapshot(offset) {
            Some(_) => engine.check_snapshot(offset),
            None => Ok(()),
        });
        self.note_damage(checked.await)
    }

    /// The membership that the snapshot at `offset` starts with.
    pub(crate) async fn membership_at(&self, offset: Offset) -> Result<Option<Membership>> {
        let membership = self.with_log(move |log| {
            let file = log.dir().open(&SNAPSHOT.name(offset), Access::Read)?;
            Ok(SnapshotReader::new(file)?.next_item()?.and_then(Membership::from_item))
        });
        self.note_lost_base(membership.await)
    }

    pub fn has_retention(&self) -> bool {
        self.engine.options().retention.is_on()
    }

    /// Where retention would compact the log, if anywhere.
    pub fn retention_cut(&self, applied: Boundary) -> Option<Offset> {
        self.engine.retention_cut(applied)
    }

    /// The compaction by which retention cuts at `offset`.
    pub fn retention_at(&self, offset: Offset) -> Compaction {
        self.engine.retention_at(offset)
    }

    /// A compaction's first step: makes the snapshot at which the log is cut next.
    pub async fn prepare_cut(&self, compaction: Compaction) -> Result<Cut> {
        self.run(move |engine| engine.prepare_cut(&compaction)).await
    }

    /// A compaction's second step, and its commit point: the log starts at `offset`, after an entry
    /// of `term`.
    pub async fn cut(&self, offset: Offset, term: Term) -> io::Result<()> {
        self.run_until_space(move |engine| {
            let log = engine.log();
            if offset <= log.first_offset() {
                return Ok(());
            }
            engine.logging_cut(|| match engine.find_snapshot(offset) {
                _ if offset > log.next_offset() => {
                    log.reset(Boundary { offset, term, ..log.end() })
                }
                Some(snapshot) => log.start_at(snapshot.at, true),
                None => log.start_at(log.boundary(offset)?, false),
            })
        })
        .await
    }

    /// A compaction's last step: deletes the files below the cut.
    pub async fn delete_compacted(&self, reclaim: Reclaim) -> Result<()> {
        self.run(move |engine| engine.delete_compacted(reclaim)).await
    }

    async fn run_until_space(
        &self,
        job: impl Fn(&MemberEngine<S>) -> Result<()> + Clone + Send + 'static,
    ) -> io::Result<()> {
        loop {
            let result = self.run(job.clone()).await;
            let is_disk_full =
                matches!(result, Err(Error::Uncertain { .. })) && !self.log().is_broken();
            if !is_disk_full || self.giving_up.load(Ordering::Relaxed) {
                return result.map_err(io::Error::other);
            }
            tokio::time::sleep(FULL_DISK_RETRY).await;
        }
    }
}
