//! The reading side of a log: which segments there are, and how to find an entry in them.
//!
//! An open log's writer keeps its view up to date. Recovery and the offline tools use one on its own.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::extents::Extents;
use super::handles::Handles;
use super::index::{Index, Slot};
use super::scanner::Scanner;
use super::watch::Watchers;
use crate::disk::{Dir, File};
use crate::error::{Error, Result};
use crate::log::format::names::{INDEX, SEGMENT};
use crate::log::format::segment::{Segment, SegmentHeader};
use crate::log::format::signature::Signature;
use crate::units::{Boundary, Offset, Position};

pub(crate) struct Catalog {
    /// Where the log starts: in the first segment, though perhaps not at its first entry.
    pub start: Boundary,
    /// Oldest first, and never empty. All but the last are sealed.
    pub segments: VecDeque<Segment>,
    /// The index of the last segment.
    pub slots: Vec<Slot>,
}

impl Catalog {
    pub fn newest(&self) -> &Segment {
        self.segments.back().expect("a log has a segment")
    }

    pub fn newest_mut(&mut self) -> &mut Segment {
        self.segments.back_mut().expect("a log has a segment")
    }

    /// The segment that holds `offset`, or would get it.
    pub fn segment_for(&self, offset: Offset) -> &Segment {
        let after = self.segments.partition_point(|segment| segment.first() <= offset);
        &self.segments[after.saturating_sub(1)]
    }

    pub(super) fn expect_entry(&self, offset: Offset) -> Result<()> {
        let (first_offset, next_offset) = (self.start.offset, self.newest().end);
        if offset < first_offset {
            return Err(Error::Compacted { offset, first_offset });
        }
        if offset >= next_offset {
            return Err(Error::NotFound { offset, next_offset });
        }
        Ok(())
    }

    /// Moves the start, and forgets the segments that lie wholly below it.
    pub fn start_at(&mut self, start: Boundary) {
        self.start = start;
        while self.segments.get(1).is_some_and(|second| second.first() <= start.offset) {
            self.segments.pop_front();
        }
    }
}

pub(crate) struct View {
    pub(in crate::log) dir: Dir,
    pub(in crate::log) catalog: RwLock<Catalog>,
    pub(in crate::log) handles: Handles,
    /// The one sealed index that is in memory: just sealed, or rebuilt, and not yet in its file.
    unsaved: Mutex<Option<Arc<Index>>>,
    pub(super) extents: Extents,
    may_write: bool,
    /// The entries below this offset count as acknowledged, and may be read.
    committed: AtomicU64,
    /// Nothing more will be committed.
    is_closed: AtomicBool,
    /// The directory may have another writer by now, of whose deletions this view hears nothing.
    is_stale: AtomicBool,
    pub(super) watchers: Watchers,
}

/// An entry's place.
pub(crate) struct Located {
    pub segment: Segment,
    pub slot: Slot,
    pub file: Arc<File>,
}

impl View {
    /// A view that changes nothing, of a log that is committed to its end.
    pub fn new(dir: Dir, catalog: Catalog) -> Self {
        Self {
            handles: Handles::new(dir.clone()),
            committed: AtomicU64::new(catalog.newest().end.0),
            catalog: RwLock::new(catalog),
            unsaved: Mutex::default(),
            extents: Extents::default(),
            may_write: false,
            is_closed: AtomicBool::new(false),
            is_stale: AtomicBool::new(false),
            watchers: Watchers::default(),
            dir,
        }
    }

    /// The view of an open log, which also saves the indexes that it rebuilds.
    pub fn for_writer(self) -> Self {
        self.handles.yield_to_others();
        Self { may_write: true, ..self }
    }

    pub fn committed(&self) -> Offset {
        Offset(self.committed.load(Ordering::Acquire))
    }

    pub fn set_committed(&self, committed: Offset) {
        if self.committed.swap(committed.0, Ordering::AcqRel) != committed.0 {
            self.wake_followers();
        }
    }

