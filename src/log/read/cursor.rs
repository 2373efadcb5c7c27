//! Reading entries in order.

use std::sync::Arc;
use std::task::Waker;

use super::scanner::{BAD_PAYLOAD, Scanner};
use super::view::View;
use super::watch::Watch;
use crate::codec::Fields;
use crate::error::{Error, Result};
use crate::log::format::batch::{BATCH_HEADER_BYTES, BatchHeader};
use crate::log::format::record::{Entry, Kind, Record};
use crate::log::format::segment::{FIRST_BATCH, Segment};
use crate::units::{Boundary, Offset, Position};

/// Reads entries in order, checking each. Made by [`Log::entries`](crate::Log::entries).
///
/// [`next_entry`](Self::next_entry) lends each entry from one buffer, and is the fast way to replay.
/// As an [`Iterator`] it yields offsets with copies of the payloads, and ends after an error.
///
/// It ends where the log ended when it was made. If the log's suffix is truncated meanwhile, it gives
/// every entry that is left, and none that was removed.
pub struct Entries {
    view: Arc<View>,
    watch: Arc<Watch>,
    from: Offset,
    next: Offset,
    end: Offset,
    place: Option<Place>,
}

/// A checked batch, and how far into it the reader is.
struct Place {
    segment: Segment,
    scanner: Scanner,
    position: Position,
    header: BatchHeader,
    consumed_bytes: usize,
}

impl Entries {
    pub(crate) fn new(view: Arc<View>, from: Offset, end: Offset) -> Self {
        Self { watch: view.watchers.add(), view, from, next: from, end, place: None }
    }

    /// The entries from `from` to the last that is committed.
    pub(crate) fn up_to_commit(view: Arc<View>, from: Offset) -> Self {
        let entries = Self::new(view, from, from);
        // Only now, so that no truncation can come unseen between finding the end and watching.
        Self { end: entries.view.committed(), ..entries }
    }

    /// The next entry, or `None` at the end. Entries that `walnode repair` gave up are passed over.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the entry fails its checks, [`Error::Compacted`] if it is no longer in
    /// the log, and [`Error::Io`] if it cannot be read. [`Error::NotFound`] if a truncation has
    /// removed entries that this has already given.
    #[inline]
    pub fn next_entry(&mut self) -> Result<Option<Entry<'_>>> {
        while let Some(place) = self.advance()?
            && place.record().tag.kind() == Kind::LOST
        {
            self.next_any()?;
        }
        self.next_any()
    }

    /// As [`Self::next_entry`], but with the placeholders of lost entries.
    #[inline]
    pub(crate) fn next_any(&mut self) -> Result<Option<Entry<'_>>> {
        if self.advance()?.is_none() {
            return Ok(None);
        }
        let Some(Place { scanner, position, header, consumed_bytes, .. }) = &mut self.place else {
            return Ok(None);
        };
        let record = record_at(scanner.record_bytes(*position, header), *consumed_bytes);
        let offset = self.next;
        if !record.is_intact_in(scanner.seed()) {
            let position = *position + (BATCH_HEADER_BYTES + *consumed_bytes) as u64;
            let damage = scanner.file().damaged(position, Some(offset), BAD_PAYLOAD);
            return Err(self.view.unless_compacted(offset, damage));
        }
        *consumed_bytes += record.size_bytes() as usize;
        self.next += 1;
        Ok(Some(Entry {
            offset,
            term: header.term,
            kind: record.tag.kind(),
            payload: record.payload,
        }))
    }

    /// Moves the end to the last committed entry, and returns whether there is one to read.
    pub(crate) fn extend(&mut self) -> Result<bool> {
        let cut = self.watch.take_cut();
        if cut < self.next {
            self.watch.note_cut(cut);
            return Err(Error::Truncated { offset: cut });
        }
        // What is buffered past the old end may have been half written.
        self.place = None;
        self.end = self.view.committed();
        Ok(self.next < self.end)
    }

    /// Has `waker` woken by the next commit or truncation, or when the log closes.
    pub(crate) fn wake_on_change(&self, waker: &Waker) {
        self.view.watchers.wake_on_change(&self.watch, waker);
    }

    /// Loads the batch that holds the next entry, unless the end is reached.
    #[inline]
    fn advance(&mut self) -> Result<Option<&Place>> {
        if !self.has_next()? {
            return Ok(None);
        }
        let in_segment = self.place.as_ref().filter(|place| self.next < place.segment.end);
        if in_segment.is_some_and(|place| self.next < place.header.end().offset) {
            return Ok(self.place.as_ref());
        }
        self.load_next_batch()
    }

    #[cold]
    fn load_next_batch(&mut self) -> Result<Option<&Place>> {
        let loaded = match self.place.take().filter(|place| self.next < place.segment.end) {
            Some(Place { segment, scanner, position, header, .. }) => {
                Place::load(segment, scanner, position + header.size_bytes(), self.next)
            }
            None => Place::seek(&self.view, self.next),
        };
        // A truncation may have removed or replaced what was just read.
        if !self.has_next()? {
            return Ok(None);
        }
        let loaded = loaded.map_err(|error| self.view.unless_compacted(self.next, error))?;
        Ok(Some(self.place.insert(loaded)))
    }

    #[inline]
    fn has_next(&mut self) -> Result<bool> {
        let cut = self.watch.lowest_cut();
        if cut < self.end && self.next < self.end {
            if self.next > cut.max(self.from) {
                return Err(Error::NotFound { offset: self.next, next_offset: cut });
            }
            self.end = cut;
        }
        Ok(self.next < self.end)
    }
}

