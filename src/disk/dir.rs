//! A [`Disk`] as the engine uses it: with errors that name the path.

use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::clock::Clock;
use super::file::{File, damaged, failed};
use super::reopened::Reopened;
use super::traits::{Access, Disk, Limits, Lock};
#[cfg(unix)]
use super::unix::OsDisk;
#[cfg(windows)]
use super::windows::OsDisk;
use crate::error::{Error, Misuse, Result};
use crate::units::{Offset, Position};

/// Closes files that are open only for speed.
type ReleaseDescriptors = Arc<dyn Fn() + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Dir {
    disk: Arc<dyn Disk>,
    /// What errors call the directory. No file is reached through it.
    path: Arc<Path>,
    /// A failed sync may have dropped names, and a later one would not say so.
    sync_failed: Arc<Mutex<bool>>,
    release_descriptors: Arc<Mutex<Option<ReleaseDescriptors>>>,
    clock: Arc<Clock>,
    /// Whether a file that is opened for reading stays open between reads.
    holds_files: bool,
}

impl Dir {
    /// Opens a directory on the real disk.
    pub fn at(path: &Path) -> Result<Self> {
        expect_a_path(path)?;
        let disk = OsDisk::open(path).map_err(failed("open", path))?;
        Ok(Self::on(Arc::new(disk), path))
    }

    /// As [`Self::at`], but first creates what is missing of `path`, for this user alone.
    pub fn create(path: &Path) -> Result<Self> {
        expect_a_path(path)?;
        OsDisk::create(path).map_err(failed("open", path))?;
        Self::at(path)
    }

    /// A directory on any disk.
    pub fn on(disk: Arc<dyn Disk>, path: &Path) -> Self {
        Self {
            clock: Arc::new(Clock::new(disk.clone())),
            disk,
            path: path.into(),
            sync_failed: Arc::default(),
            release_descriptors: Arc::default(),
            holds_files: true,
        }
    }

    /// The same directory for a slow reader, which must not keep a removed file's space from coming
    /// back. See [`Reopened`].
    #[cfg(feature = "node")]
    pub fn without_holding_files(&self) -> Self {
        Self { holds_files: false, ..self.clone() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn lock(&self) -> Result<Lock> {
        let lock = self.disk.clone().lock().map_err(failed("lock", &self.path))?;
        lock.ok_or_else(|| Error::Locked { path: self.path.to_path_buf() })
    }

    /// Keeps writers out of a directory that is only to be read, and may be read-only.
    pub fn lock_for_reading(&self) -> Result<Lock> {
        let lock = self.disk.clone().lock_for_reading().map_err(failed("lock", &self.path))?;
        lock.ok_or_else(|| Error::Locked { path: self.path.to_path_buf() })
    }

    pub fn list(&self) -> Result<Vec<String>> {
        self.with_a_descriptor(|| self.disk.list().map_err(failed("list", &self.path)))
    }

    pub fn open(&self, name: &str, access: Access) -> Result<File> {
        let path = self.path.join(name);
        let open = || self.disk.open(name, access).map_err(failed("open", &path));
        let mut file = self.with_a_descriptor(open)?;
        if access == Access::Read && !self.holds_files {
            file = Box::new(Reopened { disk: self.disk.clone(), name: name.to_owned() });
        }
        Ok(File::new(file, path))
    }

    pub fn open_if_present(&self, name: &str, access: Access) -> Result<Option<File>> {
        match self.open(name, access) {
            Err(error) if error.is_missing_file() => Ok(None),
            result => result.map(Some),
        }
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.disk.rename(from, to).map_err(failed("rename", &self.path.join(from)))
    }

    /// Makes a hard link.
    pub fn link(&self, from: &str, to: &str) -> Result<()> {
        self.disk.link(from, to).map_err(failed("link", &self.path.join(from)))
    }

    /// Removes a file, if it is there.
    pub fn remove(&self, name: &str) -> Result<()> {
        match self.disk.remove(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result.map_err(failed("remove", &self.path.join(name))),
        }
    }

    /// Removes a file that does no harm by staying, so that a failure is only worth a warning.
    pub fn remove_or_warn(&self, name: &str) {
        if let Err(error) = self.remove(name) {
            tracing::warn!("{error}; it is not needed, and only takes up space");
        }
    }

    #[track_caller]
    pub fn sync(&self) -> Result<()> {
        let mut sync_failed = self.sync_failed.lock();
        let result = if *sync_failed {
            Err(io::Error::other("an earlier sync of it failed"))
        } else {
            self.disk.sync()
        };
        *sync_failed = result.is_err();
        result.map_err(failed("sync", &self.path))
    }

    #[track_caller]
    pub fn sync_parents(&self) -> Result<()> {
        self.disk.sync_parents().map_err(failed("sync the parents of", &self.path))
    }

    #[cfg(test)]
    pub fn sync_has_failed(&self) -> bool {
        *self.sync_failed.lock()
    }

    pub fn random(&self) -> u64 {
        self.disk.random()
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    pub fn free_bytes(&self) -> u64 {
        self.disk.free_bytes()
    }

    pub fn limits(&self) -> Limits {
        self.disk.limits()
    }

    /// Gives the files that are created from here on the owner and the mode of the file `name`.
    pub fn imitate(&self, name: &str) {
        self.disk.imitate(name);
    }

    /// Whether this process is a fork of the one that opened the directory.
    pub fn is_inherited(&self) -> bool {
        self.disk.is_inherited()
    }

    /// Opens the directory `name` inside this one, creating it if need be.
    pub fn subdirectory(&self, name: &str) -> Result<Self> {
        let path = self.path.join(name);
        let disk = self.disk.subdirectory(name).map_err(failed("create", &path))?;
        Ok(Self::on(disk, &path))
    }

    pub fn remove_subdirectory(&self, name: &str) -> Result<()> {
        self.disk.remove_subdirectory(name).map_err(failed("remove", &self.path.join(name)))
    }

    /// Has `release` called whenever the process turns out to have no descriptor left.
    pub fn when_out_of_descriptors(&self, release: impl Fn() + Send + Sync + 'static) {
        *self.release_descriptors.lock() = Some(Arc::new(release));
    }

    fn with_a_descriptor<T>(&self, call: impl Fn() -> Result<T>) -> Result<T> {
        match call() {
            Err(error) if error.is_out_of_descriptors() => {
                let release = self.release_descriptors.lock().clone().ok_or(error)?;
                release();
                call()
            }
            result => result,
        }
    }

    /// The error for damage to the file `name`, which need not exist.
    pub fn damaged(
        &self,
        name: &str,
        position: Position,
        offset: Option<Offset>,
        problem: impl Into<String>,
    ) -> Error {
        damaged(self.path.join(name), position, offset, problem.into())
    }
}

/// An empty path is most likely a setting that was left out, and must not mean the working directory.
fn expect_a_path(path: &Path) -> Result<()> {
    if path.as_os_str().is_empty() {
        let cause = Misuse("the path is empty; give a directory, or `.` for the working directory");
        return Err(failed("open", path)(io::Error::new(io::ErrorKind::InvalidInput, cause)));
    }
    Ok(())
}
