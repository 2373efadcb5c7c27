//! What a real or a simulated disk must offer.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

/// How a file is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// For reading. While any process has it open this way, the file does not count as
    /// [unshared](DiskFile::is_unshared).
    Read,
    /// For reading and writing. The file must exist.
    Write,
    /// For reading and writing. The file is new, and replaces any that had its name.
    Create,
}

/// Holds a directory's lock until it is dropped.
pub(crate) type Lock = Box<dyn Send + Sync>;

/// What the host allows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// Space is taken and given back in blocks of this size.
    pub block_bytes: u64,
    pub file_bytes: u64,
    pub descriptors: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { block_bytes: 4096, file_bytes: u64::MAX, descriptors: u64::MAX }
    }
}

/// A directory of files. It stays the same directory if it is moved, or the process changes its own.
pub(crate) trait Disk: Send + Sync {
    /// Takes the directory's lock. `None` if another holds it.
    fn lock(self: Arc<Self>) -> io::Result<Option<Lock>>;
    /// Keeps writers out, and changes no file where that can be done. `None` if one holds the lock.
    fn lock_for_reading(self: Arc<Self>) -> io::Result<Option<Lock>> {
        self.lock()
    }
    /// The names of the files. Directories, pipes and the like are none of ours, and are left out.
    fn list(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn DiskFile>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Gives the file `from` the second name `to`, which must be free. Not every file system can.
    fn link(&self, _from: &str, _to: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the names in the directory durable.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    /// Makes the directory's own name durable.
    #[track_caller]
    fn sync_parents(&self) -> io::Result<()>;

    /// How much more the files may take. `u64::MAX` if the file system does not say.
    fn free_bytes(&self) -> u64;

    fn limits(&self) -> Limits {
        Limits::default()
    }

    /// Gives the files that are created from here on the owner and the mode of the file `name`.
    fn imitate(&self, _name: &str) {}

    /// Whether this process is a fork of the one that opened the directory. It may change nothing.
    fn is_inherited(&self) -> bool {
        false
    }

    /// Opens the directory `name` inside this one, creating it if need be.
    fn subdirectory(&self, _name: &str) -> io::Result<Arc<dyn Disk>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Removes the directory `name` inside this one, with its files.
    fn remove_subdirectory(&self, _name: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// A number for a new log's id. It comes from here so that a seed decides a simulation's bytes.
    fn random(&self) -> u64 {
        RandomState::new().hash_one(0)
    }

    /// The time since 1970. It comes from here for the same reason.
    fn now(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    /// The time since some moment in the past, on a clock that nobody can set.
    fn monotonic_time(&self) -> Duration {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        ORIGIN.elapsed()
    }
}

/// An open file. It stays usable after it is renamed or removed.
pub(crate) trait DiskFile: Send + Sync {
    /// Reads some bytes; none only at the end of the file.
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize>;
    /// Writes all of `bytes`. After an error, any part of them may have been written.
    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    fn resize(&self, size_bytes: u64) -> io::Result<()>;
    /// Grows the file to `size_bytes` with blocks that read as zeros, without writing them.
    fn allocate(&self, size_bytes: u64) -> io::Result<()>;
    /// Gives the blocks of `range` back to the file system. They read as zeros afterwards.
    fn punch_hole(&self, range: Range<u64>) -> io::Result<()>;
    /// Makes the file's bytes and length durable.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    /// The size of the file, if `name` in its directory still leads to it.
    fn size_if_named(&self, name: &str) -> io::Result<Option<u64>>;

    /// Whether `name` is the file's only name, and nobody has it open for [reading](Access::Read).
    fn is_unshared(&self, _name: &str) -> io::Result<bool> {
        Ok(false)
    }

    /// The file's size, less its holes.
    fn used_bytes(&self) -> io::Result<u64> {
        self.size()
    }
}
