//! The calls on the directory.

use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::file::OsFile;
use super::handle::{Handle, owner_to_inherit};
use super::lock::{Held, LOCK};
use super::sync;
use crate::disk::traits::{Access, Disk, DiskFile, Limits, Lock};

/// Free blocks are of no use without inodes for a snapshot, a segment and the indexes still to be saved.
const FEWEST_USEFUL_INODES: u64 = 16;

pub(in crate::disk) struct OsDisk {
    handle: Arc<Handle>,
    limits: Limits,
}

impl OsDisk {
    pub fn create(path: &Path) -> io::Result<()> {
        let is_missing = |path: &&Path| !path.as_os_str().is_empty() && !path.exists();
        let missing: Vec<_> = path.ancestors().take_while(is_missing).collect();
        let create = |path| DirBuilder::new().recursive(true).mode(0o700).create(path);
        for directory in missing.into_iter().rev() {
            create(directory)?;
            // Not every file system has owners, and a directory serves without them.
            let _ = give_to_parents_owner(directory);
        }
        // Something that is no directory may have the name.
        create(path)
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        // Joining a name to an empty path gives a file in the working directory.
        let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self::new(fs::open(path, flags, Mode::empty())?.into()))
    }

    fn new(directory: File) -> Self {
        let limit = |resource| getrlimit(resource).current.unwrap_or(u64::MAX);
        let limits = Limits {
            file_bytes: limit(Resource::Fsize),
            descriptors: limit(Resource::Nofile),
            ..Limits::default()
        };
        Self { handle: Arc::new(Handle::new(directory)), limits }
    }

    /// The shared lock tells a writer, in this process or another, not to reuse the file.
    fn open_to_read(&self, name: &str) -> io::Result<File> {
        let file = self.handle.open(name, OFlags::RDONLY)?;
        // A shared lock on the file `LOCK` would keep writers out.
        if name != LOCK {
            let _ = file.try_lock_shared();
            // A writer takes the name away before it looks for locks. So if the name is still there,
            // the lock came in time.
            fs::statat(&*self.handle, name, AtFlags::empty())?;
        }
        Ok(file)
    }

    /// What has the name may be a link to another's file, or belong to another user. So it is
    /// removed, and never emptied.
    fn replace(&self, name: &str) -> io::Result<File> {
        self.handle.check_process()?;
        match self.handle.create(name) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                self.remove(name)?;
                self.handle.create(name)
            }
            result => result,
        }
    }
}

/// So that a first start as root, in the directory of a service's user, does not lock that user out.
fn give_to_parents_owner(path: &Path) -> io::Result<()> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let directory = fs::open(path, flags, Mode::empty())?;
    let Some((owner, group)) = owner_to_inherit(&fs::statat(&directory, "..", AtFlags::empty())?)
    else {
        return Ok(());
    };
    // That user can have put another directory under the name. A new one holds only `.` and `..`.
    if fs::Dir::read_from(&directory)?.nth(2).is_none() {
        fs::fchown(&directory, Some(owner), Some(group))?;
    }
    Ok(())
}

impl Disk for OsDisk {
    fn lock(self: Arc<Self>) -> io::Result<Option<Lock>> {
        let held = Held::take(self.handle.clone())?;
        Ok(held.map(|held| Box::new(held) as Lock))
    }

    fn lock_for_reading(self: Arc<Self>) -> io::Result<Option<Lock>> {
        Ok(Held::share(self.handle.clone()).map(|held| Box::new(held) as Lock))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::Dir::read_from(&*self.handle)? {
            let entry = entry?;
            let may_be_a_file = matches!(
                entry.file_type(),
                FileType::RegularFile | FileType::Symlink | FileType::Unknown
            );
            // A name that is not UTF-8 is not one of ours.
            if may_be_a_file && let Ok(name) = entry.file_name().to_str() {
                names.push(name.to_owned());
            }
        }
        Ok(names)
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn DiskFile>> {
        let file = match access {
            Access::Read => self.open_to_read(name)?,
            Access::Write => self.handle.open(name, OFlags::RDWR)?,
            Access::Create => self.replace(name)?,
        };
        Ok(Box::new(OsFile::new(file, self.handle.clone())))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.handle.check_process()?;
        Ok(fs::renameat(&*self.handle, from, &*self.handle, to)?)
    }

    fn link(&self, from: &str, to: &str) -> io::Result<()> {
        self.handle.check_process()?;
        Ok(fs::linkat(&*self.handle, from, &*self.handle, to, AtFlags::empty())?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.handle.check_process()?;
        Ok(fs::unlinkat(&*self.handle, name, AtFlags::empty())?)
    }

    fn sync(&self) -> io::Result<()> {
        self.handle.check_process()?;
        sync::directory(self.handle.directory())
    }

    fn sync_parents(&self) -> io::Result<()> {
        sync::parents(&self.handle)
    }

    fn free_bytes(&self) -> u64 {
        match fs::fstatvfs(&*self.handle) {
            // A file system without a fixed size, or a fixed number of inodes, gives 0 for its total.
            Ok(space) if space.f_files > 0 && space.f_favail < FEWEST_USEFUL_INODES => 0,
            Ok(space) if space.f_blocks > 0 => space.f_bavail.saturating_mul(space.f_frsize),
            _ => u64::MAX,
        }
    }

    fn limits(&self) -> Limits {
        self.limits
    }

    fn imitate(&self, name: &str) {
        self.handle.imitate(name);
    }

    fn is_inherited(&self) -> bool {
        self.handle.is_inherited()
    }

    fn subdirectory(&self, name: &str) -> io::Result<Arc<dyn Disk>> {
        match fs::mkdirat(&*self.handle, name, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(Arc::new(Self::new(self.handle.open_directory(name, OFlags::NOFOLLOW)?)))
    }

    fn remove_subdirectory(&self, name: &str) -> io::Result<()> {
        let inner = Self::new(self.handle.open_directory(name, OFlags::NOFOLLOW)?);
        inner.list()?.iter().try_for_each(|file| inner.remove(file))?;
        Ok(fs::unlinkat(&*self.handle, name, AtFlags::REMOVEDIR)?)
    }
}
