//! Reads one segment from end to end, going on after damage.
//!
//! An entry is handed out only if it is proven: its payload by its own checksum, and its offset and
//! kind by the batch's frame or, where that is broken, by the segment's index.

use std::ops::Range;
use std::sync::Arc;

use indicatif::ProgressBar;

use super::damage::DamagedPlace;
use super::inventory::{Condition, Inventory, NeededSegment};
use crate::codec::Fields;
use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::Entry;
use crate::log::format::batch::{BATCH_HEADER_BYTES, BatchHeader};
use crate::log::format::names::{INDEX, SEGMENT};
use crate::log::format::record::{Record, record_bytes, records};
use crate::log::format::segment::{FIRST_BATCH, Segment};
use crate::log::open::tail::Tail;
use crate::log::read::index::Slot;
use crate::log::read::scanner::{BAD_PAYLOAD, Scanner};
use crate::units::{Boundary, Offset, Position, Term};

/// What a segment turned out to hold.
#[derive(Clone, Debug, Default)]
pub(crate) struct SegmentContents {
    /// The boundary above its last entry. After damage there, only the offset is certain.
    pub end: Boundary,
    /// Where its last intact batch ends.
    pub size: Position,
    pub problems: Vec<DamagedPlace>,
    /// The entries that were not handed out, from the start of the log on.
    pub unproven: Vec<Range<Offset>>,
    /// The bytes of a write that a crash interrupted, or that is under way.
    pub torn: Option<Range<Position>>,
}

/// Takes each proven entry, in order.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(Entry<'_>) -> Result<()>;

/// Hands the entries of `link` that the log holds to `visit`.
pub(crate) fn walk(
    dir: &Dir,
    layout: &Inventory,
    link: &NeededSegment,
    progress: &ProgressBar,
    visit: Visit<'_>,
) -> Result<SegmentContents> {
    let first = link.header.first();
    let mut walker = SegmentReader {
        dir,
        layout,
        link,
        progress,
        visit,
        owed: link.end.unwrap_or(layout.confirmed().max(first)),
        handed: first.max(layout.start()),
        walked: SegmentContents {
            end: link.header.start,
            size: FIRST_BATCH,
            ..SegmentContents::default()
        },
    };
    match &link.condition {
        Condition::Promised => {}
        Condition::Missing => walker.lose_the_rest(Position(0), "the file is missing"),
        condition => {
            let file = Arc::new(dir.open(&link.header.name(), Access::Read)?);
            walker.read(&file)?;
            if let Condition::BadHeader(flaw) = condition {
                walker.blame_header(flaw);
            }
        }
    }
    walker.hand_up_to(walker.walked.end.offset);
    Ok(walker.walked)
}

struct SegmentReader<'a, 'v> {
    dir: &'a Dir,
    layout: &'a Inventory,
    link: &'a NeededSegment,
    progress: &'a ProgressBar,
    visit: Visit<'v>,
    /// The entries below this offset are known to have been durable.
    owed: Offset,
    /// The entries below this offset are handed out, or passed over.
    handed: Offset,
    walked: SegmentContents,
}

impl SegmentReader<'_, '_> {
    fn read(&mut self, file: &Arc<File>) -> Result<()> {
        let is_sealed = self.link.end.is_some();
        let ends_cleanly = is_sealed || self.measure_newest(file)?;
        let file_end = file.end()?;
        let mut scanner = Scanner::new(file.clone(), self.link.header.seed(), file_end);
        let (mut position, shown_before) = (FIRST_BATCH, self.progress.position());
        while self.walked.end.offset < self.owed || !ends_cleanly {
            self.progress.set_position(shown_before + position.0);
            let next = self.walked.end.offset;
            let flaw = match scanner.batch(position, next)? {
                Ok(batch) if batch.count > 0 => {
                    let bytes = scanner.record_bytes(position, &batch);
                    if next >= self.owed && !records(bytes).all(|record| record.is_intact()) {
                        break;
                    }
                    self.take_batch(position, &batch, bytes)?;
                    position += batch.size_bytes();
                    self.walked.size = position;
                    continue;
                }
                _ if next >= self.owed => break,
                _ if position >= file_end => "the file ends early",
                Ok(_) => "a batch is missing",
                Err(flaw) => flaw,
            };
            let Some((resume, batch)) = self.next_batch(&mut scanner, position)? else {
                self.salvage(file, next..self.owed)?;
                self.lose_the_rest(position.min(file_end), flaw);
                return Ok(());
            };
            self.salvage(file, next..batch.first)?;
            self.report(position, next..batch.first, flaw);
            (position, self.walked.end.offset) = (resume, batch.first);
        }
        if let Some(size) = self.link.size.filter(|&size| position > size || file_end < size) {
            self.report(
                size.min(file_end),
                Range::default(),
                &format!("it was sealed at {size} bytes"),
            );
        }
        Ok(())
    }

    /// Asks recovery where the newest segment ends. If it finds damage instead, the walk must cover
    /// all that any witness vouches for, and then goes on for as long as batches are whole.
    fn measure_newest(&mut self, file: &Arc<File>) -> Result<bool> {
        if let Ok(tail) =
            DamagedPlace::catch(Tail::scan(file.clone(), self.link.header, self.owed))?
        {
            (self.owed, self.walked.torn) = (tail.end.offset, tail.torn);
            return Ok(true);
        }
        let mut scanner = Scanner::new(file.clone(), self.link.header.seed(), file.end()?);
        let mut position = FIRST_BATCH;
        while let Some((found, witness)) = scanner.find_header(position)? {
            (position, self.owed) = (found + 1, self.owed.max(witness.synced));
        }
        Ok(false)
    }

