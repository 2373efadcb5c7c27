//! A log joined to a state machine: recovery, snapshots, compaction and retention.
//!
//! An entry is applied only once it is committed, so the state never shows what a crash could take back.

pub(crate) mod caretaker;
pub(crate) mod engine;
pub(crate) mod history;
#[cfg(any(test, feature = "node"))]
mod install;
pub(crate) mod machine;
mod options;

use std::collections::VecDeque;
use std::ops::{Deref, Range};
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

use caretaker::Caretaker;
use engine::{Engine, Reclaim};
pub use machine::StateMachine;
pub use options::StoreOptions;

use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::log::{Entries, Entry, plain};
use crate::units::{Offset, Term};

/// A [`Log`](crate::Log) and the [`StateMachine`] that follows from it.
///
/// Opening loads the newest snapshot and replays the entries after it. Snapshots are taken in the
/// background. Entries are deleted only by [`compact`](Self::compact), or if retention is turned on.
/// Share a store between threads as you would a log: appends that overlap share one sync.
///
/// ```
/// use walnode::{Entry, Error, SnapshotReader, SnapshotWriter, StateMachine, Store, StoreOptions};
///
/// #[derive(Clone, Default)]
/// struct ByteCount(u64);
///
/// impl StateMachine for ByteCount {
///     type Output = u64;
///
///     fn apply(&mut self, entry: Entry<'_>) -> u64 {
///         self.0 += entry.payload().len() as u64;
///         self.0
///     }
///
///     fn snapshot(&self, writer: &mut SnapshotWriter) -> walnode::Result<()> {
///         writer.put(self.0.to_le_bytes())
///     }
///
///     fn restore(reader: &mut SnapshotReader) -> walnode::Result<Self> {
///         let item = reader.next_item()?.unwrap_or_default();
///         Ok(Self(u64::from_le_bytes(item.try_into().map_err(Error::state_machine)?)))
///     }
/// }
///
/// # let directory = tempfile::tempdir()?;
/// let store = Store::<ByteCount>::open(&directory, StoreOptions::default())?;
/// store.append("four")?;
/// store.compact(store.next_offset())?;
/// let (_offset, total) = store.append("five!")?;
/// assert_eq!(total, 9);
/// store.close()?;
///
/// let store = Store::<ByteCount>::open(&directory, StoreOptions::default())?;
/// assert_eq!(store.state().0, 9);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Store<S: StateMachine> {
    engine: Arc<Engine<S>>,
    caretaker: Caretaker,
    /// The first offset of each append under way, in order. Each applies its own entries, in turn.
    line: Mutex<VecDeque<Offset>>,
    line_moved: Condvar,
}

impl<S: StateMachine> Store<S> {
    /// Opens the store in `directory`, creating both if need be, and rebuilds the state.
    ///
    /// A damaged snapshot is passed over with a warning through `tracing`, where an older one and
    /// the log make up for it.
    ///
    /// # Errors
    ///
    /// Those of [`Log::open`](crate::Log::open) and of [`StateMachine::restore`].
    pub fn open(directory: impl AsRef<Path>, options: StoreOptions) -> Result<Self> {
        Self::open_in(Dir::at(directory.as_ref()), options)
    }

    /// Appends an entry, waits until it is committed, and applies it.
    ///
    /// # Errors
    ///
    /// Those of [`Log::append`](crate::Log::append). If an uncertain entry reaches the log after
    /// all, it is applied before the next one.
    pub fn append(&self, payload: impl AsRef<[u8]>) -> Result<(Offset, S::Output)> {
        let (offsets, mut outputs) = self.append_batch(&[payload])?;
        Ok((offsets.start, outputs.pop().expect("one entry has one output")))
    }

    /// As [`append`](Self::append), for entries that a crash leaves all or none of.
    ///
    /// # Errors
    ///
    /// Those of [`Log::append_batch`](crate::Log::append_batch).
    pub fn append_batch(
        &self,
        payloads: &[impl AsRef<[u8]>],
    ) -> Result<(Range<Offset>, Vec<S::Output>)> {
        let (engine, mut line) = (&self.engine, self.line.lock());
        let offsets = engine.log.enqueue(Term(0), plain(payloads))?;
        if offsets.is_empty() {
            return Ok((offsets, Vec::new()));
        }
        line.push_back(offsets.start);
        drop(line);
        let committed = engine.log.commit_in_group(offsets.end);
        let _turn = self.wait_for_turn(offsets.start);
        committed?;

        let uncertain = |error: Error| Error::Uncertain { cause: error.to_string() };
        engine.catch_up(offsets.start).map_err(uncertain)?;
        let mut machine = engine.machine.lock();
        let entries = (offsets.start.0..).map(Offset).zip(plain(payloads));
        let apply = |(offset, (kind, payload))| {
            machine.apply(Entry { offset, term: Term(0), kind, payload })
        };
        let outputs = entries.map(apply).collect();
        drop(machine);
        self.notice_applied();
        Ok((offsets, outputs))
    }

