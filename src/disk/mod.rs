//! File access: the one place where the engine meets the operating system.
//!
//! [`Disk`] is a single flat directory. The engine assumes no more of it than this:
//!
//! - A file's bytes and length are durable once its sync returns; a name, once the directory's does.
//! - A rename is atomic.
//! - Losing power during a write harms only the bytes that the write changes.
//!
//! The layers above use it through [`Dir`] and [`File`], which put the path into each error.

mod dir;
mod os;

use std::hash::{BuildHasher, RandomState};
use std::io;

pub(crate) use dir::{Dir, File};

/// How a file is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    /// For reading and writing. The file must exist.
    Write,
    /// For reading and writing. The file is created, or emptied.
    Create,
}

/// Holds a directory's lock until it is dropped.
pub(crate) type Lock = Box<dyn Send + Sync>;

/// A directory of files.
pub(crate) trait Disk: Send + Sync {
    /// Creates the directory if need be, and takes its lock. `None` if another holds it.
    fn lock(&self) -> io::Result<Option<Lock>>;
    fn list(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn DiskFile>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the names in the directory durable.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    /// Makes the directory's own name durable.
    #[track_caller]
    fn sync_parents(&self) -> io::Result<()>;
    /// A number for a new log's id. It comes from here so that a seed decides a simulation's bytes.
    fn random(&self) -> u64 {
        RandomState::new().hash_one(0)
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
    /// Makes the file's bytes and length durable.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
}
