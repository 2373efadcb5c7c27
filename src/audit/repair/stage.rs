//! Writes the files that a plan calls for, beside those that they will replace.

use std::ops::Range;

use super::base::SalvagedBase;
use super::new_chain::NewChain;
use super::plan::{Plan, Treatment};
use super::swap::Swap;
use crate::audit::checked_log::CheckedLog;
use crate::audit::inventory::{Inventory, NeededSegment};
use crate::audit::segment_reader::read_segment;
use crate::disk::Dir;
use crate::error::Result;
use crate::snapshot::SnapshotWriter;
use crate::snapshot::format::{SNAPSHOT, SnapshotHeader};
use crate::units::{Offset, Position};

pub(super) fn stage(dir: &Dir, swap: &Swap<'_>, log: &CheckedLog, plan: &Plan) -> Result<()> {
    let inventory = &log.inventory;
    plan.removed.iter().try_for_each(|name| swap.remove(name))?;
    if plan.base.is_some() {
        stage_base(dir, swap, inventory)?;
    }
    let Some(mut metadata) = plan.new_metadata(log).cloned() else { return Ok(()) };
    let mut chain = NewChain::new(dir, swap, inventory, &metadata);
    for (index, treatment) in &plan.segments {
        let (needed, contents) = (&inventory.segments[*index], &log.segments[*index].contents);
        match treatment {
            Treatment::Keep => chain.keep(needed.header, contents),
            Treatment::Relink => chain.keep(chain.relink(needed)?, contents),
            Treatment::Rewrite(offsets) => {
                rewrite(&mut chain, dir, inventory, needed, offsets, &contents.unproven)?;
                metadata.confirmed = metadata.confirmed.max(offsets.end);
            }
        }
    }
    chain.finish(&mut metadata)
}

fn stage_base(dir: &Dir, swap: &Swap<'_>, inventory: &Inventory) -> Result<()> {
    let header = SnapshotHeader { log_id: inventory.log_id(), at: inventory.metadata.start };
    let mut writer = SnapshotWriter::new(swap.create(&SNAPSHOT.name(inventory.start()))?, header)?;
    SalvagedBase::read(dir, inventory, |item| writer.put(item))?;
    writer.finish().map(drop)
}

/// `unproven` are the entries that the plan gave up.
fn rewrite(
    chain: &mut NewChain,
    dir: &Dir,
    inventory: &Inventory,
    needed: &NeededSegment,
    offsets: &Range<Offset>,
    unproven: &[Range<Offset>],
) -> Result<()> {
    assert_eq!(chain.end(), offsets.start, "a plan leaves no gap between segments");
    chain.open_temp_segment()?;
    if !offsets.is_empty() {
        let again = read_segment(dir, inventory, needed, &|_| {}, &mut |entry| {
            if offsets.contains(&entry.offset) {
                chain.give_up_below(entry.offset)?;
                chain.push(entry)?;
            }
            Ok(())
        })?;
        // Nothing may be lost that the plan did not name.
        if again.unproven != unproven {
            let problem = "it reads differently each time, so copy the directory to a sound disk";
            return Err(dir.damaged(&needed.name(), Position(0), None, problem));
        }
    }
    chain.give_up_below(offsets.end)?;
    chain.close_temp_segment()
}