    /// The state, with every acknowledged entry applied.
    ///
    /// Appends, snapshots and other calls of this wait while the guard is held, so a thread that
    /// makes one of them before dropping it waits for ever.
    pub fn state(&self) -> impl Deref<Target = S> + '_ {
        MutexGuard::map(self.engine.machine.lock(), |machine| &mut machine.state)
    }

    /// Takes a snapshot of the present state, and returns its offset once it is durable. No entry is
    /// deleted, and appends go on meanwhile.
    ///
    /// # Errors
    ///
    /// [`Error::Io`], [`Error::Uncertain`] if the log cannot be synced, or the state machine's.
    pub fn snapshot(&self) -> Result<Offset> {
        Ok(self.engine.snapshot()?.at.offset)
    }

    /// Replaces the entries below `offset` with a snapshot, and frees their space. An offset outside
    /// the log is clamped to it. Returns the new first offset, once that is durable.
    ///
    /// Below the end of the log, and with no snapshot there yet, a second copy of the state is built
    /// in memory for the purpose.
    ///
    /// # Errors
    ///
    /// Those of [`snapshot`](Self::snapshot) and [`Log::truncate_before`](crate::Log::truncate_before).
    /// No error and no crash loses any state.
    pub fn compact(&self, offset: Offset) -> Result<Offset> {
        Ok(self.engine.compact(offset, Reclaim::Everything)?.offset)
    }

    /// Reads and checks one entry's payload.
    ///
    /// # Errors
    ///
    /// Those of [`Log::read`](crate::Log::read).
    pub fn read(&self, offset: Offset) -> Result<Vec<u8>> {
        self.engine.log.read(offset)
    }

    /// The entries from `from` to the present end.
    pub fn entries(&self, from: Offset) -> Entries {
        self.engine.log.entries(from)
    }

    /// The offset of the oldest entry that is not compacted.
    pub fn first_offset(&self) -> Offset {
        self.engine.log.first_offset()
    }

    /// The offset that the next append gets.
    pub fn next_offset(&self) -> Offset {
        self.engine.log.next_offset()
    }

    /// The offset of the newest snapshot, if there is one.
    pub fn snapshot_offset(&self) -> Option<Offset> {
        self.engine.snapshots.newest().map(|snapshot| snapshot.at.offset)
    }

    /// Makes every entry so far durable, whatever the sync mode.
    ///
    /// # Errors
    ///
    /// Those of [`Log::sync`](crate::Log::sync).
    pub fn sync(&self) -> Result<()> {
        self.engine.log.sync()
    }

    /// Finishes any snapshot or deletion that is due, and closes the log. Dropping the store does
    /// the same, but cannot report a failure.
    ///
    /// # Errors
    ///
    /// Those of [`Log::close`](crate::Log::close).
    pub fn close(mut self) -> Result<()> {
        self.caretaker.stop();
        self.engine.log.shut_down()
    }

    pub(crate) fn open_in(dir: Dir, options: StoreOptions) -> Result<Self> {
        let engine = Arc::new(Engine::open(dir, options)?);
        let caretaker = Caretaker::start(&engine)?;
        Ok(Self { engine, caretaker, line: Mutex::default(), line_moved: Condvar::new() })
    }

    pub(crate) fn engine(&self) -> &Engine<S> {
        &self.engine
    }

    /// Starts any background work that the entries just applied have made due.
    pub(crate) fn notice_applied(&self) {
        self.caretaker.notice(&self.engine, self.engine.applied());
    }

    fn wait_for_turn(&self, first: Offset) -> Turn<'_, S> {
        self.line_moved.wait_while(&mut self.line.lock(), |line| line.front() != Some(&first));
        Turn(self)
    }
}

/// Passes the turn on when dropped, even if the state machine panics.
struct Turn<'a, S: StateMachine>(&'a Store<S>);

impl<S: StateMachine> Drop for Turn<'_, S> {
    fn drop(&mut self) {
        self.0.line.lock().pop_front();
        self.0.line_moved.notify_all();
    }
}

impl<S: StateMachine> Drop for Store<S> {
    fn drop(&mut self) {
        self.caretaker.stop();
    }
}

impl<S: StateMachine> std::fmt::Debug for Store<S> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("Store").field(&self.engine.log).finish()
    }
}
