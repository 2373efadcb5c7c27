//! A bounded set of files that are kept open for reading.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::format::names::Family;
use crate::log::format::segment::SegmentHeader;
use crate::units::Offset;

/// A segment and its index each take one. macOS allows a process 256 by default.
const MAX_HANDLES: u64 = 64;

/// The cache takes at most one in this many of the descriptors that the process may have.
const SHARE_OF_DESCRIPTORS: u64 = 8;

pub(crate) struct Handles {
    dir: Dir,
    /// The most recently used is last.
    open: Arc<Mutex<Vec<Handle>>>,
    capacity: usize,
}

struct Handle {
    first: Offset,
    generation: u64,
    family: Family,
    file: Arc<File>,
}

impl Handles {
    pub fn new(dir: Dir) -> Self {
        let capacity = (dir.limits().descriptors / SHARE_OF_DESCRIPTORS).clamp(2, MAX_HANDLES);
        Self { dir, open: Arc::default(), capacity: capacity as usize }
    }

    /// Has the cached files closed whenever the directory runs out of descriptors.
    pub fn yield_to_others(&self) {
        let open = Arc::downgrade(&self.open);
        self.dir.when_out_of_descriptors(move || {
            // The caller may be `Self::open`, which holds the lock, and closes the files itself.
            if let Some(open) = open.upgrade()
                && let Some(mut open) = open.try_lock()
            {
                open.clear();
            }
        });
    }

    /// The file of `family` that belongs to `segment`.
    pub fn open(&self, family: Family, segment: &SegmentHeader) -> Result<Arc<File>> {
        let (first, generation) = (segment.first(), segment.generation);
        let wanted =
            |it: &Handle| (it.first, it.generation, it.family) == (first, generation, family);
        let mut open = self.open.lock();
        if let Some(index) = open.iter().rposition(wanted) {
            let file = open[index].file.clone();
            open[index..].rotate_left(1);
            return Ok(file);
        }
        if open.len() == self.capacity {
            open.remove(0);
        }
        let file = match self.dir.open(&family.name(first), Access::Read) {
            Err(error) if error.is_out_of_descriptors() => {
                open.clear();
                self.dir.open(&family.name(first), Access::Read)
            }
            result => result,
        };
        let file = Arc::new(file?);
        open.push(Handle { first, generation, family, file: file.clone() });
        Ok(file)
    }

    pub fn close_all(&self) {
        self.open.lock().clear();
    }

    /// Closes the chosen files. A deleted file's space comes back only once it is closed.
    pub fn close(&self, chosen: impl Fn(Family, Offset) -> bool) {
        self.open.lock().retain(|handle| !chosen(handle.family, handle.first));
    }
}
