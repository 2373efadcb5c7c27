//! A log that another process writes.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::follower::Follower;
use super::open::mirror::Mirror;
use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::units::Offset;

/// Reads the log of a [`Log`](crate::Log), a [`Store`](crate::Store) or a lone node, whether or not a
/// writer has it open. It takes no lock and changes no file.
///
/// It shows only committed entries, and has only the files to tell it which those are. With
/// [`SyncMode::Always`](crate::SyncMode::Always), an entry shows once the writer has written the next
/// batch, or has been idle for 100 to 200 ms. If the writer is killed before that, its last entries
/// show when it starts again. A follower that waits looks at the files every 10 ms.
///
/// ```
/// use std::time::Duration;
/// use walnode::{Log, Offset, Options, ReadOnlyLog};
///
/// # let directory = tempfile::tempdir()?;
/// let writer = Log::open(&directory, Options::default())?;
/// writer.append("hello")?;
///
/// let mut follower = ReadOnlyLog::open(&directory)?.follow(Offset(0));
/// let entry = follower.next_entry(Duration::MAX)?.expect("there is no timeout");
/// assert_eq!(entry.payload(), b"hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct ReadOnlyLog {
    mirror: Arc<Mirror>,
}

impl ReadOnlyLog {
    /// Opens the log in `directory`. It checks as much as [`Log::open`](crate::Log::open) does.
    ///
    /// # Errors
    ///
    /// [`Error::Io`] of the kind `NotFound` if there is no log yet. [`Error::WrongOwner`] for a member
    /// of a cluster, whose files do not say what the cluster has committed. [`Error::UnknownVersion`]
    /// and [`Error::Damaged`].
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        Self::open_in(Dir::at(directory.as_ref())?)
    }

    /// The offset of the oldest entry.
    ///
    /// # Errors
    ///
    /// Those of [`open`](Self::open), since it looks at the files anew.
    pub fn first_offset(&self) -> Result<Offset> {
        self.mirror.refresh()?;
        Ok(self.mirror.view().start().offset)
    }

    /// The offset after the last entry that is known to be committed.
    ///
    /// # Errors
    ///
    /// As for [`first_offset`](Self::first_offset).
    pub fn next_offset(&self) -> Result<Offset> {
        self.mirror.refresh()?;
        Ok(self.mirror.view().committed())
    }

    /// Reads and checks one entry's payload.
    ///
    /// # Errors
    ///
    /// Those of [`Log::read`](crate::Log::read) and of [`open`](Self::open).
    pub fn read(&self, offset: Offset) -> Result<Vec<u8>> {
        let next_offset = self.next_offset()?;
        // A follower knows what to do when the writer replaces a file under it.
        match self.follow(offset).next_entry(Duration::ZERO) {
            Ok(Some(entry)) if entry.offset == offset => Ok(entry.payload.to_vec()),
            Ok(_) if offset < self.mirror.view().committed().min(next_offset) => {
                Err(Error::Lost { offset })
            }
            Ok(_) => Err(Error::NotFound { offset, next_offset }),
            Err(Error::Truncated { offset: next_offset }) => {
                Err(Error::NotFound { offset, next_offset })
            }
            Err(error) => Err(error),
        }
    }

    /// The entries from `from` on, and then each new one. It goes on across restarts of the writer.
    /// With a timeout of zero, it ends where the log does.
    pub fn follow(&self, from: Offset) -> Follower {
        // A truncation from before this call must not be reported to it. The follower meets any error again.
        let _ = self.mirror.refresh();
        Follower::new(self.mirror.view().clone(), from, Some(self.mirror.clone()))
    }

    pub(crate) fn open_in(dir: Dir) -> Result<Self> {
        Ok(Self { mirror: Mirror::open(dir)? })
    }
}

impl std::fmt::Debug for ReadOnlyLog {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("ReadOnlyLog").field(&self.mirror.view().dir.path()).finish()
    }
}
