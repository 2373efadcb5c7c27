//! A file that is opened anew for each call, and so is closed in between.
//!
//! The space of a removed file comes back only when the last descriptor is closed. A slow reader that
//! uses this never delays that. In return its next read fails once the file is removed, and reads
//! another file once this one is replaced.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::traits::{Access, Disk, DiskFile};

pub(super) struct Reopened {
    pub disk: Arc<dyn Disk>,
    pub name: String,
}

impl Reopened {
    fn open(&self) -> io::Result<Box<dyn DiskFile>> {
        self.disk.open(&self.name, Access::Read)
    }
}

fn read_only() -> io::Result<()> {
    Err(io::Error::other("the file is open only for reading"))
}

impl DiskFile for Reopened {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        self.open()?.read_at(buffer, position)
    }

    fn size(&self) -> io::Result<u64> {
        self.open()?.size()
    }

    fn size_if_named(&self, name: &str) -> io::Result<Option<u64>> {
        self.open()?.size_if_named(name)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        read_only()
    }

    fn resize(&self, _: u64) -> io::Result<()> {
        read_only()
    }

    fn allocate(&self, _: u64) -> io::Result<()> {
        read_only()
    }

    fn punch_hole(&self, _: Range<u64>) -> io::Result<()> {
        read_only()
    }

    fn sync(&self) -> io::Result<()> {
        read_only()
    }
}
