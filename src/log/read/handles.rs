//! A bounded set of files that are kept open for reading.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::format::names::Family;
use crate::log::format::segment::SegmentHeader;
use crate::units::Offset;

/// A segment and its index each take one. macOS allows a process 256 by default.
const MAX_HANDLES: usize = 64;

pub(crate) struct Handles {
    dir: Dir,
    /// The most recently used is last.
    open: Mutex<Vec<Handle>>,
}

struct Handle {
    first: Offset,
    generation: u64,
    family: Family,
    file: Arc<File>,
}

impl Handles {
    pub fn new(dir: Dir) -> Self {
        Self { dir, open: Mutex::default() }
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
        let file = Arc::new(self.dir.open(&family.name(first), Access::Read)?);
        if open.len() == MAX_HANDLES {
            open.remove(0);
        }
        open.push(Handle { first, generation, family, file: file.clone() });
        Ok(file)
    }

    /// Closes the chosen files. A deleted file's space comes back only once it is closed.
    pub fn close(&self, chosen: impl Fn(Family, Offset) -> bool) {
        self.open.lock().retain(|handle| !chosen(handle.family, handle.first));
    }
}
