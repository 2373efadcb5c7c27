//! Exactly which entries a plan gives up, and whether their effect on the state survives.

use std::ops::Range;

use super::plan::Plan;
use crate::audit::checked_log::CheckedLog;
use crate::audit::damage::Span;
use crate::snapshot::format::SNAPSHOT;
use crate::units::Offset;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Loss {
    pub offsets: Span,
    pub fate: Fate,
    /// A sound snapshot that holds the effect of these entries.
    pub snapshot: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fate {
    /// The offsets stay taken, and reading one is an error.
    Placeholder,
    /// The repaired log starts above them.
    Compacted,
    /// A member drops them, to be sent them again.
    Cut,
    /// They were compacted long ago, and the base that held their effect is damaged.
    State,
}

/// In the order of their offsets.
pub(crate) fn losses(log: &CheckedLog, plan: &Plan) -> Vec<Loss> {
    let (before, after) = (log.offsets(), &plan.offsets);
    let mut losses = Vec::new();
    if log.is_member() {
        add(&mut losses, after.end..before.end, Fate::Cut, None);
        return losses;
    }
    if plan.base.is_some_and(|remains| !remains.is_whole) {
        add(&mut losses, Offset(0)..after.start, Fate::State, None);
    }
    add(&mut losses, before.start..after.start, Fate::Compacted, Some(after.start));
    let newest_snapshot = plan.snapshots(log).pop();
    let covered_end = newest_snapshot.unwrap_or_default().max(after.start);
    for offsets in log.segments.iter().flat_map(|segment| &segment.contents.unproven) {
        let covered = offsets.start.max(after.start)..offsets.end.min(covered_end);
        let uncovered = offsets.start.max(covered_end)..offsets.end;
        add(&mut losses, covered, Fate::Placeholder, newest_snapshot);
        add(&mut losses, uncovered, Fate::Placeholder, None);
    }
    losses
}

/// Neighbouring entries that fare the same make one loss.
fn add(losses: &mut Vec<Loss>, offsets: Range<Offset>, fate: Fate, snapshot: Option<Offset>) {
    let Some(offsets) = Span::of(&offsets) else { return };
    let snapshot = snapshot.map(|offset| SNAPSHOT.name(offset));
    if let Some(last) = losses.last_mut()
        && last.fate == fate
        && last.snapshot == snapshot
        && last.offsets.last + 1 == offsets.first
    {
        last.offsets.last = offsets.last;
    } else {
        losses.push(Loss { offsets, fate, snapshot });
    }
}