    /// Hands out the entries of a batch whose frame is intact.
    fn take_batch(&mut self, position: Position, batch: &BatchHeader, bytes: &[u8]) -> Result<()> {
        let mut at = position + BATCH_HEADER_BYTES as u64;
        let mut end =
            Boundary { offset: batch.first, term: batch.term, bytes_before: batch.bytes_before };
        // A truncation may have sealed the segment inside its last batch.
        let wanted = self.link.end.map_or(usize::MAX, |sealed| (sealed - batch.first) as usize);
        for record in records(bytes).take(wanted) {
            match record.is_intact() {
                true => self.hand(end.offset, batch.term, record)?,
                false => self.report(at, end.offset..end.offset + 1, BAD_PAYLOAD),
            }
            at += record.size_bytes();
            end.offset += 1;
            end.bytes_before += record.size_bytes();
        }
        self.walked.end = end;
        Ok(())
    }

    /// The first batch from `position` on with which the entries can go on.
    fn next_batch(
        &self,
        scanner: &mut Scanner,
        mut position: Position,
    ) -> Result<Option<(Position, BatchHeader)>> {
        while let Some((found, batch)) = scanner.find_header(position)? {
            if batch.first > self.walked.end.offset {
                let is_in_segment = self.link.end.is_none_or(|end| batch.first < end);
                return Ok(is_in_segment.then_some((found, batch)));
            }
            position = found + 1;
        }
        Ok(None)
    }

    /// Hands out those of `offsets` that the index finds and proves, as a read would. Their term is
    /// gone with the batch's header, so a member's cannot be had this way.
    fn salvage(&mut self, file: &File, offsets: Range<Offset>) -> Result<()> {
        let name = INDEX.name(self.link.header.first());
        let index = self.dir.open_if_present(&name, Access::Read)?;
        let Some(index) = index
            .filter(|_| self.link.end.is_some() && !self.layout.metadata.owner.is_replicated())
        else {
            return Ok(());
        };
        let (segment, file_end) = (Segment::empty(self.link.header), file.end()?);
        for offset in (offsets.start.0..offsets.end.0).map(Offset) {
            let Some(slot) = Slot::read(&index, &segment, offset)? else { continue };
            let size_bytes = record_bytes(slot.tag.payload_bytes());
            let Some(at) = slot.record().filter(|&at| at + size_bytes <= file_end) else {
                continue;
            };
            let bytes = file.read_vec(size_bytes as usize, at)?;
            if let Some(record) = Record::decode(&mut Fields(&bytes))
                && record.tag == slot.tag
                && record.is_intact()
            {
                self.hand(offset, Term(0), record)?;
            }
        }
        Ok(())
    }

    fn hand(&mut self, offset: Offset, term: Term, record: Record<'_>) -> Result<()> {
        if offset < self.handed {
            return Ok(());
        }
        self.hand_up_to(offset);
        self.handed += 1;
        (self.visit)(Entry { offset, term, kind: record.tag.kind(), payload: record.payload })
    }

    fn hand_up_to(&mut self, offset: Offset) {
        if self.handed < offset {
            self.walked.unproven.push(self.handed..offset);
            self.handed = offset;
        }
    }

    fn lose_the_rest(&mut self, position: Position, flaw: &str) {
        let next = self.walked.end.offset;
        let mut problem = self.problem(position, next..self.owed, flaw);
        problem.open_ended = self.link.end.is_none();
        // The header that would name a segment between this one and the next is lost as well.
        if self.link.size.is_none() && !problem.open_ended && position == self.walked.size {
            problem.problem += &format!(", or {} is missing", SEGMENT.name(next));
        }
        self.walked.problems.push(problem);
        self.walked.end.offset = self.owed;
    }

    /// Where no batch passed, the header is the likely cause of all the rest.
    fn blame_header(&mut self, flaw: &str) {
        let mut problem = self.problem(Position(0), Range::default(), flaw);
        if self.walked.size == FIRST_BATCH {
            self.walked.problems.clear();
            let offsets = self.link.header.first()..self.walked.end.offset;
            problem = self.problem(Position(0), offsets, flaw);
            problem.open_ended = self.link.end.is_none();
        }
        self.walked.torn = None;
        self.walked.problems.insert(0, problem);
    }

    /// Neighbouring entries with the same flaw make one problem.
    fn report(&mut self, position: Position, offsets: Range<Offset>, flaw: &str) {
        let problem = self.problem(position, offsets, flaw);
        if let Some(last) = self.walked.problems.last_mut().filter(|last| last.problem == flaw)
            && let (Some(before), Some(now)) = (&mut last.offsets, problem.offsets)
            && before.last + 1 == now.first
        {
            before.last = now.last;
        } else {
            self.walked.problems.push(problem);
        }
    }

    fn problem(&self, position: Position, offsets: Range<Offset>, flaw: &str) -> DamagedPlace {
        let in_log = offsets.start.max(self.layout.start())..offsets.end;
        DamagedPlace::new(&self.link.header.name(), position, flaw).affecting(&in_log)
    }
}
