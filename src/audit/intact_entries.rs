//! Reads the intact entries in a range of offsets, past damage and beside a running writer.

use std::ops::{ControlFlow, Range};

use super::checker::{Progress, sizes_of};
use super::damage::DamagedPlace;
use super::inventory::{Condition, Inventory, NeededSegment};
use super::recheck;
use super::segment_reader::read_segment;
use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::log::Entry;
use crate::log::format::metadata::Owner;
use crate::units::{Offset, Position};

/// Hands each intact entry from `from`, or else the start of the log, up to `end` to `visit`, with
/// the log's owner. Once that breaks, no more are handed out. Returns the damage to the range.
pub(crate) fn read(
    dir: &Dir,
    from: Option<Offset>,
    end: Offset,
    progress: Progress<'_>,
    mut visit: impl FnMut(Entry<'_>, &Owner) -> ControlFlow<()>,
) -> Result<Vec<DamagedPlace>> {
    let mut next = from;
    let mut damage = Vec::new();
    let mut is_stopped = false;
    'inventories: loop {
        let inventory = take_inventory(dir)?;
        if let Some(offset) = next.filter(|&next| next < inventory.start()) {
            return Err(Error::Compacted { offset, first_offset: inventory.start() });
        }
        if !inventory.source.describes_a_log() {
            return Ok(inventory.damage);
        }
        let wanted = next.unwrap_or(inventory.start())..end;
        let segments = inventory.segments.iter().filter(|needed| {
            needed.header.first() < wanted.end && needed.end.is_none_or(|end| end > wanted.start)
        });
        let sizes = sizes_of(dir, segments.clone().map(NeededSegment::name))?;
        let total_bytes = sizes.iter().sum();
        let mut done_bytes = 0;

        for (needed, size_bytes) in segments.zip(sizes) {
            if is_stopped {
                break;
            }
            let on_batch = |position: Position| progress(done_bytes + position.0, total_bytes);
            let contents = read_segment(dir, &inventory, needed, &on_batch, &mut |entry| {
                if !is_stopped && next.is_none_or(|next| next <= entry.offset) && entry.offset < end
                {
                    next = Some(entry.offset + 1);
                    is_stopped = visit(entry, &inventory.metadata.owner).is_break();
                }
                Ok(())
            });
            // A running writer may have compacted or truncated the segment away since.
            let is_sound = contents.as_ref().is_ok_and(|contents| contents.damage.is_empty());
            if !is_sound && has_left_the_log(dir, needed)? {
                continue 'inventories;
            }
            damage.extend(contents?.damage.into_iter().filter(|place| hits(place, &wanted)));
            done_bytes += size_bytes;
        }
        return Ok(damage);
    }
}

fn take_inventory(dir: &Dir) -> Result<Inventory> {
    let unusable_files = |inventory: &Inventory| {
        let mut damage = inventory.damage.clone();
        for needed in &inventory.segments {
            if let Condition::Broken(cause) = &needed.condition {
                damage.push(DamagedPlace::new(&needed.name(), Position(0), cause.to_string()));
            }
        }
        damage
    };
    recheck::until_stable(dir, || Inventory::take(dir), unusable_files)
}

fn has_left_the_log(dir: &Dir, segment: &NeededSegment) -> Result<bool> {
    Ok(take_inventory(dir)?.segments.iter().all(|needed| needed.header != segment.header))
}

fn hits(place: &DamagedPlace, wanted: &Range<Offset>) -> bool {
    let Some(offsets) = place.offsets else { return place.open_ended };
    offsets.first < wanted.end.0 && (place.open_ended || offsets.last >= wanted.start.0)
}
