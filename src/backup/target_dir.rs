//! The directory that a copy is written into, which is no log until the copy is whole.
//!
//! 1. The file `INCOMPLETE` is made durable. No node or tool opens the directory while it exists.
//! 2. The log's files are written and synced, and every byte is read back and checked.
//! 3. The commit point: `INCOMPLETE` is removed.
//!
//! A copy that was staged elsewhere and renamed would leave nothing here after a crash, and a
//! server that was then started would take the directory for a new, empty node's.

use std::ops::Range;

use super::error::CopyError;
use crate::audit::checker::{Checker, Depth, Progress};
use crate::audit::inventory::Inventory;
use crate::disk::{Access, Dir, Lock};
use crate::error::Result;
use crate::log::format::names::{INCOMPLETE, SEGMENT, SEGMENT_TEMP, SNAPSHOT};
use crate::log::format::signature::{Role, Signature, vacate};
use crate::units::{Offset, Position};

/// Locking a directory makes this file, which holds nothing.
const LOCK: &str = "LOCK";

/// Removes what was written when it is dropped, unless it was published.
pub(super) struct TargetDir {
    dir: Dir,
    is_whole: bool,
    _lock: Lock,
}

impl TargetDir {
    /// Takes a directory that is empty, or holds a copy that was interrupted.
    pub fn claim(dir: &Dir) -> Result<Self, CopyError> {
        // Checked before locking, so as to leave no lock file in someone else's directory, and
        // again after, when no other process can change it.
        expect_vacant(dir)?;
        let _lock = dir.lock()?;
        expect_vacant(dir)?;
        if dir.open_if_present(INCOMPLETE, Access::Read)?.is_none() {
            dir.open(INCOMPLETE, Access::Create)?;
        }
        let target_dir = Self { dir: dir.clone(), is_whole: false, _lock };
        // No file of the copy may ever be found without the marker.
        dir.sync()?;
        // The directory itself may be new, and a start that finds metadata does not sync its
        // parents.
        dir.sync_parents()?;
        Ok(target_dir)
    }

    pub fn dir(&self) -> &Dir {
        &self.dir
    }

    /// Removes the files of the copy so far, and no others.
    pub fn clear(&self) -> Result<()> {
        for name in self.dir.list()? {
            match Role::of(&name) {
                // The copy writes these in place, so a crash may have left any bytes in them.
                Some(Role::Metadata | Role::Numbered(SNAPSHOT | SEGMENT_TEMP, _)) => {
                    vacate(&self.dir, &name, None)?;
                    self.dir.remove(&name)?;
                }
                // A segment is whole before it gets its name.
                Some(Role::Numbered(SEGMENT, _)) => {
                    if let Signature::Walnode { .. } = Signature::of(&self.dir, &name)? {
                        self.dir.remove(&name)?;
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Checks that the files are a sound log of `offsets`, and lets them count as one.
    pub fn publish(
        mut self,
        offsets: &Range<Offset>,
        progress: Progress<'_>,
    ) -> Result<(), CopyError> {
        let inventory = Inventory::take_unpublished(&self.dir)?;
        let log = Checker::new(&self.dir, Depth::EveryByte, progress).check_files_of(inventory)?;
        let is_another_length = log.offsets() != *offsets;
        let problem = log.damage().first().map(ToString::to_string);
        if let Some(problem) = problem.or(is_another_length.then(|| "entries are missing".into())) {
            return Err(CopyError::BadCopy { path: self.dir.path().to_owned(), problem });
        }
        // Every name must be durable before the marker can be gone.
        self.dir.sync()?;
        // Set first: a removal that fails may still have happened, and without the marker the files
        // are a log, which must not be cleared.
        self.is_whole = true;
        self.dir.remove(INCOMPLETE)?;
        // The copy is about to be reported as done.
        Ok(self.dir.sync()?)
    }
}

/// An abandoned copy must not keep a full disk full. The marker stays, and says what happened.
impl Drop for TargetDir {
    fn drop(&mut self) {
        if !self.is_whole {
            let _ = self.clear();
        }
    }
}

/// Fails unless `dir` is empty, or holds a copy that was interrupted. It changes nothing.
pub(crate) fn expect_vacant(dir: &Dir) -> Result<(), CopyError> {
    let names = dir.list()?;
    // Our marker holds nothing. Any other file of that name is somebody's note.
    let was_interrupted = match dir.open_if_present(INCOMPLETE, Access::Read)? {
        Some(marker) => marker.end()? == Position(0),
        None => false,
    };
    if was_interrupted || names.iter().all(|name| name == LOCK) {
        return Ok(());
    }
    Err(CopyError::NotEmpty(dir.path().to_owned()))
}
