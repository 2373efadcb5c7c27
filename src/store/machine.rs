//! A state machine, and how far into the log it is.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::hints::Hints;
use crate::error::{Error, Result};
use crate::log::{Entries, Entry, Kind};
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::units::{Boundary, Offset};

/// State that follows from a log's entries, kept by a [`Store`](crate::Store).
///
/// [`Default`] is the state before any entry. A snapshot is written from a [`Clone`], on another
/// thread, while appends go on. Appends wait for the clone itself, so a large state should clone
/// cheaply by sharing its structure, as the `imbl` crate's collections do.
pub trait StateMachine: Clone + Default + Send + 'static {
    /// What applying an entry tells the caller who appended it.
    type Output;

    #[doc(hidden)]
    const HINTS: Hints = Hints::NONE;

    /// Applies a committed entry. It runs again at each recovery, so the new state must follow from
    /// the old one and the entry alone. It cannot fail: give a bad entry no effect.
    ///
    /// If it panics, the store refuses all further use of the state, until it is opened again.
    fn apply(&mut self, entry: Entry<'_>) -> Self::Output;

    /// Writes the whole state as items. On a disk that is filling up, it is also called just to learn
    /// the size of a snapshot.
    ///
    /// # Errors
    ///
    /// The writer's, or [`Error::state_machine`]. The snapshot is then
    /// abandoned, and the log is unharmed.
    fn snapshot(&self, writer: &mut SnapshotWriter) -> Result<()>;

    /// Builds the state from the items that [`snapshot`](Self::snapshot) wrote.
    ///
    /// # Errors
    ///
    /// The reader's, or [`Error::state_machine`]. The store then warns, and
    /// replays the entries instead, unless they were compacted.
    fn restore(reader: &mut SnapshotReader) -> Result<Self>;

    /// Tells a state that refers to entries by offset that those below `first_offset` are gone. It
    /// is called after each compaction and each recovery.
    fn compacted(&mut self, first_offset: Offset) {
        let _ = first_offset;
    }
}

#[derive(Clone, Default)]
pub(crate) struct Machine<S> {
    pub state: S,
    /// The state holds the effect of the entries below this.
    pub applied: Boundary,
}

impl<S: StateMachine> Machine<S> {
    pub fn restore(mut reader: SnapshotReader) -> Result<Self> {
        let restored = catching_panics(|| S::restore(&mut reader));
        // Damage is reported first: it explains a failed restore, and voids a successful one that
        // stopped reading early.
        reader.check_to_end()?;
        Ok(Self { state: restored?, applied: reader.header().at })
    }

    pub fn write_to(&self, writer: &mut SnapshotWriter) -> Result<()> {
        catching_panics(|| self.state.snapshot(writer))
    }

    pub fn apply(&mut self, entry: Entry<'_>) -> S::Output {
        self.applied = entry.boundary_after(self.applied);
        self.state.apply(entry)
    }

    /// Applies `entries`, and returns how many of them were lost, and so passed over.
    pub fn replay(&mut self, mut entries: Entries) -> Result<u64> {
        let mut lost = 0;
        while let Some(entry) = entries.next_any()? {
            if entry.kind == Kind::LOST {
                self.applied = entry.boundary_after(self.applied);
                lost += 1;
            } else {
                self.apply(entry);
            }
        }
        Ok(lost)
    }
}

/// Turns a panic of the user's code into an error. The caller sees to it that a state which the
/// panic may have left half changed is dropped or poisoned.
pub(crate) fn catching_panics<T>(call: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(|panic| Err(Error::from_panic(panic)))
}
