//! What the layers above may ask a log about itself, and keep in its metadata.

use std::ops::Range;
use std::sync::Arc;

use super::format::metadata::Metadata;
use super::format::segment::Segment;
use super::format::timeline::Timeline;
use super::handle::Log;
use super::read::cursor::Entries;
use super::read::view::View;
use crate::disk::Dir;
use crate::error::Result;
use crate::units::{Boundary, Offset};

impl Log {
    /// The entries below this offset may be acknowledged and read.
    pub(crate) fn committed(&self) -> Offset {
        self.view.committed()
    }

    pub(crate) fn durable(&self) -> Offset {
        self.committer.status().progress.durable
    }

    pub(crate) fn start_boundary(&self) -> Boundary {
        self.view.start()
    }

    /// The end of the log, counting entries that are only queued.
    pub(crate) fn end(&self) -> Boundary {
        self.committer.status().end
    }

    /// The boundary below `offset`. The entry below it must be written.
    pub(crate) fn boundary(&self, offset: Offset) -> Result<Boundary> {
        match self.end() {
            end if end.offset == offset => Ok(end),
            _ => Ok(self.view.boundary(offset)?.0),
        }
    }

    /// The entries of `range`, which must be committed.
    pub(crate) fn entries_in(&self, range: Range<Offset>) -> Entries {
        Entries::new(self.view.clone(), range.start, range.end)
    }

    pub(crate) fn id(&self) -> u64 {
        self.view.catalog.read().newest().header.log_id
    }

    pub(crate) fn view(&self) -> &Arc<View> {
        &self.view
    }

    #[cfg(feature = "replica")]
    pub(crate) fn is_replicated(&self) -> bool {
        self.committer.options().owner.is_replicated()
    }

    pub(crate) fn dir(&self) -> &Dir {
        &self.view.dir
    }

    pub(crate) fn segments(&self) -> Vec<Segment> {
        self.view.catalog.read().segments.iter().copied().collect()
    }

    /// The segment that holds `offset`, or would get it.
    pub(crate) fn segment_for(&self, offset: Offset) -> Segment {
        *self.view.catalog.read().segment_for(offset)
    }

    /// The first offset of the segment that an entry of `payload_bytes` would go into next.
    pub(crate) fn segment_for_next(&self, payload_bytes: usize) -> Offset {
        self.committer.segment_for_next(payload_bytes)
    }

    /// When the entries were appended, as far as the metadata has heard of them, on the system's clock.
    #[cfg(feature = "node")]
    pub(crate) fn timeline(&self) -> Timeline {
        self.monotonic_timeline().later_by(self.dir().clock().system_lead())
    }

    /// The same on the directory's clock, which does not jump while the log is open.
    pub(crate) fn monotonic_timeline(&self) -> Timeline {
        self.committer.timeline()
    }

    /// Whether a write has failed, and no retry has succeeded yet.
    pub(crate) fn is_stalled(&self) -> bool {
        self.committer.status().is_stalled
    }

    /// Whether a sync has failed, after which the log takes no more writes.
    pub(crate) fn is_broken(&self) -> bool {
        self.committer.status().is_broken
    }

    pub(crate) fn metadata(&self) -> Result<Metadata> {
        self.committer.with_writer(|writer| Ok(writer.metadata().clone()))
    }

    /// Durably changes what a member keeps in the metadata: its vote, its member record and its
    /// rejoining mark.
    pub(crate) fn update_metadata(&self, change: impl FnOnce(&mut Metadata)) -> Result<()> {
        self.committer.with_writer(|writer| writer.update(change))
    }
}
