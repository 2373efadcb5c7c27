//! The public face of a store.

use std::ops::{Deref, Range};
use std::path::Path;
use std::sync::Arc;

use super::applier::{Applier, only_output};
use super::engine::Engine;
use super::machine::{Machine, StateMachine, catching_panics};
use super::maintenance::Maintenance;
use super::options::StoreOptions;
use crate::disk::Dir;
use crate::error::Result;
use crate::log::{Demand, Entries, Follower, Reclaim, Stats, plain};
use crate::units::Offset;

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
    pub(super) engine: Arc<Engine<S>>,
    maintenance: Arc<Maintenance<S>>,
    pub(super) applier: Arc<Applier<S>>,
}

impl<S: StateMachine> Store<S> {
    /// Opens the store in `directory`, creating both if need be, and rebuilds the state.
    ///
    /// A snapshot that is damaged, or that cannot be restored, is passed over with a warning through
    /// `tracing`, where an older one and the log make up for it.
    ///
    /// # Errors
    ///
    /// Those of [`Log::open`](crate::Log::open) and of [`StateMachine::restore`].
    /// [`Error::WrongOwner`](crate::Error::WrongOwner) for a node's directory, and for a
    /// [`Log`](crate::Log)'s whose oldest entries were removed.
    /// [`Error::StateMachine`](crate::Error::StateMachine) if the state machine panics. No entry is lost by that.
    pub fn open(directory: impl AsRef<Path>, options: StoreOptions) -> Result<Self> {
        Self::open_in(Dir::create(directory.as_ref())?, options)
    }

    /// As [`open`](Self::open), for a state machine that needs more than [`Default`] can give it, such
    /// as its configuration or a handle.
    ///
    /// `set_up` is called on each state that the store makes or restores, before any entry is applied to
    /// it. That is at the start, and for the second state that a [compaction](Self::compact) or
    /// retention may build, to which old entries are applied again.
    ///
    /// # Errors
    ///
    /// Those of [`open`](Self::open).
    pub fn open_with(
        directory: impl AsRef<Path>,
        options: StoreOptions,
        set_up: impl Fn(&mut S) + Send + Sync + 'static,
    ) -> Result<Self> {
        let dir = Dir::create(directory.as_ref())?;
        catching_panics(|| Engine::open_with(dir, options, Box::new(set_up))).map(Self::around)
    }

    /// Appends an entry, waits until it is committed, and applies it.
    ///
    /// # Errors
    ///
    /// Those of [`Log::append`](crate::Log::append). If an uncertain entry reaches the log after
    /// all, it is applied before the next one. On a disk that is filling up, appends are refused while
    /// there is still space to [`compact`](Self::compact).
    ///
    /// [`Error::StateMachine`](crate::Error::StateMachine), with no effect, once [`apply`](StateMachine::apply) has panicked, and
    /// for a thread that is inside `apply` or holds the [`state`](Self::state).
    pub fn append(&self, payload: impl AsRef<[u8]>) -> Result<(Offset, S::Output)> {
        let (offsets, outputs) = self.append_batch(&[payload])?;
        Ok((offsets.start, only_output(outputs)))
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
        self.expect_usable()?;
        let (ticket, offsets) = loop {
            match self.applier.admit(payloads, |ticket, offsets| (ticket, offsets))? {
                Some(admitted) => break admitted,
                None => self.engine.ensure_space(Demand::of(plain(payloads)))?,
            }
        };
        let committed = self.applier.commit(&ticket, offsets.end);
        let outputs = self.applier.apply(ticket, committed, offsets.start, payloads)?;
        Ok((offsets, outputs))
    }

