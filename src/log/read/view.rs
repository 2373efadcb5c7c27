//! The reading side of a log: which segments there are, and how to find an entry in them.
//!
//! An open log's writer keeps its view up to date. Recovery and the offline tools use one on its own.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::handles::Handles;
use super::index::{Index, Slot};
use super::scanner::{BAD_PAYLOAD, Scanner};
use crate::codec::Fields;
use crate::disk::{Dir, File};
use crate::error::{Error, Result};
use crate::log::format::names::{INDEX, SEGMENT};
use crate::log::format::record::{Kind, RECORD_HEADER_BYTES, Record, record_bytes};
use crate::log::format::segment::Segment;
use crate::units::{Boundary, Offset, Position};

pub(crate) struct Catalog {
    /// Where the log starts: in the first segment, though perhaps not at its first entry.
    pub start: Boundary,
    /// Oldest first, and never empty. All but the last are sealed.
    pub segments: VecDeque<Segment>,
    /// The index of the last segment.
    pub slots: Vec<Slot>,
    /// Rises when the suffix is truncated, after which an offset may mean another entry.
    pub truncations: u64,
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

    /// Moves the start, and forgets the segments that lie wholly below it.
    pub fn start_at(&mut self, start: Boundary) {
        self.start = start;
        while self.segments.get(1).is_some_and(|second| second.first() <= start.offset) {
            self.segments.pop_front();
        }
    }
}

pub(crate) struct View {
    pub dir: Dir,
    pub catalog: RwLock<Catalog>,
    pub handles: Handles,
    /// The one sealed index that is in memory: just sealed, or rebuilt, and not yet in its file.
    unsaved: Mutex<Option<Arc<Index>>>,
    pub may_write: bool,
}

/// An entry's place.
pub(crate) struct Located {
    pub segment: Segment,
    pub slot: Slot,
    pub file: Arc<File>,
}

impl View {
    /// With `may_write`, a rebuilt index is saved. Without, the view changes nothing.
    pub fn new(dir: Dir, catalog: Catalog, may_write: bool) -> Self {
        let handles = Handles::new(dir.clone());
        Self { dir, catalog: RwLock::new(catalog), handles, unsaved: Mutex::default(), may_write }
    }

    pub fn start(&self) -> Boundary {
        self.catalog.read().start
    }

    /// Reads one entry, and checks it.
    pub fn read(&self, offset: Offset) -> Result<(Kind, Vec<u8>)> {
        let Located { segment, slot, file } = self.locate(offset)?;
        let size_bytes = record_bytes(slot.tag.payload_bytes());
        let Some(position) = slot.record().filter(|&start| start + size_bytes <= segment.size)
        else {
            return Err(file.damaged(slot.batch(), Some(offset), "its batch cannot be read"));
        };
        let mut bytes = file.read_vec(size_bytes as usize, position)?;
        match Record::decode(&mut Fields(&bytes)) {
            Some(record) if record.tag == slot.tag && record.is_intact() => {}
            _ => return Err(file.damaged(position, Some(offset), BAD_PAYLOAD)),
        }
        if slot.tag.kind() == Kind::LOST {
            return Err(Error::Lost { offset });
        }
        bytes.drain(..RECORD_HEADER_BYTES);
        Ok((slot.tag.kind(), bytes))
    }

    pub fn locate(&self, offset: Offset) -> Result<Located> {
        // Files are deleted only after they leave the catalog, so open under its lock.
        let catalog = self.catalog.read();
        let (first_offset, next_offset) = (catalog.start.offset, catalog.newest().end);
        if offset < first_offset {
            return Err(Error::Compacted { offset, first_offset });
        }
        if offset >= next_offset {
            return Err(Error::NotFound { offset, next_offset });
        }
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
        // Holes would outlive the damage, if the segment were restored from a backup.
        if self.may_write && !index.has_holes() {
            self.save_index(&index);
        }
        Ok(index.slot(offset))
    }

    /// Removes the chosen segments, which have left the catalog, and their indexes.
    pub fn remove_files(&self, chosen: impl Fn(Offset) -> bool) -> Result<()> {
        self.handles.close(|_, first| chosen(first));
        let names = self.dir.list()?;
        for family in [INDEX, SEGMENT] {
            for first in family.among(&names).into_iter().filter(|&first| chosen(first)) {
                self.dir.remove(&family.name(first))?;
            }
        }
        Ok(())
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