    pub fn wake_followers(&self) {
        self.watchers.wake_all();
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Acquire)
    }

    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
        self.wake_followers();
    }

    /// As [`Self::close`], for a writer that is giving up the directory.
    pub fn abandon(&self) {
        self.is_stale.store(true, Ordering::Release);
        self.close();
    }

    /// Takes a new `catalog` of a log that another process writes, and may have truncated at `cut`.
    pub fn replace(&self, catalog: Catalog, cut: Option<Offset>) {
        let (mut held, end) = (self.catalog.write(), catalog.newest().end);
        let before = Offset(self.committed.swap(end.0, Ordering::AcqRel));
        // A repair, or a backup that is put back, can shorten a log too.
        let shortened = (end < before).then_some(end);
        cut.into_iter().chain(shortened).for_each(|cut| self.watchers.tell_of_cut(cut));
        *held = catalog;
        self.handles.close_all();
        *self.unsaved.lock() = None;
        self.extents.forget(|_| true);
        drop(held);
        self.wake_followers();
    }

    /// Ends the log at the empty segment `header`, and starts it at `start`.
    pub fn cut(&self, start: Boundary, header: SegmentHeader) {
        let mut catalog = self.catalog.write();
        // In this order, a new cursor either finds the lower end or is told of the cut.
        self.committed.store(header.first().0, Ordering::Release);
        self.watchers.tell_of_cut(header.first());
        let (was_newest, slots) = (catalog.newest().header, std::mem::take(&mut catalog.slots));
        catalog.segments.retain(|segment| segment.first() < header.first());
        if let Some(last) = catalog.segments.back_mut()
            && last.first() == header.previous_first
        {
            (last.end, last.size) = (header.first(), header.previous_size);
            if last.header == was_newest {
                self.hold_index(Index { segment: *last, slots });
            }
        }
        catalog.segments.push_back(Segment::empty(header));
        catalog.start_at(start);
        drop(catalog);
        self.wake_followers();
    }

    /// Turns `error` into [`Error::Compacted`] if a compaction has punched its hole under the
    /// reader, who then finds zeros. That is no damage, and neither is what a later writer does to
    /// the files of a log that was closed.
    pub fn unless_compacted(&self, offset: Offset, error: Error) -> Error {
        let first_offset = self.start().offset;
        match error {
            _ if offset < first_offset => Error::Compacted { offset, first_offset },
            Error::Damaged(_) if self.is_stale.load(Ordering::Acquire) => Error::Closed,
            error => error,
        }
    }

    pub fn start(&self) -> Boundary {
        self.catalog.read().start
    }

    pub fn newest(&self) -> Segment {
        *self.catalog.read().newest()
    }

    pub fn locate(&self, offset: Offset) -> Result<Located> {
        // Files are deleted only after they leave the catalog, so open under its lock.
        let catalog = self.catalog.read();
        catalog.expect_entry(offset)?;
        self.locate_in(catalog, offset)
    }

    /// The place of the entry just below the start, if the oldest segment still has it.
    pub fn locate_last_compacted(&self) -> Result<Option<Located>> {
        let catalog = self.catalog.read();
        let last = catalog.start.offset.previous().filter(|&it| it >= catalog.segments[0].first());
        last.map(|offset| self.locate_in(catalog, offset)).transpose()
    }

    pub(super) fn locate_in(
        &self,
        catalog: RwLockReadGuard<'_, Catalog>,
        offset: Offset,
    ) -> Result<Located> {
        let segment = *catalog.segment_for(offset);
        let file = self.open_segment(&segment, offset)?;
        let slot = if segment.first() == catalog.newest().first() {
            catalog.slots[(offset - segment.first()) as usize]
        } else {
            drop(catalog);
            self.sealed_slot(segment, &file, offset)?
        };
        Ok(Located { segment, slot, file })
    }

    /// Opens `segment` to read `offset`. The caller holds the catalog, so the file must be there.
    pub fn open_segment(&self, segment: &Segment, offset: Offset) -> Result<Arc<File>> {
        match self.handles.open(SEGMENT, &segment.header) {
            Err(error) if error.is_missing_file() => {
                let name = segment.header.name();
                Err(self.dir.damaged(&name, Position(0), Some(offset), "the file is missing"))
            }
            result => result,
        }
    }

    fn sealed_slot(&self, segment: Segment, file: &Arc<File>, offset: Offset) -> Result<Slot> {
        if let Some(index) = &*self.unsaved.lock()
            && index.segment == segment
        {
            return Ok(index.slot(offset));
        }
        let saved = self.handles.open(INDEX, &segment.header).ok();
        if let Some(slot) = saved.and_then(|index| Slot::read(&index, &segment, offset).ok()?) {
            return Ok(slot);
        }
        let mut scanner = Scanner::new(file.clone(), segment.header.seed(), segment.size);
        let index = self.hold_index(Index::rebuild(segment, &mut scanner)?);
        // An index with holes is not saved: it would go on hiding entries after the damaged segment
        // was restored from a backup.
        if self.may_write && !index.has_holes(self.start().offset) {
            self.save_index(&index);
        }
        Ok(index.slot(offset))
    }

    /// The names of the chosen segments and their indexes, as far as those are provably this log's.
    pub fn own_files(&self, chosen: impl Fn(Offset) -> bool) -> Result<Vec<String>> {
        let (names, log_id) = (self.dir.list()?, self.newest().header.log_id);
        let mut own = Vec::new();
        for family in [SEGMENT, INDEX] {
            for first in family.among(&names).into_iter().filter(|&first| chosen(first)) {
                let signature = Signature::of(&self.dir, &family.name(first))?;
                // An index is never synced, so a crash may have left it blank.
                let is_lost_index =
                    signature == Signature::Blank && own.contains(&SEGMENT.name(first));
                if signature.is_of_log(log_id) || is_lost_index {
                    own.push(family.name(first));
                }
            }
        }
        Ok(own)
    }

    /// Removes the chosen segments among the [log's own](Self::own_files) `names`, which have left the
    /// catalog, and their indexes. One that cannot be removed does not keep the others, and gives the error.
    pub fn remove_files(&self, names: &[String], chosen: impl Fn(Offset) -> bool) -> Result<()> {
        self.handles.close(|_, first| chosen(first));
        self.extents.forget(&chosen);
        for first in INDEX.among(names).into_iter().filter(|&first| chosen(first)) {
            self.dir.remove_or_warn(&INDEX.name(first));
        }
        let mut result = Ok(());
        for first in SEGMENT.among(names).into_iter().filter(|&first| chosen(first)) {
            result = result.and(self.dir.remove(&SEGMENT.name(first)));
        }
        result
    }

    /// Serves reads from `index` until it is saved.
    pub fn hold_index(&self, index: Index) -> Arc<Index> {
        self.unsaved.lock().insert(Arc::new(index)).clone()
    }

    pub fn save_index(&self, index: &Arc<Index>) {
        match index.save(&self.dir) {
            Ok(()) => {
                self.handles
                    .close(|family, first| family == INDEX && first == index.segment.first());
                self.unsaved.lock().take_if(|held| Arc::ptr_eq(held, index));
            }
            Err(error) => tracing::warn!("{error}; the index will be rebuilt when it is needed"),
        }
    }
}
