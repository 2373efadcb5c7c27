//! Keeps a second writer out.
//!
//! Both the directory and the file `LOCK` are locked. People delete lock files, and the directory
//! cannot be deleted without the log. But some network file systems cannot lock a directory, and
//! version 0.1 looks only at the file.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use rustix::fs::OFlags;

use super::handle::Handle;

pub(super) const LOCK: &str = "LOCK";

pub(super) struct Held {
    handle: Arc<Handle>,
    file: Option<File>,
}

impl Held {
    /// `None` if another holds the lock.
    pub fn take(handle: Arc<Handle>) -> io::Result<Option<Self>> {
        let holds_directory = match handle.directory().try_lock() {
            Ok(()) => true,
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(_)) => false,
        };
        let mut held = Self { handle, file: None };
        let file = match open_lock_file(&held.handle) {
            Ok(file) => file,
            Err(error) if holds_directory && shows_that_nobody_holds_it(&error) => {
                return Ok(Some(held));
            }
            Err(error) => return Err(io::Error::new(error.kind(), format!("{LOCK}: {error}"))),
        };
        match held.file.insert(file).try_lock() {
            Ok(()) => Ok(Some(held)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// Takes what there is to lock, beside other readers, and creates nothing. `None` if a writer
    /// holds any of it.
    pub fn share(handle: Arc<Handle>) -> Option<Self> {
        let held = Self { file: handle.open(LOCK, OFlags::RDONLY).ok(), handle };
        let has_a_writer =
            |locked: &File| matches!(locked.try_lock_shared(), Err(TryLockError::WouldBlock));
        let is_taken = held.file.iter().chain([held.handle.directory()]).any(has_a_writer);
        (!is_taken).then_some(held)
    }
}

fn open_lock_file(handle: &Handle) -> io::Result<File> {
    match handle.open(LOCK, OFlags::RDWR) {
        Err(error) if error.kind() == ErrorKind::NotFound => handle.create(LOCK),
        // Another user made it. On a local file system, reading is enough to lock it.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            handle.open(LOCK, OFlags::RDONLY)
        }
        result => result,
    }
}

/// There is no room to make the file, or something that is no file has its name.
fn shows_that_nobody_holds_it(error: &io::Error) -> bool {
    use ErrorKind::{AlreadyExists, InvalidInput, IsADirectory, QuotaExceeded, StorageFull};
    matches!(
        error.kind(),
        StorageFull | QuotaExceeded | IsADirectory | InvalidInput | AlreadyExists
    )
}

/// Unlocks explicitly: closing alone would leave the lock with a child that is between fork and exec.
impl Drop for Held {
    fn drop(&mut self) {
        // A fork shares its parent's lock, and must not give that away.
        if !self.handle.is_inherited() {
            for locked in self.file.iter().chain([self.handle.directory()]) {
                let _ = locked.unlock();
            }
        }
    }
}
