//! The open directory, which its files and its lock share.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Stat, Uid};
use rustix::io::retry_on_intr;

pub(super) struct Handle {
    directory: File,
    /// The process that opened the directory.
    opener: u32,
    /// The file whose owner and mode new files get.
    model: Mutex<Option<Stat>>,
}

impl Handle {
    pub fn new(directory: File) -> Self {
        Self { directory, opener: std::process::id(), model: Mutex::default() }
    }

    pub fn directory(&self) -> &File {
        &self.directory
    }

    pub fn is_inherited(&self) -> bool {
        std::process::id() != self.opener
    }

    /// Comes before every change. A fork shares our descriptors and our lock, but not what we know.
    pub fn check_process(&self) -> io::Result<()> {
        if self.is_inherited() {
            return Err(io::Error::other("this process is a fork of the one that opened the log"));
        }
        Ok(())
    }

    pub fn imitate(&self, name: &str) {
        *self.model.lock() = fs::statat(self, name, AtFlags::empty()).ok();
    }

    /// Opens a file that exists. Without `NONBLOCK`, a pipe under its name would hang us.
    pub fn open(&self, name: &str, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
        let file = retry_on_intr(|| fs::openat(self, name, flags, Mode::empty()))?;
        if FileType::from_raw_mode(fs::fstat(&file)?.st_mode) != FileType::RegularFile {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a regular file"));
        }
        fs::fcntl_setfl(&file, OFlags::empty())?;
        Ok(file.into())
    }

    /// Creates a file, unless the name is taken. So it never writes through a link.
    pub fn create(&self, name: &str) -> io::Result<File> {
        let model = *self.model.lock();
        let mode = Mode::from_raw_mode(model.map_or(0o666, |model| model.st_mode & 0o666));
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = retry_on_intr(|| fs::openat(self, name, flags, mode))?;
        // Not every file system has owners and modes, and a file serves without them.
        if let Some(model) = model {
            // Only root may give a file away, but its owner may choose among their own groups.
            let owner = rustix::process::geteuid().is_root().then_some(Uid::from_raw(model.st_uid));
            let _ = fs::fchown(&file, owner, Some(Gid::from_raw(model.st_gid)));
            let _ = fs::fchmod(&file, mode);
        } else if let Some((owner, group)) =
            fs::fstat(self).ok().as_ref().and_then(owner_to_inherit)
        {
            let _ = fs::fchown(&file, Some(owner), Some(group));
        }
        Ok(file.into())
    }

    /// Opens a directory by a path from this one.
    pub fn open_directory(&self, path: &str, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(retry_on_intr(|| fs::openat(self, path, flags, Mode::empty()))?.into())
    }
}

/// Who gets what root creates in `directory`: its owner, unless that is root too, or everyone may
/// write there. `None` if this process is not root's.
pub(super) fn owner_to_inherit(directory: &Stat) -> Option<(Uid, Gid)> {
    let (owner, group) = (Uid::from_raw(directory.st_uid), Gid::from_raw(directory.st_gid));
    let is_public = Mode::from_raw_mode(directory.st_mode).contains(Mode::WOTH);
    (rustix::process::geteuid().is_root() && !owner.is_root() && !is_public)
        .then_some((owner, group))
}

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.directory.as_fd()
    }
}