    /// The state, with every acknowledged entry applied.
    ///
    /// While the guard is held, other threads wait to append, snapshot or get the state. The thread
    /// that holds it gets an error if it appends or snapshots. For readers that do not wait for
    /// each other, see [`shared_state`](Self::shared_state).
    ///
    /// # Panics
    ///
    /// If [`apply`](StateMachine::apply) has panicked, or this thread holds the state already.
    pub fn state(&self) -> impl Deref<Target = S> + '_ {
        StateOnly(self.engine.machine())
    }

    /// As [`state`](Self::state), for a state that is [`Sync`]: any number of threads can hold this
    /// guard at once. Appends and snapshots wait for them all.
    ///
    /// # Panics
    ///
    /// As [`state`](Self::state) does, though a thread may hold several of these.
    pub fn shared_state(&self) -> impl Deref<Target = S> + '_
    where
        S: Sync,
    {
        StateOnly(self.engine.state.share().unwrap_or_else(|error| panic!("{error}")))
    }

    /// Takes a snapshot of the present state, and returns its offset once it is durable. No entry is
    /// deleted, and appends go on meanwhile.
    ///
    /// # Errors
    ///
    /// [`Error::Io`](crate::Error::Io), [`Error::Uncertain`](crate::Error::Uncertain) if the log cannot be synced, or the state machine's.
    pub fn snapshot(&self) -> Result<Offset> {
        self.expect_usable()?;
        Ok(self.engine.snapshot()?.at.offset)
    }

    /// Replaces the entries below `offset` with a snapshot, and frees their space. An offset outside
    /// the applied entries is clamped to them, so first wait for any that were
    /// [submitted](Self::submit). Returns the new first offset, once that is durable.
    ///
    /// Below the end of the log, and with no snapshot there yet, a second copy of the state is built
    /// in memory for the purpose.
    ///
    /// # Errors
    ///
    /// Those of [`snapshot`](Self::snapshot) and [`Log::truncate_before`](crate::Log::truncate_before).
    /// [`Error::Refused`](crate::Error::Refused) too if the disk is so full that this cut would leave no
    /// space for the next. No error and no crash loses any state.
    pub fn compact(&self, offset: Offset) -> Result<Offset> {
        self.expect_usable()?;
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

    /// The entries from `from` on, and then each new one as it is committed. That is a moment before it
    /// is applied.
    pub fn follow(&self, from: Offset) -> Follower {
        self.engine.log.follow(from)
    }

    /// The store's figures.
    ///
    /// # Errors
    ///
    /// Those of [`Log::stats`](crate::Log::stats).
    pub fn stats(&self) -> Result<Stats> {
        self.engine.stats()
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
        self.engine.newest_snapshot().map(|snapshot| snapshot.at.offset)
    }

    /// Makes every entry so far durable, whatever the sync mode.
    ///
    /// # Errors
    ///
    /// Those of [`Log::sync`](crate::Log::sync).
    pub fn sync(&self) -> Result<()> {
        self.engine.log.sync()
    }

    /// Why the last automatic snapshot or deletion failed, unless one has succeeded since. No entry is
    /// lost by that. It is tried again after 100 ms, and then less often, down to every 5 s.
    pub fn background_failure(&self) -> Option<String> {
        self.maintenance.failure()
    }

    /// Finishes any snapshot or deletion that is due, and closes the log. Dropping the store does
    /// the same, but cannot report a failure.
    ///
    /// # Errors
    ///
    /// Those of [`Log::close`](crate::Log::close). Failing those, the log is closed and whole, and the
    /// error is that of the state machine, or of the snapshot or deletion that was due.
    pub fn close(self) -> Result<()> {
        self.close_log()?
    }

    pub(crate) fn open_in(dir: Dir, options: StoreOptions) -> Result<Self> {
        catching_panics(|| Engine::open(dir, options)).map(Self::around)
    }

    fn around(engine: Engine<S>) -> Self {
        let engine = Arc::new(engine);
        let maintenance = Maintenance::start(engine.clone());
        let applier = Arc::new(Applier::new(engine.clone(), maintenance.clone()));
        Self { engine, applier, maintenance }
    }

    pub(crate) fn engine(&self) -> &Engine<S> {
        &self.engine
    }

    /// Starts any background work that the entries just applied have made due.
    pub(crate) fn notice_applied(&self) {
        self.maintenance.notice();
    }

    /// As [`Self::close`]. The outer error is the log's, and the inner one costs no entry.
    pub(crate) fn close_log(&self) -> Result<Result<()>> {
        self.engine.log.expect_own_process()?;
        self.engine.log.jobs().finish();
        let maintained = self.maintenance.finish();
        self.engine.log.shut_down()?;
        Ok(self.engine.expect_usable().and(maintained))
    }

    pub(super) fn expect_usable(&self) -> Result<()> {
        self.engine.log.expect_own_process()?;
        self.engine.expect_usable()
    }
}

/// Shows the state, and not how far it is applied.
struct StateOnly<G>(G);

impl<S, G: Deref<Target = Machine<S>>> Deref for StateOnly<G>
where
    S: 'static,
{
    type Target = S;

    fn deref(&self) -> &S {
        &self.0.state
    }
}

impl<S: StateMachine> Drop for Store<S> {
    fn drop(&mut self) {
        // Each failure was logged when it happened.
        let _ = self.close_log();
    }
}

impl<S: StateMachine> std::fmt::Debug for Store<S> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("Store").field(&self.engine.log).finish()
    }
}
