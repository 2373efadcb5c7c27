//! What becomes of the files that a healing replaces.
//!
//! Entries that the new log lacks are [set aside](crate::store::set_aside) before the swap. After
//! it, an original is deleted only if it is provably this log's and could be read. Any other is
//! kept, since it may hold the only copy of something.

use std::collections::HashSet;
use std::ops::Range;

use super::plan::Plan;
use super::salvage_scan::SalvageScan;
use crate::audit::checked_log::CheckedSegment;
use crate::audit::inventory::{Condition, NeededSegment};
use crate::disk::Access;
use crate::error::Result;
use crate::log::format::metadata::METADATA_NAMES;
use crate::log::format::names::{INDEX, SEGMENT, SNAPSHOT};
use crate::log::format::segment::{FIRST_BATCH, SegmentHeader};
use crate::log::open::chain::{Break, holds_batches};
use crate::store::set_aside::AsideFile;
use crate::units::{Offset, Position};

/// Sets aside the entries below and above the log of `plan`, and adds each file to `files`. The
/// segments named in `staying` remain a part of the log. The swap's commit syncs the directory.
pub(super) fn set_aside(
    scan: &SalvageScan,
    plan: &Plan,
    staying: &HashSet<String>,
    files: &mut Vec<AsideFile>,
) -> Result<()> {
    let (log, entry_inventory) = (scan.log(), scan.entry_inventory());
    let intact_end = entry_inventory.runs.last().map_or(Offset(0), |run| run.offsets.end);
    let below = entry_inventory.start..plan.base.offset.min(log.offsets().end.max(intact_end));
    let above = plan.tip().end.max(entry_inventory.start)..intact_end;
    for (needed, checked) in log.inventory.segments.iter().zip(&log.segments) {
        let mut header = needed.header;
        match needed.condition {
            Condition::Present => {}
            Condition::Broken(Break::BadHeader(_)) if has_sound_batches(checked) => {
                // A reconstructed header lacks this count. A count that is too high only delays
                // retention.
                header.start.bytes_before = plan.base.bytes_before;
            }
            _ => continue,
        }
        for Range { start, end } in [below.clone(), above.clone()] {
            let offsets = start.max(header.first())..end.min(needed.end.unwrap_or(end));
            if !offsets.is_empty() {
                let file = AsideFile { segment: header.first(), offsets };
                let may_change = staying.contains(&needed.name());
                file.create(scan.dir(), &header, Position(checked.size_bytes), may_change)?;
                files.push(file);
            }
        }
    }
    Ok(())
}

/// The names of the files that may be deleted once they are replaced, and their entries set aside.
pub(super) fn deletable(scan: &SalvageScan) -> Result<HashSet<String>> {
    let (dir, log) = (scan.dir(), scan.log());
    let inventory = &log.inventory;
    if scan.entry_inventory().is_unidentified {
        return Ok(HashSet::new());
    }
    let mut names: HashSet<_> = METADATA_NAMES.map(str::to_owned).into();
    for (&offset, header) in &inventory.snapshots {
        if header.as_ref().is_ok_and(|header| header.log_id == inventory.log_id()) {
            names.insert(SNAPSHOT.name(offset));
        }
    }
    let mut others = SEGMENT.among(&inventory.names);
    for (needed, checked) in inventory.segments.iter().zip(&log.segments) {
        others.retain(|&first| first != needed.header.first());
        names.insert(INDEX.name(needed.header.first()));
        names.extend(was_read(needed, checked).then(|| needed.name()));
    }
    // An interrupted compaction or roll leaves segments outside the log.
    for first in others {
        let header = SegmentHeader::read(&dir.open(&SEGMENT.name(first), Access::Read)?, first);
        if header.is_ok_and(|header| header.log_id == inventory.log_id())
            && (first < inventory.start() || !holds_batches(dir, first)?)
        {
            names.extend([SEGMENT.name(first), INDEX.name(first)]);
        }
    }
    Ok(names)
}

/// Whether the salvage scan could read this segment, and so found every intact entry in it.
fn was_read(needed: &NeededSegment, checked: &CheckedSegment) -> bool {
    match needed.condition {
        Condition::Present | Condition::Promised => true,
        Condition::Broken(Break::BadHeader(_)) => {
            has_sound_batches(checked) || Position(checked.size_bytes) <= FIRST_BATCH
        }
        Condition::Broken(_) => false,
    }
}

fn has_sound_batches(checked: &CheckedSegment) -> bool {
    checked.contents.size > FIRST_BATCH
}
