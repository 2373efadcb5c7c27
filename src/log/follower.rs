//! Reading a log's entries as they are committed.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::format::record::{Entry, Kind};
use super::open::mirror::Mirror;
use super::read::cursor::Entries;
use super::read::view::View;
use crate::error::{Error, Result};
use crate::jobs::block_until;
use crate::units::{Offset, Term};

/// Another process may be replacing the files that are read. An error counts once it has outlasted
/// this many fresh looks at them.
const LOOKS_BEFORE_AN_ERROR: u32 = 3;

/// Gives a log's entries in order, and at the end waits for more to be committed.
///
/// It is made by `follow` on a [`Log`](crate::Log), a [`Store`](crate::Store) or a
/// [`ReadOnlyLog`](crate::ReadOnlyLog), and may be sent to another thread. Entries that
/// `walnode repair` gave up are passed over.
///
/// ```
/// use std::time::Duration;
/// use walnode::{Log, Offset, Options};
///
/// # let directory = tempfile::tempdir()?;
/// let log = Log::open(&directory, Options::default())?;
/// let mut follower = log.follow(Offset(0));
/// assert!(follower.next_entry(Duration::ZERO)?.is_none());
/// log.submit("news")?;
/// let entry = follower.next_entry(Duration::MAX)?.expect("there is no timeout");
/// assert_eq!(entry.payload(), b"news");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Follower {
    entries: Entries,
    view: Arc<View>,
    /// For a log that another process writes.
    mirror: Option<Arc<Mirror>>,
    /// The entry that was last read.
    read: (Offset, Term, Kind),
    payload: Vec<u8>,
}

impl Follower {
    pub(super) fn new(view: Arc<View>, from: Offset, mirror: Option<Arc<Mirror>>) -> Self {
        let entries = Entries::up_to_commit(view.clone(), from);
        Self { entries, view, mirror, read: (from, Term(0), Kind::PLAIN), payload: Vec::new() }
    }

    /// The next entry, or `None` if none is committed within `timeout`.
    ///
    /// # Errors
    ///
    /// [`Error::Truncated`] if the log was cut off below the next entry, and [`Error::Compacted`] if
    /// that entry is gone. Both are final. [`Error::Closed`] after the last entry of a log that is
    /// closed or has failed. [`Error::Damaged`] or [`Error::Io`] if the entry cannot be read, which
    /// the next call tries again.
    ///
    /// Where a follower of a [`ReadOnlyLog`](crate::ReadOnlyLog) cannot tell how low the log was cut,
    /// `Truncated` has the lowest offset that is possible. After a restore from a backup that is 0.
    pub fn next_entry(&mut self, timeout: Duration) -> Result<Option<Entry<'_>>> {
        let mut has_read = self.read_next()?;
        if !has_read && let Some(mirror) = &self.mirror {
            mirror.refresh()?;
            has_read = self.read_next()?;
        }
        if !has_read && !timeout.is_zero() {
            let deadline = Instant::now().checked_add(timeout);
            has_read =
                block_until(deadline, |context| self.poll_next(context)).transpose()?.is_some();
        }
        Ok(has_read.then(|| self.entry()))
    }

    /// The next entry, on any executor. Dropping the future loses none.
    ///
    /// The waiting blocks no thread, but the entry is read on the caller's. Near the end of the log it
    /// comes from the page cache; far behind, a read may wait for the disk.
    ///
    /// # Errors
    ///
    /// As for [`next_entry`](Self::next_entry).
    pub async fn next_entry_async(&mut self) -> Result<Entry<'_>> {
        poll_fn(|context| self.poll_next(context)).await?;
        Ok(self.entry())
    }

    fn poll_next(&mut self, context: &Context<'_>) -> Poll<Result<()>> {
        if !self.read_next()? {
            self.entries.wake_on_change(context.waker());
            // A commit may have come just before the waker was in place.
            if !self.read_next()? {
                self.mirror.as_ref().map_or(Ok(()), Mirror::refresh_soon)?;
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Reads the next entry, if one is committed.
    fn read_next(&mut self) -> Result<bool> {
        let mut looks = 0;
        loop {
            match (self.try_read_next(), &self.mirror) {
                (Err(Error::Damaged(_) | Error::Io { .. }), Some(mirror))
                    if looks < LOOKS_BEFORE_AN_ERROR =>
                {
                    looks += 1;
                    mirror.survey_again()?;
                    self.entries.extend()?;
                }
                (result, _) => return result,
            }
        }
    }

    fn try_read_next(&mut self) -> Result<bool> {
        // Asked first, so that nothing can be committed between finding the end and this.
        let is_closed = self.view.is_closed();
        loop {
            match self.entries.next_entry() {
                Ok(Some(entry)) => {
                    self.read = (entry.offset, entry.term, entry.kind);
                    entry.payload.clone_into(&mut self.payload);
                    return Ok(true);
                }
                // A cursor reports `NotFound` when it meets a truncation. Extending it then gives
                // the real error.
                Ok(None) | Err(Error::NotFound { .. }) => {}
                Err(error) => return Err(error),
            }
            if !self.entries.extend()? {
                return if is_closed { Err(Error::Closed) } else { Ok(false) };
            }
        }
    }

    fn entry(&self) -> Entry<'_> {
        let (offset, term, kind) = self.read;
        Entry { offset, term, kind, payload: &self.payload }
    }
}

impl std::fmt::Debug for Follower {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("Follower").field(&self.entries).finish()
    }
}
