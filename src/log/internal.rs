//! What the store and the node need of a log beyond its public face: kinds, terms and finer control.

use std::ops::Range;
use std::sync::Arc;
use std::thread::JoinHandle;

use super::Log;
use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::log::format::metadata::Metadata;
use crate::log::format::record::Kind;
use crate::log::format::segment::Segment;
use crate::log::read::cursor::Entries;
use crate::log::read::view::View;
use crate::log::write::commit::{Goal, Health};
use crate::log::write::stats::Stats;
use crate::units::{Boundary, Offset, Term};

impl Log {
    /// Gives offsets to `entries`. The caller sees to it that they are committed.
    pub(crate) fn enqueue<'a>(
        &self,
        term: Term,
        entries: impl Iterator<Item = (Kind, &'a [u8])> + Clone,
    ) -> Result<Range<Offset>> {
        self.shared.enqueue(&mut self.shared.state.lock(), term, entries)
    }

    /// Commits the entries below `end`.
    pub(crate) fn commit_to(&self, end: Offset) -> Result<()> {
        self.shared.wait(&mut self.shared.state.lock(), end, Goal::Committed)
    }

    /// As [`Self::commit_to`], for one of several threads that append in a loop.
    pub(crate) fn commit_in_group(&self, end: Offset) -> Result<()> {
        self.shared.wait(&mut self.shared.state.lock(), end, Goal::CommittedInGroup)
    }

    /// Makes the entries below `end` durable.
    pub(crate) fn sync_to(&self, end: Offset) -> Result<()> {
        self.shared.wait(&mut self.shared.state.lock(), end, Goal::Durable)
    }

    /// The entries below this offset may be acknowledged and read.
    pub(crate) fn committed(&self) -> Offset {
        self.shared.committed()
    }

    pub(crate) fn durable(&self) -> Offset {
        self.shared.state.lock().durable
    }

    pub(crate) fn start_boundary(&self) -> Boundary {
        self.shared.view.start()
    }

    /// The end of the log, counting entries that are only queued.
    pub(crate) fn end(&self) -> Boundary {
        self.shared.state.lock().queue.end
    }

    /// The boundary below `offset`. The entry below it must be written.
    pub(crate) fn boundary(&self, offset: Offset) -> Result<Boundary> {
        match self.end() {
            end if end.offset == offset => Ok(end),
            _ => Ok(self.shared.view.boundary(offset)?.0),
        }
    }

    pub(crate) fn read_with_kind(&self, offset: Offset) -> Result<(Kind, Vec<u8>)> {
        self.wait(offset)?;
        let entry = self.shared.view.read(offset)?;
        // A truncation may have given the offset to a new entry meanwhile.
        self.wait(offset).map(|()| entry)
    }

    /// The entries of `range`, which must be committed.
    pub(crate) fn entries_in(&self, range: Range<Offset>) -> Entries {
        Entries::new(self.shared.view.clone(), range.start, range.end)
    }

    pub(crate) fn id(&self) -> u64 {
        self.shared.view.catalog.read().newest().header.log_id
    }

    pub(crate) fn view(&self) -> &Arc<View> {
        &self.shared.view
    }

    pub(crate) fn dir(&self) -> &Dir {
        &self.shared.view.dir
    }

    pub(crate) fn segments(&self) -> Vec<Segment> {
        self.shared.view.catalog.read().segments.iter().copied().collect()
    }

    /// The segment that holds `offset`, or would get it.
    pub(crate) fn segment_for(&self, offset: Offset) -> Segment {
        *self.shared.view.catalog.read().segment_for(offset)
    }

    pub(crate) fn set_max_segment_bytes(&self, max_segment_bytes: u64) {
        self.shared.state.lock().queue.max_segment_bytes = max_segment_bytes;
    }

    pub(crate) fn stats(&self) -> Stats {
        self.shared.state.lock().stats.clone()
    }

    /// Whether [`Self::enqueue`] would return without touching the disk.
    pub(crate) fn has_room(&self) -> bool {
        self.shared.state.lock().has_room()
    }

    /// Commits all that is queued, which makes room.
    pub(crate) fn write_queue(&self) -> Result<()> {
        self.shared.drain(&mut self.shared.state.lock(), Goal::Committed)
    }

    /// Whether a write has failed, and has not yet gone through.
    pub(crate) fn is_stalled(&self) -> bool {
        matches!(self.shared.state.lock().health, Health::Stalled(_))
    }

    /// Whether a sync has failed, after which the log takes no more writes.
    pub(crate) fn is_broken(&self) -> bool {
        matches!(self.shared.state.lock().health, Health::Broken(_))
    }

    pub(crate) fn metadata(&self) -> Result<Metadata> {
        let mut state = self.shared.state.lock();
        self.shared.with_writer(&mut state, |writer| Ok(writer.metadata.current().clone()))
    }

    /// Durably changes the vote or the rejoining mark.
    pub(crate) fn update_metadata(&self, change: impl FnOnce(&mut Metadata)) -> Result<()> {
        self.shared.with_writer(&mut self.shared.state.lock(), |writer| writer.update(change))
    }

    /// Does at once what the background threads would do in an idle moment.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn idle(&self) {
        self.shared.settle(&mut self.shared.state.lock());
        while self.shared.janitor.step() {}
    }

    /// Prepares a small spare at once. A real one is ordered only for segments of megabytes.
    #[cfg(test)]
    pub(crate) fn prepare_spare(&self) {
        self.shared.janitor.order_spare(crate::units::Position(1));
        while self.shared.janitor.step() {}
    }

    /// Starts a thread that works for this log.
    pub(crate) fn spawn(
        &self,
        name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> Result<JoinHandle<()>> {
        std::thread::Builder::new().name(name.to_owned()).spawn(work).map_err(|cause| Error::Io {
            action: "start a thread for",
            path: self.dir().path().to_owned(),
            cause,
        })
    }
}
