//! Preallocation: keeping zeros ahead of the writer.
//!
//! A sync is much cheaper when it overwrites blocks than when it grows the file, which also writes
//! the file system's metadata. `fallocate` helps little, as the first write to its blocks changes
//! the metadata too. So the space is really written. That doubles the bytes, which pays only while
//! syncs are small; for large ones it is just allocated.

use super::janitor::Janitor;
use crate::disk::File;
use crate::log::format::segment::FIRST_BATCH;
use crate::units::Position;

pub(in crate::log) static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// Steps grow with the segment up to this size, so that a small log stays small.
const LARGEST_STEP_BYTES: u64 = 512 << 10;
const LARGEST_ALLOCATION_BYTES: u64 = 16 << 20;

/// Above this many bytes a sync, writing zeros costs more than it saves.
const LARGEST_PREPARED_SYNC_BYTES: u64 = 128 << 10;

/// Segments from this size on are prepared whole, in the background.
const SMALLEST_SPARE_BYTES: u64 = 4 << 20;
const LARGEST_SPARE_BYTES: u64 = 256 << 20;

pub(in crate::log) struct Space {
    /// The file reaches this far.
    prepared: Position,
    /// Where the batches ended at the last sync.
    synced: Position,
    /// A moving average.
    bytes_per_sync: u64,
    spare_ordered: bool,
}

impl Space {
    pub fn new(end: Position) -> Self {
        Self { prepared: end, synced: end, bytes_per_sync: 0, spare_ordered: false }
    }

    /// Turns to a new segment, whose file reaches `prepared`.
    pub fn restart(&mut self, prepared: Position) {
        *self = Self { prepared, synced: FIRST_BATCH, spare_ordered: false, ..*self };
    }

    pub fn synced(&mut self, end: Position) {
        self.bytes_per_sync = (self.bytes_per_sync * 3 + (end - self.synced)) / 4;
        self.synced = end;
    }

    /// The batches now reach `end`, in a segment that is sealed at `limit_bytes`.
    pub fn prepare(&mut self, file: &File, end: Position, limit_bytes: u64, janitor: &Janitor) {
        if self.bytes_per_sync.max(end - self.synced) > LARGEST_PREPARED_SYNC_BYTES {
            let target = Position((end.0 + end.0.min(LARGEST_ALLOCATION_BYTES)).min(limit_bytes));
            if self.prepared < end && end < target && file.allocate(target).is_ok() {
                self.prepared = target;
            }
            return;
        }
        if !self.spare_ordered && limit_bytes >= SMALLEST_SPARE_BYTES && end.0 > limit_bytes / 4 {
            self.spare_ordered = true;
            janitor.order_spare(Position(limit_bytes.min(LARGEST_SPARE_BYTES)));
        }
        if end > self.prepared {
            // The file has just grown, so the coming sync writes its metadata in any case.
            let step_bytes = end.0.clamp(ZEROS.len() as u64, LARGEST_STEP_BYTES);
            let target = Position((end.0 + step_bytes).min(limit_bytes));
            self.prepared = end;
            while self.prepared < target {
                let zeros = &ZEROS[..ZEROS.len().min((target - self.prepared) as usize)];
                if file.write(zeros, self.prepared).is_err() {
                    // The batch itself is written. If the disk is full, a later one will say so.
                    break;
                }
                self.prepared += zeros.len() as u64;
            }
        }
    }
}
