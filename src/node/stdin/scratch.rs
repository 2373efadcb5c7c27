//! The private directory that a node uses when it is given none.
//!
//! Maelstrom ends nodes with SIGKILL, which leaves them no time to clean up. So each node holds a
//! lock in its directory, and at its start removes those whose lock is free.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

const PREFIX: &str = "walnode-scratch-";
const HELD: &str = "HELD";

pub(super) struct Scratch {
    path: PathBuf,
    /// `None` only while the directory is being removed.
    held: Option<File>,
}

impl Scratch {
    pub fn create() -> io::Result<Self> {
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let directory = builder.prefix(PREFIX).rand_bytes(12).tempdir()?;
        // The file gets the name that other nodes look for only once it is locked. Renaming the
        // directory instead would fail on Windows, since a file in it is open.
        let unlocked = directory.path().join("HELD.tmp");
        let held = File::create(&unlocked)?;
        held.lock()?;
        fs::rename(unlocked, directory.path().join(HELD))?;
        Ok(Self { path: directory.keep(), held: Some(held) })
    }

    /// The data directory, below the lock so that no node id can collide with that.
    pub fn data_dir(&self) -> PathBuf {
        self.path.join("data")
    }

    /// Removes this user's scratch directories that no process holds. Failures only leave them be.
    pub fn sweep(&self) {
        let Some(Ok(siblings)) = self.path.parent().map(fs::read_dir) else { return };
        for sibling in siblings.flatten() {
            let path = sibling.path();
            if sibling.file_name().to_string_lossy().starts_with(PREFIX)
                && is_directory_of_same_user(&path, &self.path)
                && let Ok(held) = File::open(path.join(HELD))
                && held.try_lock().is_ok()
            {
                remove(&path, held);
            }
        }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Some(held) = self.held.take() {
            remove(&self.path, held);
        }
    }
}

/// The lock goes last, so that an interrupted removal is found again.
fn remove(path: &Path, held: File) {
    let _ = fs::remove_dir_all(path.join("data"));
    let _ = fs::remove_file(path.join(HELD));
    // On Windows a deleted file stays in its directory until it is closed.
    drop(held);
    let _ = fs::remove_dir(path);
}

/// Links are not followed. Elsewhere than on Unix, each user has a temporary directory of their own.
fn is_directory_of_same_user(path: &Path, ours: &Path) -> bool {
    let (Ok(found), Ok(ours)) = (fs::symlink_metadata(path), fs::symlink_metadata(ours)) else {
        return false;
    };
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::uid(&found) != std::os::unix::fs::MetadataExt::uid(&ours) {
        return false;
    }
    found.is_dir() && ours.is_dir()
}
