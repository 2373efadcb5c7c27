//! A [`Disk`] and its files as the engine uses them: with typed positions and errors that name the path.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::os::OsDisk;
use super::{Access, Disk, DiskFile, Lock};
use crate::error::{Damage, Error, Result};
use crate::units::{Offset, Position};

#[derive(Clone)]
pub(crate) struct Dir {
    disk: Arc<dyn Disk>,
    path: Arc<Path>,
    /// A failed sync may have dropped names, and a later one would not say so.
    sync_failed: Arc<Mutex<bool>>,
}

impl Dir {
    /// A directory on the real disk.
    pub fn at(path: &Path) -> Self {
        Self::on(Arc::new(OsDisk(path.to_owned())), path)
    }

    /// A directory on any disk. `path` is what errors call it.
    pub fn on(disk: Arc<dyn Disk>, path: &Path) -> Self {
        Self { disk, path: path.into(), sync_failed: Arc::default() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn lock(&self) -> Result<Lock> {
        let lock = self.disk.lock().map_err(failed("open", &self.path))?;
        lock.ok_or_else(|| Error::Locked { path: self.path.to_path_buf() })
    }

    pub fn list(&self) -> Result<Vec<String>> {
        self.disk.list().map_err(failed("list", &self.path))
    }

    pub fn open(&self, name: &str, access: Access) -> Result<File> {
        let path = self.path.join(name);
        let file = self.disk.open(name, access).map_err(failed("open", &path))?;
        Ok(File { file, path })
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

    /// Removes a file, if it is there.
    pub fn remove(&self, name: &str) -> Result<()> {
        match self.disk.remove(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result.map_err(failed("remove", &self.path.join(name))),
        }
    }

    #[track_caller]
    pub fn sync(&self) -> Result<()> {
        let mut sync_failed = self.sync_failed.lock();
        let result = match *sync_failed {
            true => Err(io::Error::other("an earlier sync of it failed")),
            false => self.disk.sync(),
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

pub(crate) struct File {
    file: Box<dyn DiskFile>,
    path: PathBuf,
}

impl File {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Fills `buffer`, or as much of it as the file holds. Returns how much.
    pub fn read(&self, buffer: &mut [u8], position: Position) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.file.read_at(&mut buffer[filled..], position.0 + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(failed("read", &self.path)(error)),
            }
        }
        Ok(filled)
    }

    /// Reads `size_bytes`, or as many as the file holds.
    pub fn read_vec(&self, size_bytes: usize, position: Position) -> Result<Vec<u8>> {
        let mut bytes = vec![0; size_bytes];
        let filled = self.read(&mut bytes, position)?;
        bytes.truncate(filled);
        Ok(bytes)
    }

    /// Hands the bytes from `start` to `end`, or to the end of the file, to `visit` in pieces.
    pub fn read_pieces(
        &self,
        start: Position,
        end: Position,
        mut visit: impl FnMut(&[u8], Position) -> Result<()>,
    ) -> Result<()> {
        let mut buffer = vec![0; end.0.saturating_sub(start.0).min(256 << 10) as usize];
        let mut position = start;
        while position < end {
            let wanted = (end - position).min(buffer.len() as u64) as usize;
            let filled = self.read(&mut buffer[..wanted], position)?;
            if filled == 0 {
                break;
            }
            visit(&buffer[..filled], position)?;
            position += filled as u64;
        }
        Ok(())
    }

    pub fn write(&self, bytes: &[u8], position: Position) -> Result<()> {
        self.file.write_at(bytes, position.0).map_err(failed("write", &self.path))
    }

    pub fn end(&self) -> Result<Position> {
        self.file.size().map(Position).map_err(failed("measure", &self.path))
    }

    pub fn allocate(&self, end: Position) -> Result<()> {
        self.file.allocate(end.0).map_err(failed("allocate space for", &self.path))
    }

    pub fn truncate(&self, end: Position) -> Result<()> {
        self.file.resize(end.0).map_err(failed("truncate", &self.path))
    }

    #[track_caller]
    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(failed("sync", &self.path))
    }

    /// The error for damage to this file.
    pub fn damaged(
        &self,
        position: Position,
        offset: Option<Offset>,
        problem: impl Into<String>,
    ) -> Error {
        damaged(self.path.clone(), position, offset, problem.into())
    }
}

fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Io { action, path: path.to_owned(), cause }
}

fn damaged(path: PathBuf, position: Position, offset: Option<Offset>, problem: String) -> Error {
    Error::Damaged(Box::new(Damage { path, byte: position.0, offset, problem }))
}
