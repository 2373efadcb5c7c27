//! Reads back the entries that a member has [set aside](crate::store::set_aside), past any damage.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use super::batches::Batches;
use super::damage::{DamagedPlace, Span};
use crate::disk::{Access, Dir};
use crate::error::Result;
use crate::log::Entry;
use crate::log::format::segment::{FIRST_BATCH, SegmentHeader};
use crate::store::set_aside::AsideFile;
use crate::units::{Offset, Position, Term};

/// Hands each intact entry among `wanted` to `visit`, until that breaks. Returns the damage to them.
pub(crate) fn read(
    dir: &Dir,
    wanted: Range<Offset>,
    mut visit: impl FnMut(Entry<'_>) -> ControlFlow<()>,
) -> Result<Vec<DamagedPlace>> {
    let mut damage = Vec::new();
    // An install that was interrupted and made again leaves files that overlap.
    let mut visited_end = BTreeMap::<Term, Offset>::new();
    for aside in AsideFile::among(&dir.list()?) {
        let offsets = aside.offsets.start.max(wanted.start)..aside.offsets.end.min(wanted.end);
        if offsets.is_empty() {
            continue;
        }
        // A running member may have compacted past it since.
        let Some(file) = dir.open_if_present(&aside.name(), Access::Read)? else { continue };
        let header = match DamagedPlace::catch(SegmentHeader::read(&file, aside.segment))? {
            Ok(header) => header,
            Err(place) => {
                damage.push(DamagedPlace { offsets: Span::of(&offsets), ..place });
                continue;
            }
        };
        let mut note_gap = |position: Position, gap: Range<Offset>| {
            if let Some(span) = Span::of(&gap) {
                let place = DamagedPlace::new(&aside.name(), position, "an entry is not intact");
                damage.push(DamagedPlace { offsets: Some(span), ..place });
            }
        };
        let mut batches = Batches::new(Arc::new(file), &header, Some(offsets.end), FIRST_BATCH)?;
        let (mut next, mut last_position) = (offsets.start, FIRST_BATCH);
        while let Some((position, batch)) = batches.next()? {
            let intact = batches.intact_entries(position, &batch)?;
            for entry in intact.filter(|entry| offsets.contains(&entry.offset)) {
                note_gap(last_position, next..entry.offset);
                (next, last_position) = (entry.offset + 1, position);
                let end = visited_end.entry(entry.term).or_default();
                if *end < next {
                    *end = next;
                    if visit(entry).is_break() {
                        return Ok(damage);
                    }
                }
            }
        }
        note_gap(last_position, next..offsets.end);
    }
    Ok(damage)
}
