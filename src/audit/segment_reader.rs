//! Reads one segment from end to end, going on after damage.
//!
//! An entry is handed out only if it is proven: its payload by its own checksum, and its offset and
//! kind by the batch's frame or, where that is broken, by the segment's index.

use std::ops::Range;
use std::sync::Arc;

use super::damage::{DamagedPlace, Span};
use super::inventory::{Condition, Inventory, NeededSegment};
use crate::codec::Fields;
use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::Entry;
use crate::log::format::batch::{BATCH_HEADER_BYTES, BatchHeader};
use crate::log::format::names::{INDEX, SEGMENT};
use crate::log::format::record::{Record, record_bytes, records};
use crate::log::format::segment::{FIRST_BATCH, Segment};
use crate::log::open::chain::Break;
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
    pub damage: Vec<DamagedPlace>,
    /// The entries that were not handed out, from the start of the log on.
    pub unproven: Vec<Range<Offset>>,
    /// The bytes of a write that a crash interrupted, or that is under way.
    pub torn: Option<Range<Position>>,
}

/// Takes each proven entry, in order.
type Visit<'a> = &'a mut dyn FnMut(Entry<'_>) -> Result<()>;

/// Hands the entries of `needed` that the log holds to `visit`. `on_batch` is told how far it is.
pub(super) fn read_segment(
    dir: &Dir,
    inventory: &Inventory,
    needed: &NeededSegment,
    on_batch: &dyn Fn(Position),
    visit: Visit<'_>,
) -> Result<SegmentContents> {
    let first = needed.header.first();
    let mut reader = SegmentReader {
        dir,
        inventory,
        needed,
        on_batch,
        visit,
        durable_end: needed.end.unwrap_or(inventory.confirmed().max(first)),
        next_to_visit: first.max(inventory.start()),
        contents: SegmentContents {
            end: needed.header.start,
            size: FIRST_BATCH,
            ..SegmentContents::default()
        },
    };
    match &needed.condition {
        Condition::Promised => {}
        Condition::Broken(cause @ Break::Missing) => {
            reader.lose_the_rest(Position(0), &cause.to_string())
        }
        condition => {
            let file = Arc::new(dir.open(&needed.name(), Access::Read)?);
            reader.read(&file)?;
            if let Condition::Broken(cause) = condition {
                reader.blame_header(&cause.to_string());
            }
        }
    }
    reader.give_up_below(reader.contents.end.offset);
    Ok(reader.contents)
}

struct SegmentReader<'a, 'v> {
    dir: &'a Dir,
    inventory: &'a Inventory,
    needed: &'a NeededSegment,
    on_batch: &'a dyn Fn(Position),
    visit: Visit<'v>,
    /// The entries below this offset are known to have been durable.
    durable_end: Offset,
    /// The entries below this offset are handed out, or passed over.
    next_to_visit: Offset,
    contents: SegmentContents,
}

impl SegmentReader<'_, '_> {
    fn read(&mut self, file: &Arc<File>) -> Result<()> {
        let is_sealed = self.needed.end.is_some();
        let end_is_known = is_sealed || self.measure_newest(file)?;
        let file_end = file.end()?;
        let mut scanner = Scanner::new(file.clone(), self.needed.header.seed(), file_end);
        let mut position;
        (position, self.contents.end) =
            scanner.first_needed_batch(self.needed.header.start, self.inventory.start())?;
        loop {
            let next = self.contents.end.offset;
            // Where nothing is known to have been durable, a flaw is the end and not damage.
            let was_durable = next < self.durable_end;
            if end_is_known && !was_durable {
                break;
            }
            (self.on_batch)(position);
            let flaw = match scanner.batch(position, next)? {
                Ok(batch) if batch.count > 0 => {
                    let bytes = scanner.record_bytes(position, &batch);
                    if !was_durable && !records(bytes).all(|it| it.is_intact_in(scanner.seed())) {
                        break;
                    }
                    self.take_batch(position, &batch, bytes)?;
                    position += batch.size_bytes();
                    self.contents.size = position;
                    continue;
                }
                _ if !was_durable => break,
                _ if position >= file_end => "the file ends early",
                Ok(_) => "a batch is missing",
                Err(flaw) => flaw,
            };
            let Some((found_at, batch)) = self.next_batch(&mut scanner, position)? else {
                self.read_by_index(file, next..self.durable_end)?;
                self.lose_the_rest(position.min(file_end), flaw);
                return Ok(());
            };
            self.read_by_index(file, next..batch.first)?;
            self.report(position, next..batch.first, flaw);
            position = found_at;
            self.contents.end.offset = batch.first;
        }
        if let Some(size) = self.needed.size.filter(|&size| position > size || file_end < size) {
            let flaw = format!("it was sealed at {size} bytes");
            self.report(size.min(file_end), Range::default(), &flaw);
        }
        Ok(())
    }

    /// Asks recovery where the newest segment ends, and returns whether it could tell. If it finds
    /// damage instead, the read must cover all that any witness vouches for, and then goes on for
    /// as long as batches are whole.
    fn measure_newest(&mut self, file: &Arc<File>) -> Result<bool> {
        let start = self.inventory.start();
        let scanned = Tail::scan(file.clone(), self.needed.header, start, self.durable_end);
        if let Ok(tail) = DamagedPlace::catch(scanned)? {
            self.durable_end = tail.end.offset;
            self.contents.torn = tail.torn;
            return Ok(true);
        }
        let mut scanner = Scanner::new(file.clone(), self.needed.header.seed(), file.end()?);
        let mut position = FIRST_BATCH;
        while let Some((found, witness)) = scanner.find_header(position)? {
            self.durable_end = self.durable_end.max(witness.synced);
            position = found + 1;
        }
        Ok(false)
    }

    /// Hands out the entries of a batch whose frame is intact.
    fn take_batch(&mut self, position: Position, batch: &BatchHeader, bytes: &[u8]) -> Result<()> {
        let mut at = position + BATCH_HEADER_BYTES as u64;
        let mut end =
            Boundary { offset: batch.first, term: batch.term, bytes_before: batch.bytes_before };
        // A truncation may have sealed the segment inside its last batch.
        let wanted = self.needed.end.map_or(usize::MAX, |sealed| (sealed - batch.first) as usize);
        let seed = self.needed.header.seed();
        for record in records(bytes).take(wanted) {
            if record.is_intact_in(seed) {
                self.visit_entry(end.offset, batch.term, record)?;
            } else {
                self.report(at, end.offset..end.offset + 1, BAD_PAYLOAD);
            }
            at += record.size_bytes();
            end.offset += 1;
            end.bytes_before += record.size_bytes();
        }
        self.contents.end = end;
        Ok(())
    }

    /// The first batch from `position` on with which the entries can go on.
    fn next_batch(
        &self,
        scanner: &mut Scanner,
        mut position: Position,
    ) -> Result<Option<(Position, BatchHeader)>> {
        while let Some((found, batch)) = scanner.find_header(position)? {
            if batch.first > self.contents.end.offset {
                let is_in_segment = self.needed.end.is_none_or(|end| batch.first < end);
                return Ok(is_in_segment.then_some((found, batch)));
            }
            position = found + 1;
        }
        Ok(None)
    }

    /// Hands out those of `offsets` that the index finds and proves, as a read would. Their term is
    /// gone with the batch's header, so a member's cannot be had this way.
    fn read_by_index(&mut self, file: &File, offsets: Range<Offset>) -> Result<()> {
        let is_sealed = self.needed.end.is_some();
        if !is_sealed || self.inventory.metadata.owner.is_replicated() {
            return Ok(());
        }
        let name = INDEX.name(self.needed.header.first());
        let Some(index) = self.dir.open_if_present(&name, Access::Read)? else { return Ok(()) };
        let (segment, file_end) = (Segment::empty(self.needed.header), file.end()?);
        for offset in (offsets.start.0..offsets.end.0).map(Offset) {
            let Some(slot) = Slot::read(&index, &segment, offset)? else { continue };
            let size_bytes = record_bytes(slot.tag.payload_bytes());
            let Some(at) = slot.record().filter(|&at| at + size_bytes <= file_end) else {
                continue;
            };
            let bytes = file.read_vec(size_bytes as usize, at)?;
            if let Some(record) = Record::decode(&mut Fields(&bytes))
                && record.tag == slot.tag
                && record.is_intact_in(segment.header.seed())
            {
                self.visit_entry(offset, Term(0), record)?;
            }
        }
        Ok(())
    }

    fn visit_entry(&mut self, offset: Offset, term: Term, record: Record<'_>) -> Result<()> {
        if offset < self.next_to_visit {
            return Ok(());
        }
        self.give_up_below(offset);
        self.next_to_visit += 1;
        (self.visit)(Entry { offset, term, kind: record.tag.kind(), payload: record.payload })
    }

    fn give_up_below(&mut self, offset: Offset) {
        if self.next_to_visit < offset {
            self.contents.unproven.push(self.next_to_visit..offset);
            self.next_to_visit = offset;
        }
    }

    fn lose_the_rest(&mut self, position: Position, flaw: &str) {
        let next = self.contents.end.offset;
        let mut place = self.place(position, next..self.durable_end, flaw);
        place.open_ended = self.needed.end.is_none();
        // The header that would name a segment between this one and the next is lost as well.
        if self.needed.size.is_none() && !place.open_ended && position == self.contents.size {
            place.problem += &format!(", or {} is missing", SEGMENT.name(next));
        }
        self.contents.damage.push(place);
        self.contents.end.offset = self.durable_end;
    }

    /// Where no batch passed, the header is the likely cause of all the rest.
    fn blame_header(&mut self, flaw: &str) {
        let mut place = self.place(Position(0), Range::default(), flaw);
        if self.contents.size == FIRST_BATCH {
            self.contents.damage.clear();
            let offsets = self.needed.header.first()..self.contents.end.offset;
            place = self.place(Position(0), offsets, flaw);
            place.open_ended = self.needed.end.is_none();
        }
        self.contents.torn = None;
        self.contents.damage.insert(0, place);
    }

    /// Neighbouring entries with the same flaw make one place.
    fn report(&mut self, position: Position, offsets: Range<Offset>, flaw: &str) {
        let place = self.place(position, offsets, flaw);
        if let Some(last) = self.contents.damage.last_mut().filter(|last| last.problem == flaw)
            && let (Some(before), Some(now)) = (&mut last.offsets, place.offsets)
            && before.last + 1 == now.first
        {
            before.last = now.last;
        } else {
            self.contents.damage.push(place);
        }
    }

    fn place(&self, position: Position, offsets: Range<Offset>, flaw: &str) -> DamagedPlace {
        let offsets = Span::of(&(offsets.start.max(self.inventory.start())..offsets.end));
        DamagedPlace { offsets, ..DamagedPlace::new(&self.needed.name(), position, flaw) }
    }
}