impl Iterator for Entries {
    type Item = Result<(Offset, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        let copy = |entry: Entry<'_>| (entry.offset, entry.payload.to_vec());
        let item = self.next_entry().map(|entry| entry.map(copy));
        if item.is_err() {
            self.end = self.next;
        }
        item.transpose()
    }
}

impl std::fmt::Debug for Entries {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("Entries").field(&(self.next..self.end)).finish()
    }
}

impl Place {
    fn seek(view: &View, offset: Offset) -> Result<Self> {
        {
            // A segment's first entry needs no index, so a replay never has to rebuild one.
            let catalog = view.catalog.read();
            let segment = *catalog.segment_for(offset);
            if offset == segment.first() && (catalog.start.offset..segment.end).contains(&offset) {
                let file = view.open_segment(&segment, offset)?;
                drop(catalog);
                let scanner = Scanner::new(file, segment.header.seed(), segment.size);
                return Self::load(segment, scanner, FIRST_BATCH, offset);
            }
        }
        let located = view.locate(offset)?;
        let (segment, position) = (located.segment, located.slot.batch());
        let mut scanner = Scanner::new(located.file, segment.header.seed(), segment.size);
        let holds = |header: &BatchHeader| (header.first..header.end().offset).contains(&offset);
        let header = scanner.header(position)?.filter(holds);
        let first = header.map_or(offset, |header| header.first);
        let mut place = Self::load(segment, scanner, position, first)?;
        for _ in first.0..offset.0 {
            place.consumed_bytes += place.record().size_bytes() as usize;
        }
        Ok(place)
    }

    fn load(
        segment: Segment,
        mut scanner: Scanner,
        position: Position,
        first: Offset,
    ) -> Result<Self> {
        let flaw = match scanner.batch(position, first)? {
            Ok(header) if header.count > 0 => {
                return Ok(Self { segment, scanner, position, header, consumed_bytes: 0 });
            }
            Ok(_) => "a batch is missing",
            Err(flaw) => flaw,
        };
        Err(scanner.file().damaged(position, Some(first), flaw))
    }

    fn record(&self) -> Record<'_> {
        record_at(self.scanner.record_bytes(self.position, &self.header), self.consumed_bytes)
    }
}

fn record_at(bytes: &[u8], start: usize) -> Record<'_> {
    Record::decode(&mut Fields(&bytes[start..])).expect("the batch's frame was checked")
}

impl View {
    /// The boundary below `offset`, and where the batch of the entry below it ends, if that is read.
    pub(crate) fn boundary(&self, offset: Offset) -> Result<(Boundary, Option<Position>)> {
        let start = self.start();
        let below = match offset.previous() {
            _ if offset == start.offset => return Ok((start, None)),
            Some(below) if offset > start.offset => below,
            _ => return Err(Error::Compacted { offset, first_offset: start.offset }),
        };
        let place =
            Place::seek(self, below).map_err(|error| self.unless_compacted(below, error))?;
        let consumed_bytes = place.consumed_bytes as u64 + place.record().size_bytes();
        let bytes_before = place.header.bytes_before + consumed_bytes;
        let boundary = Boundary { offset, term: place.header.term, bytes_before };
        Ok((boundary, Some(place.position + place.header.size_bytes())))
    }
}
