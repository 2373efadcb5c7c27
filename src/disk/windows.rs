//! The real disk, on Windows. It is compiled but untested, and cannot sync a directory.
//!
//! Windows lets nobody move or delete a directory with an open file in it, so an absolute path keeps
//! its meaning for as long as `LOCK` is open.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::windows::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::traits::{Access, Disk, DiskFile, Lock};

/// `FILE_SHARE_READ | FILE_SHARE_WRITE`: others may open the file, but not delete or move it.
const SHARE_ALL_BUT_DELETE: u32 = 3;

pub(super) struct OsDisk(PathBuf);

impl OsDisk {
    pub fn create(path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        fs::canonicalize(path).map(Self)
    }
}

impl Disk for OsDisk {
    fn lock(self: Arc<Self>) -> io::Result<Option<Lock>> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(false).share_mode(SHARE_ALL_BUT_DELETE);
        let file = options.open(self.0.join("LOCK"))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Box::new(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.0)? {
            let entry = entry?;
            if !entry.file_type()?.is_dir() {
                names.extend(entry.file_name().into_string());
            }
        }
        Ok(names)
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn DiskFile>> {
        // What has the name may be a link to another's file. So it is removed, and never emptied.
        if access == Access::Create && fs::symlink_metadata(self.0.join(name)).is_ok() {
            self.remove(name)?;
        }
        let file = OpenOptions::new()
            .read(true)
            .write(access != Access::Read)
            .create_new(access == Access::Create)
            .open(self.0.join(name))?;
        Ok(Box::new(OsFile { file, directory: self.0.clone() }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn sync_parents(&self) -> io::Result<()> {
        Ok(())
    }

    fn free_bytes(&self) -> u64 {
        fs2::available_space(&self.0).unwrap_or(u64::MAX)
    }

    fn subdirectory(&self, name: &str) -> io::Result<Arc<dyn Disk>> {
        fs::create_dir_all(self.0.join(name))?;
        Ok(Arc::new(Self(self.0.join(name))))
    }

    fn remove_subdirectory(&self, name: &str) -> io::Result<()> {
        fs::remove_dir_all(self.0.join(name))
    }
}

struct OsFile {
    file: File,
    directory: PathBuf,
}

impl DiskFile for OsFile {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        self.file.seek_read(buffer, position)
    }

    fn write_at(&self, mut bytes: &[u8], mut position: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            let count = self.file.seek_write(bytes, position)?;
            if count == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            bytes = &bytes[count..];
            position += count as u64;
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn resize(&self, size_bytes: u64) -> io::Result<()> {
        self.file.set_len(size_bytes)
    }

    fn allocate(&self, size_bytes: u64) -> io::Result<()> {
        fs2::FileExt::allocate(&self.file, size_bytes)
    }

    fn punch_hole(&self, _: Range<u64>) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn size_if_named(&self, name: &str) -> io::Result<Option<u64>> {
        fs::exists(self.directory.join(name))?.then(|| self.size()).transpose()
    }
}
