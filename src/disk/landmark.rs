//! Notices that a path has come to lead to another directory than the one that was opened.

use std::path::{Path, PathBuf};

pub(crate) struct Landmark {
    path: PathBuf,
    identity: Option<(u64, u64)>,
}

impl Landmark {
    /// The directory must be kept open, so that no other can get its inode.
    pub fn at(path: &Path) -> Self {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        Self { identity: identity(&path), path }
    }

    /// False while the path leads nowhere: the directory may just have been moved.
    pub fn is_replaced(&self) -> bool {
        self.identity.zip(identity(&self.path)).is_some_and(|(then, now)| then != now)
    }
}

#[cfg(unix)]
fn identity(path: &Path) -> Option<(u64, u64)> {
    use std::os::unix::fs::MetadataExt;

    path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

/// Elsewhere a directory is held by its path, and so is always the one that is there.
#[cfg(not(unix))]
fn identity(_: &Path) -> Option<(u64, u64)> {
    None
}
