//! The log: numbered entries of bytes, in checksummed segments. It knows nothing of what they mean.
//!
//! Its folders hold the [`format`](mod@format), and the code to [`read`], [`write`](mod@write) and [`open`] it.
//!
//! An entry is read only once it is committed, so a reader never sees what a failed sync lost.

pub(crate) mod format;
mod internal;
pub(crate) mod open;
mod options;
pub(crate) mod read;
pub(crate) mod write;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Mutex, ReentrantMutex};

pub use format::record::Entry;
pub(crate) use format::record::Kind;
use open::recovery::Recovery;
pub use options::{Options, SyncMode};
pub use read::cursor::Entries;
pub(crate) use write::commit::within;
use write::commit::{Goal, Health, Shared};

use crate::disk::{Dir, Lock};
use crate::error::{Error, Result};
use crate::units::{Offset, Term};

/// A write-ahead log in a directory.
///
/// Share it between threads by reference or in an [`Arc`]: appends that overlap share one sync.
/// An entry is *committed* once it is as safe as the [`SyncMode`] promises, which by default means
/// durable. Only committed entries are acknowledged or read.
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
    shared: Arc<Shared>,
    /// Lets one truncation run at a time.
    reshaping: ReentrantMutex<()>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    /// `None` once closed.
    lock: Mutex<Option<Lock>>,
}

impl Log {
    /// Opens the log in `directory`, creating both if need be, and recovers from any crash.
    ///
    /// A torn last write is trimmed, with a warning through `tracing`. The newest segment is checked
    /// whole; of the others, the headers and sizes. Every entry that is kept is then durable.
    ///
    /// # Errors
    ///
    /// [`Error::Locked`], [`Error::WrongOwner`], [`Error::UnknownVersion`] and [`Error::Damaged`],
    /// which all leave the files as they are, and [`Error::Io`].
    pub fn open(directory: impl AsRef<Path>, options: Options) -> Result<Self> {
        Recovery::begin(Dir::at(directory.as_ref()), options)?.finish()
    }

    /// Appends an entry, and returns its offset once it is committed.
    ///
    /// # Errors
    ///
    /// After [`Error::TooLarge`] or [`Error::Refused`] the entry is not in the log. After
    /// [`Error::Uncertain`] it may be.
    pub fn append(&self, payload: impl AsRef<[u8]>) -> Result<Offset> {
        Ok(self.append_batch(&[payload])?.start)
    }

    /// Appends entries that a crash leaves all or none of, and returns once they are committed.
    ///
    /// # Errors
    ///
    /// As for [`append`](Self::append). A batch holds at most 1 GiB.
    pub fn append_batch(&self, payloads: &[impl AsRef<[u8]>]) -> Result<Range<Offset>> {
        let mut state = self.shared.state.lock();
        let offsets = self.shared.enqueue(&mut state, Term(0), plain(payloads))?;
        self.shared.wait(&mut state, offsets.end, Goal::CommittedInGroup)?;
        Ok(offsets)
    }

    /// Appends an entry without waiting for the disk, unless 8 MiB are waiting already.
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
        let mut state = self.shared.state.lock();
        let offsets = self.shared.enqueue(&mut state, Term(0), plain(payloads))?;
        state.flusher.commit = true;
        self.shared.nudge.notify_one();
        Ok(offsets)
    }

    /// Waits until the entry at `offset`, and so each one before it, is committed.
    ///
    /// # Errors
    ///
    /// [`Error::NotFound`] if no entry has that offset; [`Error::Uncertain`] if the disk fails.
    pub fn wait(&self, offset: Offset) -> Result<()> {
        if offset < self.shared.committed() {
            return Ok(());
        }
        let mut state = self.shared.state.lock();
        let next_offset = state.queue.end.offset;
        if offset >= next_offset {
            return Err(Error::NotFound { offset, next_offset });
        }
        self.shared.wait(&mut state, offset + 1, Goal::Committed)
    }

    /// Makes every entry so far durable, whatever the sync mode.
    ///
    /// # Errors
    ///
    /// [`Error::Uncertain`] if the disk fails.
    pub fn sync(&self) -> Result<()> {
        self.sync_to(self.next_offset())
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
        let _ = self.commit_to(self.next_offset());
        // No truncation may come between finding the end and making the cursor.
        let _state = self.shared.state.lock();
        self.entries_in(from..self.shared.committed())
    }

    /// The offset of the oldest entry; for an empty log, the same as the next offset.
    pub fn first_offset(&self) -> Offset {
        self.shared.view.start().offset
    }

    /// The offset that the next append gets.
    pub fn next_offset(&self) -> Offset {
        self.end().offset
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

    fn start(shared: Shared, lock: Lock) -> Result<Self> {
        let shared = Arc::new(shared);
        let reshaping = ReentrantMutex::new(());
        let log =
            Self { shared, reshaping, threads: Mutex::default(), lock: Mutex::new(Some(lock)) };
        if log.shared.options.threads {
            let (flusher, janitor) = (log.shared.clone(), log.shared.janitor.clone());
            log.threads.lock().push(log.spawn("walnode-flusher", move || flusher.run_flusher())?);
            log.threads.lock().push(log.spawn("walnode-janitor", move || janitor.run())?);
        }
        Ok(log)
    }

    /// Closes a log that others may still hold. It refuses their writes from then on.
    pub(crate) fn shut_down(&self) -> Result<()> {
        let Some(_lock) = self.lock.lock().take() else { return Ok(()) };
        let mut state = self.shared.state.lock();
        let closed = self.shared.with_log_at_rest(&mut state, write::writer::Writer::close);
        state.health = Health::Broken("the log is closed".to_owned());
        state.flusher.closing = true;
        drop(state);
        self.shared.nudge.notify_one();
        self.shared.janitor.stop();
        self.threads.lock().drain(..).for_each(|thread| _ = thread.join());
        while self.shared.janitor.step() {}
        closed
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
        log.field("directory", &self.dir().path());
        log.field("offsets", &(self.first_offset()..self.next_offset())).finish()
    }
}

pub(crate) fn plain(payloads: &[impl AsRef<[u8]>]) -> impl Iterator<Item = (Kind, &[u8])> + Clone {
    payloads.iter().map(|payload| (Kind::PLAIN, payload.as_ref()))
}
