//! An open log: appending to it, reading it, and closing it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, ReentrantMutex};

use super::follower::Follower;
use super::format::record::{Kind, plain};
use super::options::Options;
use super::read::cursor::Entries;
use super::read::view::View;
use super::uncollected::Uncollected;
use super::write::background_sync::BackgroundSync;
use super::write::commit::{Committer, Goal};
use super::write::disk_reserve::{Demand, DiskReserve};
use super::write::indexer::Indexer;
use super::write::recycled::Recycled;
use super::write::spare::Spare;
use super::write::tasks::Tasks;
use super::write::writer::Writer;
use crate::disk::Lock;
use crate::error::{Error, ErrorKind, Result};
use crate::jobs::JobQueue;
use crate::units::Offset;

/// A write-ahead log in a directory.
///
/// Share it between threads by reference or in an [`Arc`]: appends that overlap share one sync.
/// An entry is *committed* once it is as safe as the [`SyncMode`](crate::SyncMode) promises, which by default means
/// durable. Only committed entries are acknowledged or read.
///
/// A log belongs to the process that opened it. A fork of that process can neither write nor close it.
///
/// ```
/// use walnode::{Log, Offset, Options};
///
/// # let directory = tempfile::tempdir()?;
/// let log = Log::open(&directory, Options::default())?;
/// assert_eq!(log.append("first")?, Offset(0));
/// log.append_batch(&["second", "third"])?;
/// log.close()?;
///
/// let log = Log::open(&directory, Options::default())?;
/// assert_eq!(log.read(Offset(1))?, b"second");
/// let mut entries = log.entries(log.first_offset());
/// while let Some(entry) = entries.next_entry()? {
///     println!("{}: {:?}", entry.offset(), entry.payload());
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Log {
    pub(super) view: Arc<View>,
    pub(super) committer: Arc<Committer>,
    pub(super) disk_reserve: Arc<DiskReserve>,
    pub(super) jobs: JobQueue,
    pub(super) tasks: Arc<Tasks>,
    pub(super) recovery_time: Duration,
    pub(super) spare: Arc<Spare>,
    pub(super) recycled: Arc<Recycled>,
    pub(super) indexer: Arc<Indexer>,
    /// Lets one truncation run at a time.
    pub(super) reshaping: ReentrantMutex<()>,
    pub(super) uncollected: Mutex<Uncollected>,
    /// `None` once closed.
    lock: Mutex<Option<Lock>>,
}

impl Log {
    /// Appends an entry, and returns its offset once it is committed.
    ///
    /// # Errors
    ///
    /// After [`Error::TooLarge`] or [`Error::Refused`] the entry is not in the log. After
    /// [`Error::Uncertain`] it may be. On a disk that is filling up, appends are refused while there
    /// is still space to [truncate](Self::truncate_before).
    pub fn append(&self, payload: impl AsRef<[u8]>) -> Result<Offset> {
        Ok(self.append_batch(&[payload])?.start)
    }

    /// Appends entries that a crash leaves all or none of, and returns once they are committed.
    ///
    /// # Errors
    ///
    /// As for [`append`](Self::append). A batch holds at most 1 GiB.
    pub fn append_batch(&self, payloads: &[impl AsRef<[u8]>]) -> Result<Range<Offset>> {
        let offsets = self.admit(payloads, || self.try_admit(plain(payloads)))?;
        self.committer.wait(offsets.end, Goal::CommittedInGroup)?;
        Ok(offsets)
    }

    /// Appends an entry without waiting for the disk, unless 8 MiB are waiting already, the disk is
    /// nearly full, or a [`truncate_from`](Self::truncate_from) has yet to decide its offset.
    ///
    /// It is committed in the background. Until [`wait`](Self::wait) or [`sync`](Self::sync) says so,
    /// a crash may lose it, along with the entries after it.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] or [`Error::Refused`]; the entry is then not in the log.
    pub fn submit(&self, payload: impl AsRef<[u8]>) -> Result<Offset> {
        Ok(self.submit_batch(&[payload])?.start)
    }

    /// As [`submit`](Self::submit), for entries that a crash leaves all or none of.
    ///
    /// # Errors
    ///
    /// As for [`submit`](Self::submit). A batch holds at most 1 GiB.
    pub fn submit_batch(&self, payloads: &[impl AsRef<[u8]>]) -> Result<Range<Offset>> {
        let offsets = self.admit(payloads, || {
            let mut uncollected = self.uncollected.lock();
            Ok(self.try_admit(plain(payloads))?.inspect(|it| uncollected.note_submitted(it)))
        })?;
        self.committer.background().wake();
        Ok(offsets)
    }

    /// Waits until the entry at `offset`, and so each one before it, is committed.
    ///
    /// **An offset names an entry only until a truncation.** Once a later `submit` has returned the
    /// same offset, this waits for that entry, and cannot tell that the caller meant the removed one.
    ///
    /// # Errors
    ///
    /// [`Error::NotFound`] if no entry has that offset. [`Error::Truncated`] if the entry that was
    /// submitted there was removed before anyone had waited for it, and an append has taken its
    /// place. [`Error::Uncertain`] if the disk fails.
    pub fn wait(&self, offset: Offset) -> Result<()> {
        self.wait_for_offset(offset)?;
        self.uncollected.lock().collect(offset)
    }

