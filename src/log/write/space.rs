//! Preallocation: keeping zeros ahead of the writer.
//!
//! A sync is much cheaper when it overwrites blocks than when it grows the file, which also writes
//! the file system's metadata. `fallocate` helps little, as the first write to its blocks changes
//! the metadata too. So the space is really written. That doubles the bytes, which pays only while
//! syncs are small; for large ones it is just allocated.

use std::ops::Range;
use std::sync::Arc;

use super::recycled::Recycled;
use super::spare::Spare;
use crate::disk::{Dir, File};
use crate::log::format::segment::FIRST_BATCH;
use crate::units::Position;

/// The file is extended by as much as it already holds, within these bounds, so that a small log
/// stays small.
const SMALLEST_STEP_BYTES: u64 = 64 << 10;
const LARGEST_STEP_BYTES: u64 = 512 << 10;
const LARGEST_ALLOCATION_BYTES: u64 = 16 << 20;

/// Above this many bytes a sync, writing zeros costs more than it saves.
const LARGEST_PREPARED_SYNC_BYTES: u64 = 128 << 10;

/// A [`Spare`] is prepared only for segments of at least this size.
const SMALLEST_SPARE_BYTES: u64 = 4 << 20;
const LARGEST_SPARE_BYTES: u64 = 256 << 20;

/// Preallocation takes at most one part in this many of what is free on the disk.
const SHARE_OF_FREE_SPACE: u64 = 8;

pub(super) struct Space {
    dir: Dir,
    spare: Arc<Spare>,
    recycled: Arc<Recycled>,
    /// The end of the file, including its preallocated space.
    prepared: Position,
    /// Where the batches ended at the last sync.
    synced: Position,
    /// A moving average of the bytes that each sync covered.
    bytes_per_sync: u64,
    /// Where the batches ended when this segment began or the log was last idle, to measure how
    /// busy the log is. `None` once a spare has been considered.
    busy_since: Option<Position>,
}

impl Space {
    pub fn new(dir: Dir, spare: Arc<Spare>, recycled: Arc<Recycled>, end: Position) -> Self {
        let busy_since = Some(end);
        Self { dir, spare, recycled, prepared: end, synced: end, bytes_per_sync: 0, busy_since }
    }

    /// Turns to a new segment, whose file reaches `prepared`.
    pub fn restart(&mut self, prepared: Position) {
        (self.prepared, self.synced, self.busy_since) = (prepared, FIRST_BATCH, Some(FIRST_BATCH));
    }

    pub fn synced(&mut self, end: Position) {
        self.bytes_per_sync = (self.bytes_per_sync * 3 + (end - self.synced)) / 4;
        self.synced = end;
    }

    /// Frees the spare, the recycled files, and all of `file` after `end`.
    pub fn release(&mut self, file: &File, end: Position) {
        self.discard_spare();
        self.recycled.discard();
        self.trim(file, end);
    }

    /// Cuts `file` off at `end`, where the batches and any marker end.
    pub fn trim(&mut self, file: &File, end: Position) {
        // No sync: what this cuts off is zeros or stale bytes.
        if self.prepared > end && file.truncate(end).is_ok() {
            self.prepared = end;
        }
    }

    pub fn discard_spare(&mut self) {
        self.spare.discard();
        self.busy_since = Some(self.synced);
    }

    /// How many zeros should follow a write of `range` to a reused file. They pad the write to the
    /// end of any block that it newly enters. For a partial block, the kernel would first have to
    /// read the old content from the disk.
    pub fn padding_bytes(&self, range: Range<Position>) -> u64 {
        let block_end = range.end.0.next_multiple_of(self.dir.limits().block_bytes);
        let enters_a_block = block_end - range.start.0 >= self.dir.limits().block_bytes;
        let end = block_end.min(self.prepared.0).min(self.dir.limits().file_bytes);
        if enters_a_block { end.saturating_sub(range.end.0) } else { 0 }
    }

    /// Preallocates more of `file` if needed, after a write that reached `end`. The segment will be
    /// sealed at `limit_bytes`.
    pub fn prepare(&mut self, file: &File, end: Position, limit_bytes: u64) {
        let syncs_are_small =
            self.bytes_per_sync.max(end - self.synced) <= LARGEST_PREPARED_SYNC_BYTES;
        if syncs_are_small {
            self.consider_a_spare(end, limit_bytes);
        }
        if end <= self.prepared {
            return;
        }
        // The file has just grown, so the coming sync writes its metadata in any case.
        let step_bytes = if syncs_are_small {
            end.0.clamp(SMALLEST_STEP_BYTES, LARGEST_STEP_BYTES)
        } else {
            end.0.min(LARGEST_ALLOCATION_BYTES)
        };
        let target = Position((end.0 + step_bytes.min(self.affordable_bytes())).min(limit_bytes));
        self.prepared = end.max(target);
        if end < target {
            // An error is ignored, since the batch itself is written. If the disk is full, a later
            // batch reports it.
            let _ =
                if syncs_are_small { file.write_zeros(end..target) } else { file.allocate(target) };
        }
    }

    /// A spare pays only if the log is busy enough to reach it, and has no old file to reuse.
    fn consider_a_spare(&mut self, end: Position, limit_bytes: u64) {
        if self.busy_since.take_if(|since| end - *since > limit_bytes / 4).is_none() {
            return;
        }
        let size_bytes = limit_bytes.min(LARGEST_SPARE_BYTES);
        if (SMALLEST_SPARE_BYTES..=self.affordable_bytes()).contains(&size_bytes)
            && self.recycled.is_empty()
        {
            self.spare.order(Position(size_bytes));
        }
    }

    fn affordable_bytes(&self) -> u64 {
        self.dir.free_bytes() / SHARE_OF_FREE_SPACE
    }
}
