//! The calls on an open file.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use rustix::fs::{self, AtFlags};
use rustix::io::Errno;

use super::handle::Handle;
use super::sync;
use crate::disk::traits::DiskFile;

pub(super) struct OsFile {
    file: File,
    directory: Arc<Handle>,
}

impl OsFile {
    pub fn new(file: File, directory: Arc<Handle>) -> Self {
        Self { file, directory }
    }
}

impl DiskFile for OsFile {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        self.file.read_at(buffer, position)
    }

    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<()> {
        self.directory.check_process()?;
        self.file.write_all_at(bytes, position)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn resize(&self, size_bytes: u64) -> io::Result<()> {
        self.directory.check_process()?;
        self.file.set_len(size_bytes)
    }

    fn allocate(&self, size_bytes: u64) -> io::Result<()> {
        self.directory.check_process()?;
        blocks::allocate(&self.file, size_bytes)
    }

    fn punch_hole(&self, range: Range<u64>) -> io::Result<()> {
        self.directory.check_process()?;
        // Another name may be a backup made of hard links, which the hole would damage.
        if self.file.metadata()?.nlink() > 1 {
            return Err(io::ErrorKind::Unsupported.into());
        }
        blocks::punch_hole(&self.file, range)
    }

    fn sync(&self) -> io::Result<()> {
        // A failure is reported once, and a fork must not take that report from its parent.
        self.directory.check_process()?;
        sync::file(&self.file)
    }

    fn size_if_named(&self, name: &str) -> io::Result<Option<u64>> {
        let named = match fs::statat(&*self.directory, name, AtFlags::empty()) {
            Err(Errno::NOENT) => return Ok(None),
            named => named?,
        };
        let ours = fs::fstat(&self.file)?;
        let is_ours = (named.st_dev, named.st_ino) == (ours.st_dev, ours.st_ino);
        Ok(is_ours.then_some(ours.st_size as u64))
    }

    fn is_unshared(&self, name: &str) -> io::Result<bool> {
        // Each reader holds a shared lock. Where files cannot be locked, there is no telling.
        if self.file.try_lock().is_err() {
            return Ok(false);
        }
        self.file.unlock()?;
        // A symbolic link leads to a file that has a name of its own elsewhere.
        let named = fs::statat(&*self.directory, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let ours = fs::fstat(&self.file)?;
        Ok((named.st_dev, named.st_ino) == (ours.st_dev, ours.st_ino) && ours.st_nlink == 1)
    }

    fn used_bytes(&self) -> io::Result<u64> {
        Ok(self.size()?.min(fs2::FileExt::allocated_size(&self.file)?))
    }
}

#[cfg(target_os = "linux")]
mod blocks {
    use rustix::fs::{FallocateFlags, fallocate};

    use super::{File, Range, io};

    /// Not by `fs2`. It calls `posix_fallocate`, which writes to each block where the file system
    /// cannot allocate, and it reports a full disk as whatever error came before.
    pub fn allocate(file: &File, size_bytes: u64) -> io::Result<()> {
        Ok(fallocate(file, FallocateFlags::empty(), 0, size_bytes)?)
    }

    pub fn punch_hole(file: &File, range: Range<u64>) -> io::Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(fallocate(file, flags, range.start, range.end - range.start)?)
    }
}

#[cfg(not(target_os = "linux"))]
mod blocks {
    use super::{File, Range, io};

    pub fn allocate(file: &File, size_bytes: u64) -> io::Result<()> {
        fs2::FileExt::allocate(file, size_bytes)
    }

    /// Without holes, a segment's space comes back only when the whole segment is deleted.
    pub fn punch_hole(_: &File, _: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
