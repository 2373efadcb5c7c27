//! Where the records of sealed segments lie, remembered within a fixed budget.
//!
//! A read that finds its entry here takes one system call, and not a second one for the index.
//! The cache holds pages of consecutive offsets, each in the one cell that its number selects. So any
//! stretch of about two million entries fits, and takes 16 MiB once all of it has been read.

use parking_lot::Mutex;

use crate::log::format::record::Tag;
use crate::log::format::segment::Segment;
use crate::units::{Offset, Position};

const PAGE_ENTRIES: u64 = 256;
const CELLS: u64 = 8192;

/// Loading a page costs as much as several reads. Among more entries than fit it would mostly be in
/// vain, so only one miss in this many replaces a page.
const MISSES_PER_REPLACEMENT: u64 = 128;

/// Where a record lies, and the tag that it must have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Extent {
    /// 0 if it is not known.
    pub record: u32,
    pub tag: Tag,
}

impl Extent {
    pub fn position(self) -> Option<Position> {
        (self.record != 0).then_some(Position(self.record.into()))
    }
}

#[derive(Default)]
pub(super) struct Extents(Mutex<Cells>);

#[derive(Default)]
struct Cells {
    /// Empty until the first page is loaded.
    pages: Vec<Option<Page>>,
    misses: u64,
}

struct Page {
    key: Key,
    extents: Box<[Extent; PAGE_ENTRIES as usize]>,
}

/// A segment's first offset and generation tell it from every other, and its records never move.
#[derive(Clone, Copy, PartialEq)]
struct Key {
    segment: Offset,
    generation: u64,
    number: u64,
}

impl Key {
    fn of(segment: &Segment, offset: Offset) -> Self {
        let (generation, number) = (segment.header.generation, offset.0 / PAGE_ENTRIES);
        Self { segment: segment.first(), generation, number }
    }

    fn cell(self) -> usize {
        (self.number % CELLS) as usize
    }
}

impl Extents {
    pub fn get(&self, segment: &Segment, offset: Offset) -> Option<Extent> {
        let (key, cells) = (Key::of(segment, offset), self.0.lock());
        let page = cells.pages.get(key.cell())?.as_ref().filter(|page| page.key == key)?;
        let extent = page.extents[(offset.0 % PAGE_ENTRIES) as usize];
        extent.position().map(|_| extent)
    }

    /// Notes that `offset` was not found. If its page is worth loading, `load` is asked for the extents
    /// of the entries from a given offset on. It leaves those that it cannot find as they are.
    pub fn note_miss(
        &self,
        segment: &Segment,
        offset: Offset,
        load: impl FnOnce(Offset, &mut [Extent]),
    ) {
        let key = Key::of(segment, offset);
        let mut cells = self.0.lock();
        cells.misses += 1;
        let is_taken = cells.pages.get(key.cell()).is_some_and(Option::is_some);
        if is_taken && !cells.misses.is_multiple_of(MISSES_PER_REPLACEMENT) {
            return;
        }
        drop(cells);

        let page_start = Offset(key.number * PAGE_ENTRIES);
        let first = page_start.max(segment.first());
        let end = (page_start + PAGE_ENTRIES).min(segment.end);
        let mut extents = Box::new([Extent::default(); PAGE_ENTRIES as usize]);
        load(first, &mut extents[(first - page_start) as usize..(end - page_start) as usize]);

        let mut cells = self.0.lock();
        cells.pages.resize_with(CELLS as usize, || None);
        cells.pages[key.cell()] = Some(Page { key, extents });
    }

    /// Frees the pages of the segments that are chosen by their first offsets.
    pub fn forget(&self, chosen: impl Fn(Offset) -> bool) {
        for cell in &mut self.0.lock().pages {
            cell.take_if(|page| chosen(page.key.segment));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::format::segment::SegmentHeader;

    fn segment(generation: u64) -> Segment {
        let header = SegmentHeader { generation, ..SegmentHeader::default() };
        Segment { end: Offset(u32::MAX.into()), ..Segment::empty(header) }
    }

    /// Each entry's position is its offset plus one. Returns whether `offset` was in the cache.
    fn look_up(cache: &Extents, segment: &Segment, offset: u64) -> bool {
        let found = cache.get(segment, Offset(offset));
        match found {
            Some(extent) => assert_eq!(extent.position(), Some(Position(offset + 1))),
            None => cache.note_miss(segment, Offset(offset), |first, extents| {
                (first.0 + 1..).zip(extents).for_each(|(at, extent)| extent.record = at as u32);
            }),
        }
        found.is_some()
    }

    #[test]
    fn two_million_entries_fit_and_more_take_no_more_memory() {
        let (cache, segment) = (Extents::default(), segment(1));
        let hits = |end| (0..end).step_by(200).filter(|&it| look_up(&cache, &segment, it)).count();
        hits(2_000_000);
        assert_eq!(hits(2_000_000), 10_000);
        hits(6_000_000);
        let pages = cache.0.lock().pages.iter().flatten().count();
        assert_eq!(pages * size_of::<[Extent; PAGE_ENTRIES as usize]>(), 16 << 20);
    }

    #[test]
    fn a_page_serves_only_its_own_segment_and_gives_way_to_one_that_is_read_often() {
        let (cache, old, new) = (Extents::default(), segment(1), segment(2));
        assert!(!look_up(&cache, &old, 7) && look_up(&cache, &old, 8));
        assert!(!look_up(&cache, &new, 8));
        assert!((0..=MISSES_PER_REPLACEMENT).any(|_| look_up(&cache, &new, 8)));
        cache.forget(|first| first == Offset(0));
        assert!(!look_up(&cache, &new, 8));
    }
}