    /// Waits for whichever entry has `offset`.
    fn wait_for_offset(&self, offset: Offset) -> Result<()> {
        if offset < self.view.committed() {
            return Ok(());
        }
        let next_offset = self.next_offset();
        if offset >= next_offset {
            return Err(Error::NotFound { offset, next_offset });
        }
        self.committer.wait(offset + 1, Goal::Committed)
    }

    /// Makes every entry so far durable, whatever the sync mode.
    ///
    /// # Errors
    ///
    /// [`Error::Uncertain`] if the disk fails.
    pub fn sync(&self) -> Result<()> {
        self.committer.wait(self.next_offset(), Goal::Durable)
    }

    /// Reads and checks one entry's payload, at a cost that does not depend on the log's length.
    /// An entry that was only submitted is committed first.
    ///
    /// # Errors
    ///
    /// [`Error::NotFound`], [`Error::Compacted`] or [`Error::Lost`] if there is no such entry,
    /// [`Error::Damaged`] if it fails its checks, and [`Error::Io`] or [`Error::Uncertain`] if the
    /// disk fails.
    pub fn read(&self, offset: Offset) -> Result<Vec<u8>> {
        Ok(self.read_with_kind(offset)?.1)
    }

    /// The entries from `from` to the present end. Those that were only submitted are committed
    /// first, or left out if the disk fails.
    pub fn entries(&self, from: Offset) -> Entries {
        let _ = self.committer.wait(self.next_offset(), Goal::Committed);
        Entries::up_to_commit(self.view.clone(), from)
    }

    /// The entries from `from` on, and then each new one as it is committed.
    pub fn follow(&self, from: Offset) -> Follower {
        Follower::new(self.view.clone(), from, None)
    }

    /// The offset of the oldest entry; for an empty log, the same as the next offset.
    pub fn first_offset(&self) -> Offset {
        self.view.start().offset
    }

    /// The offset that the next append gets.
    pub fn next_offset(&self) -> Offset {
        self.committer.status().end.offset
    }

    /// Makes every entry durable, records the end of the log, and unlocks the directory. Dropping
    /// the log does the same, but cannot report a failure.
    ///
    /// # Errors
    ///
    /// [`Error::Uncertain`] or [`Error::Refused`] if the disk fails or has failed. Entries that were
    /// durable stay so.
    pub fn close(self) -> Result<()> {
        self.shut_down()
    }

    pub(super) fn start(
        writer: Writer,
        options: Options,
        lock: Lock,
        recovery_time: Duration,
    ) -> Self {
        let (view, spare, indexer) =
            (writer.view().clone(), writer.spare().clone(), writer.indexer().clone());
        let recycled = writer.recycled().clone();
        let committer = Arc::new(Committer::new(writer, options));
        let log = Self {
            disk_reserve: Arc::new(DiskReserve::new(view.dir.clone(), committer.clone())),
            jobs: JobQueue::new(committer.options().threads),
            tasks: Arc::new(Tasks::new(committer.clone())),
            reshaping: ReentrantMutex::new(()),
            uncollected: Mutex::default(),
            lock: Mutex::new(Some(lock)),
            view,
            committer,
            spare,
            recycled,
            indexer,
            recovery_time,
        };
        if log.committer.options().threads {
            log.spare.work_in_background();
            log.indexer.work_in_background();
            let mut background = BackgroundSync::new(log.committer.clone(), log.spare.clone());
            log.committer.background().assign(move || background.run());
            // Recovery may have left entries to confirm, and has left files open.
            log.committer.background().wake();
        }
        log
    }

    pub(crate) fn read_with_kind(&self, offset: Offset) -> Result<(Kind, Vec<u8>)> {
        self.wait_for_offset(offset)?;
        let entry = self.view.read(offset)?;
        // A truncation may have given the offset to a new entry meanwhile.
        self.wait_for_offset(offset).map(|()| entry)
    }

    /// Closes a log that others may still hold. It refuses their writes from then on.
    pub(crate) fn shut_down(&self) -> Result<()> {
        // A fork has none of our threads, and a lock that one of them held stays held for ever.
        self.expect_own_process()?;
        self.jobs.finish();
        let _reshaping = self.reshaping.lock();
        let Some(_lock) = self.lock.lock().take() else { return Ok(()) };
        let closed = self.committer.close();
        self.committer.background().stop();
        self.spare.stop();
        self.recycled.discard();
        self.indexer.stop();
        closed
    }

    pub(crate) fn expect_own_process(&self) -> Result<()> {
        if self.view.dir.is_inherited() {
            let cause = "this process is a fork of the one that opened the log";
            return Err(Error::refused(ErrorKind::Misuse, cause));
        }
        Ok(())
    }

    /// Gives offsets to `payloads` by `try_admit`, waiting for queue capacity and disk space as
    /// needed.
    fn admit(
        &self,
        payloads: &[impl AsRef<[u8]>],
        try_admit: impl Fn() -> Result<Option<Range<Offset>>>,
    ) -> Result<Range<Offset>> {
        self.expect_own_process()?;
        loop {
            if let Some(offsets) = try_admit()? {
                return Ok(offsets);
            }
            self.disk_reserve.admit_or_refuse(Demand::of(plain(payloads)))?;
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        // A failure of the disk was logged when it happened.
        let _ = self.shut_down();
    }
}

impl std::fmt::Debug for Log {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut log = formatter.debug_struct("Log");
        log.field("directory", &self.view.dir.path());
        log.field("offsets", &(self.first_offset()..self.next_offset())).finish()
    }
}
