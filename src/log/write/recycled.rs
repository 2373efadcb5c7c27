//! The files of deleted segments, kept to become new segments.
//!
//! A sync is cheapest over blocks that have been written before, and these need no zeros written to
//! them first. But they are full of *stale* bytes: sound batches of their last use. Four rules make
//! that safe, and `docs/durability.md` argues why.
//!
//! 1. Every checksum in a reused segment depends on its seed, even a record's own. So no stale byte
//!    passes for an entry or a witness, and a block that has kept its old content is damage.
//! 2. Every write to it ends with a marker, which stands where other segments have zeros.
//! 3. Its header and first marker are durable before it gets a segment's name.
//! 4. A file that a reader has open, or that has a second name, is deleted as ever and not reused.
//!
//! This is there only for speed, so nothing that goes wrong with it can fail an append.

use parking_lot::Mutex;

use crate::disk::{Access, Dir};
use crate::error::Result;
use crate::log::format::batch::BatchHeader;
use crate::log::format::names::RECYCLED;
use crate::log::format::segment::{FIRST_BATCH, SegmentHeader};
use crate::log::format::signature::vacate;
use crate::units::Position;

/// A smaller file saves less than the sync that its reuse costs.
const FEWEST_BLOCKS: u64 = 64;

/// The kept files take at most one part in this many of what is free on the disk.
const SHARE_OF_FREE_SPACE: u64 = 8;

pub(crate) struct Recycled {
    dir: Dir,
    /// Locked for as long as a file is worked on, so that no other gets its name meanwhile.
    kept: Mutex<Vec<Kept>>,
}

struct Kept {
    name: &'static str,
    size_bytes: u64,
}

impl Recycled {
    pub fn new(dir: Dir) -> Self {
        Self { dir, kept: Mutex::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.kept.lock().is_empty()
    }

    /// Keeps the file of a segment that has left the log, if it is worth keeping and the disk can
    /// spare the space. Otherwise it stays under the name `segment`, for the caller to delete.
    ///
    /// No sync: under either name, recovery removes it unread.
    pub fn offer(&self, segment: &str) {
        let mut kept = self.kept.lock();
        let is_free = |name: &&str| kept.iter().all(|file| file.name != *name);
        let Some(name) = RECYCLED.into_iter().find(is_free) else { return };
        let Ok(Some(size_bytes)) = self.size_if_worth_keeping(segment) else { return };
        let kept_bytes: u64 = kept.iter().map(|file| file.size_bytes).sum();
        if kept_bytes + size_bytes > self.dir.free_bytes() / SHARE_OF_FREE_SPACE
            || vacate(&self.dir, name, None).is_err()
        {
            return;
        }
        match self.dir.rename(segment, name) {
            Ok(()) => kept.push(Kept { name, size_bytes }),
            // A rename that fails may have happened all the same.
            Err(_) => self.dir.remove_or_warn(name),
        }
    }

    /// Makes a kept file the empty segment `header`, under its real name, and says where the file ends.
    pub fn reuse(&self, header: &SegmentHeader) -> Option<Position> {
        let mut kept = self.kept.lock();
        while let Some(Kept { name, size_bytes }) = kept.pop() {
            match self.turn_into_segment(name, header) {
                Ok(true) => return Some(Position(size_bytes)),
                Ok(false) | Err(_) => self.dir.remove_or_warn(name),
            }
        }
        None
    }

    /// Removes the files, to give their space back.
    pub fn discard(&self) {
        self.kept.lock().drain(..).for_each(|file| self.dir.remove_or_warn(file.name));
    }

    fn size_if_worth_keeping(&self, name: &str) -> Result<Option<u64>> {
        let file = self.dir.open(name, Access::Read)?;
        let size_bytes = file.end()?.0;
        let is_large = size_bytes >= FEWEST_BLOCKS * self.dir.limits().block_bytes;
        // A write into a hole, which a compaction may have punched, is as slow as one past the end.
        let is_mostly_written = file.used_bytes()? >= size_bytes - size_bytes / 8;
        Ok((is_large && is_mostly_written).then_some(size_bytes))
    }

    /// Rewrites and renames the kept file `name` as the segment `header`. False, with the file
    /// untouched, if a reader has it open or it has another hard link.
    fn turn_into_segment(&self, name: &str, header: &SegmentHeader) -> Result<bool> {
        assert!(header.is_reused, "readers must know to expect stale bytes");
        let file = self.dir.open(name, Access::Write)?;
        if !file.is_unshared(name)? {
            return Ok(false);
        }
        let marker = BatchHeader::marker(header.first(), header.first());
        header.write(&file)?;
        file.write(&marker.encode(header.seed(), FIRST_BATCH), FIRST_BATCH)?;
        // The header and the marker must be durable before the rename. Otherwise a crash could
        // leave stale batches under a segment's name, where they would look like entries.
        file.sync()?;
        self.dir.rename(name, &header.name())?;
        Ok(true)
    }
}
