//! The disk reserve: appends are refused while there is still enough free space for a compaction,
//! so that a log that fills its disk can always be compacted.
//!
//! Asking the file system for its free space at each append would be slow. So each check grants an
//! *allowance*: a number of bytes that may be appended before the next check.
//!
//! Free space as the file system reports it ignores a user's or a group's quota, so the reserve
//! does not protect a log from one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::commit::{Committer, disk_cost_bytes};
use crate::disk::Dir;
use crate::error::{Error, ErrorKind, Quoted, Result};
use crate::log::format::record::{Kind, record_bytes};

/// Blocks that are always kept free: for a new segment, the end of a snapshot, and the directory's
/// own growth.
const KEPT_BLOCKS: u64 = 16;

/// Caps the allowance, since other programs may fill the disk between two checks.
const LARGEST_ALLOWANCE_BYTES: u64 = 4 << 20;

/// The allowance is one part in this many of the space above the reserve, since an entry takes
/// space in the log and may enlarge the next snapshot too.
const SHARE_OF_LEFTOVER: u64 = 4;

/// The size of the entries that a caller wants to append.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demand {
    pub count: u64,
    pub record_bytes: u64,
    /// Whether the entries may use the [headroom](ReserveSize::headroom_bytes).
    pub has_priority: bool,
}

/// The free space that appends must leave.
#[derive(Clone, Copy, Default)]
pub(crate) struct ReserveSize {
    /// For a snapshot of the state.
    pub snapshot_bytes: u64,
    /// For entries with priority (deletions), so that they still pass when others are refused.
    pub headroom_bytes: u64,
}

impl Demand {
    pub fn of<'a>(entries: impl Iterator<Item = (Kind, &'a [u8])>) -> Self {
        entries.fold(Self::default(), |sum, (_, payload)| Self {
            count: sum.count + 1,
            record_bytes: sum.record_bytes + record_bytes(payload.len()),
            ..sum
        })
    }
}

pub(in crate::log) struct DiskReserve {
    dir: Dir,
    committer: Arc<Committer>,
    is_refusing: AtomicBool,
}

impl DiskReserve {
    pub fn new(dir: Dir, committer: Arc<Committer>) -> Self {
        Self { dir, committer, is_refusing: AtomicBool::new(false) }
    }

    /// Whether `size_bytes` can be written, and leave the blocks that are always kept.
    pub fn fits(&self, size_bytes: u64) -> bool {
        self.left_over(size_bytes).is_some()
    }

    /// Charges `demand` to the allowance ahead of its append. False if the allowance is too small,
    /// and [`Self::admit`] must check the disk first.
    #[cfg(feature = "replica")]
    pub fn spend(&self, demand: Demand) -> bool {
        self.committer.spend_allowance(disk_cost_bytes(demand.count, demand.record_bytes))
    }

    /// As [`Self::admit`], for a bare log, which needs no space for a snapshot.
    pub fn admit_or_refuse(&self, demand: Demand) -> Result<()> {
        if self.admit(demand, ReserveSize::default())? {
            Ok(())
        } else {
            Err(self.refusal(true, 0, ""))
        }
    }

    /// Waits until the queue takes entries, checks the free space, and grants an allowance that
    /// covers `demand`. False if appending it would not leave the `reserve` free.
    pub fn admit(&self, demand: Demand, reserve: ReserveSize) -> Result<bool> {
        let committer = &self.committer;
        committer.unblock_queue().map_err(Error::into_refusal)?;
        let cost_bytes = disk_cost_bytes(demand.count, demand.record_bytes);
        let needed_bytes = || committer.status().owed_bytes + cost_bytes + reserve.snapshot_bytes;
        let left_over = || self.left_over(needed_bytes() + reserve.headroom_bytes);
        let mut left_bytes = left_over();
        if left_bytes.is_none() {
            self.release_space()?;
            left_bytes = left_over();
        }
        let Some(left_bytes) = left_bytes else {
            let takes_headroom = demand.has_priority && self.fits(needed_bytes());
            if takes_headroom {
                // Only the cost of these entries, since entries without priority could spend any
                // surplus.
                committer.set_allowance(cost_bytes);
            }
            return Ok(takes_headroom);
        };
        committer.set_allowance(
            cost_bytes + (left_bytes / SHARE_OF_LEFTOVER).min(LARGEST_ALLOWANCE_BYTES),
        );
        self.is_refusing.store(false, Ordering::Relaxed);
        Ok(true)
    }

    /// Whether entries were refused, and none has been let in since.
    #[cfg(feature = "replica")]
    pub fn is_refusing(&self) -> bool {
        self.is_refusing.load(Ordering::Relaxed)
    }

    /// Gives back all space that was only preallocated.
    pub fn release_space(&self) -> Result<()> {
        self.committer.with_writer(|writer| {
            writer.release_space();
            Ok(())
        })
    }

    /// The error for entries that were not admitted. The first of a series is logged, but only if
    /// it `is_final`: a refusal that rests on an estimate of the state's size may be overturned.
    pub fn refusal(&self, is_final: bool, reserve_bytes: u64, note: &str) -> Error {
        let advice = match reserve_bytes {
            0 => "compact it, or free other space".to_owned(),
            _ => format!(
                "compact it, or free other space: the disk must hold its state, of \
                 {reserve_bytes} bytes, more than twice"
            ),
        };
        let cause = format!(
            "No space left on device, but for {} bytes that are kept so that {} can be compacted; \
             {advice}{note}",
            self.dir.free_bytes(),
            Quoted(self.dir.path()),
        );
        if is_final && !self.is_refusing.swap(true, Ordering::Relaxed) {
            tracing::error!("{cause}");
        }
        Error::refused(ErrorKind::DiskFull, cause)
    }

    fn left_over(&self, needed_bytes: u64) -> Option<u64> {
        self.dir
            .free_bytes()
            .checked_sub(needed_bytes + KEPT_BLOCKS * self.dir.limits().block_bytes)
    }
}
