//! A plan in words: the damage, the steps, exactly what is lost, and what follows from that.

use std::fmt;
use std::ops::Range;

use serde::Serialize;

use super::output::{MEMBERS_HEAL, counted, extent};
use crate::audit::checked_log::CheckedLog;
use crate::audit::damage::DamagedPlace;
use crate::audit::inventory::MetadataSource;
use crate::audit::repair::Remedy;
use crate::audit::repair::base::SalvagedBase;
use crate::audit::repair::losses::{Fate, Loss, losses};
use crate::audit::repair::plan::{Plan, Treatment};
use crate::audit::repair::swap::{aside_name, record_name};
use crate::log::format::names::SEGMENT;
use crate::snapshot::format::SNAPSHOT;

pub(super) const LINE_WIDTH: usize = 80;

#[derive(Default, Serialize)]
pub(crate) struct Summary {
    damage: Vec<DamagedPlace>,
    steps: Vec<String>,
    /// `None` while an earlier repair is finished, whose own record has its losses.
    pub lost: Option<Vec<Loss>>,
    warnings: Vec<String>,
}

impl Summary {
    pub fn new(log: &CheckedLog, remedy: &Remedy) -> Self {
        let damage = log.damage();
        match remedy {
            Remedy::Nothing => Self { lost: Some(Vec::new()), ..Self::default() },
            Remedy::Finishing => {
                let step = "finish that repair; the newest repair-N.txt then says what it lost";
                Self { damage, steps: vec![step.to_owned()], ..Self::default() }
            }
            Remedy::Repair(plan) => {
                let lost = losses(log, plan);
                let warnings = if log.is_member() {
                    member_warnings(log, plan)
                } else {
                    lone_warnings(log, plan, &lost)
                };
                Self { damage, steps: steps(log, plan), lost: Some(lost), warnings }
            }
        }
    }
}

fn steps(log: &CheckedLog, plan: &Plan) -> Vec<String> {
    let inventory = &log.inventory;
    let mut steps = Vec::new();
    if let Some(metadata) = plan.new_metadata(log) {
        let step = if metadata.rejoining {
            "write the metadata anew, keeping the vote, with the member marked as rejoining"
        } else if inventory.source == MetadataSource::Inferred {
            "rebuild the metadata from the segments and snapshots"
        } else {
            "write both copies of the metadata anew"
        };
        steps.push(step.to_owned());
    }
    let base = SNAPSHOT.name(plan.offsets.start);
    match plan.base {
        Some(SalvagedBase { is_whole: true, .. }) => {
            steps.push(format!("give {base} a new header"))
        }
        Some(SalvagedBase { items: 0, .. }) => steps.push(format!("write {base} anew, empty")),
        Some(SalvagedBase { items, .. }) => {
            let items = counted(items, "item", "items");
            steps.push(format!("write {base} anew, with the {items} that can still be read"));
        }
        None if plan.offsets.start > inventory.start() => {
            steps.push(format!("start the log at {base}"))
        }
        None => {}
    }
    for (index, treatment) in &plan.segments {
        steps.push(match treatment {
            Treatment::Keep => continue,
            Treatment::Relink => {
                let name = inventory.segments[*index].name();
                format!("copy {name}, to link it to the segment before it")
            }
            Treatment::Rewrite(offsets) => {
                format!("write {} anew, with {}", SEGMENT.name(offsets.start), extent(offsets))
            }
        });
    }
    if !plan.removed.is_empty() {
        steps.push(format!("set aside {}", plan.removed.join(" ")));
    }
    let (aside, record) = (aside_name("NAME", plan.number), record_name(plan.number));
    steps.push(format!("keep each original as {aside}, and this account as {record}"));
    steps
}

fn lone_warnings(log: &CheckedLog, plan: &Plan, lost: &[Loss]) -> Vec<String> {
    let inventory = &log.inventory;
    let Range { start, end } = plan.offsets;
    let mut warnings = Vec::new();
    if lost.iter().any(|loss| loss.fate == Fate::State) {
        warnings.push(format!(
            "STATE IS LOST. No sound snapshot stands for the entries below offset {start}. Keys, \
             partitions and committed offsets that the base held are gone, except for the items \
             that can still be read, and the remaining entries are replayed on top of those. A \
             partition that is gone numbers its messages from 0 again. A program with its own \
             state machine is given just those items to restore. If you have a backup of {}, put \
             it back instead of repairing.",
            SNAPSHOT.name(start)
        ));
    }
    let changes_state = lost.iter().any(|it| it.fate == Fate::Placeholder && it.snapshot.is_none());
    if changes_state && inventory.metadata.is_store {
        warnings
            .push("The state is rebuilt without the lost entries that no snapshot covers.".into());
    } else if changes_state {
        warnings.push(
            "The state is rebuilt without the lost entries that no snapshot covers. A later `cas` \
             may then turn out differently from what its client was told, and later messages of \
             a topic may shift to lower offsets."
                .to_owned(),
        );
    }
    let is_open_ended = log.damage().iter().any(|place| place.open_ended);
    if is_open_ended
        || inventory.source == MetadataSource::Inferred
        || inventory.has_unexpected_segments()
    {
        warnings.push(format!(
            "The end of the log cannot be proven. If entries from offset {end} on were \
             acknowledged, they are gone as well, and new entries will get their offsets."
        ));
    }
    if inventory.source == MetadataSource::Inferred {
        warnings.push(
            "The node's name was in the metadata alone, so any lone node may open the repaired \
             log. No entry shows that it was a member of a cluster; if it was, do not repair it, \
             but move the directory away and let the member start empty."
                .to_owned(),
        );
    }
    warnings
}

fn member_warnings(log: &CheckedLog, plan: &Plan) -> Vec<String> {
    if plan.metadata.as_ref().is_some_and(|metadata| !metadata.rejoining) {
        return Vec::new();
    }
    let mut warnings = [
        MEMBERS_HEAL,
        "The entries that it drops may be ones that a MAJORITY DEPENDS ON. \
         They survive only if another member still has them.",
        "ALL OTHER MEMBERS MUST BE RUNNING for it to rejoin. Until it has heard from each of them \
         it takes no part, and the cluster is one member short.",
        "IF NO COPY IS LEFT, STOP AND REPAIR ALL MEMBERS before you start any. A repaired member \
         waits for those that are still damaged.",
    ]
    .map(str::to_owned)
    .to_vec();
    if log.inventory.source == MetadataSource::Inferred {
        warnings.push(
            "Its vote is lost with its metadata, so it starts as an empty member.".to_owned(),
        );
    }
    warnings
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.damage.is_empty() {
            return Ok(());
        }
        section(out, "Damage:", &self.damage)?;
        section(out, "\nPlan:", &self.steps)?;
        match &self.lost {
            Some(lost) if lost.is_empty() => writeln!(out, "\nNo entry is known to be lost.")?,
            Some(lost) => section(out, "\nLost:", lost)?,
            None => {}
        }
        self.warnings.iter().try_for_each(|warning| {
            writeln!(out, "\n{}", textwrap::fill(&format!("Warning: {warning}"), LINE_WIDTH))
        })
    }
}

fn section(out: &mut fmt::Formatter<'_>, title: &str, lines: &[impl fmt::Display]) -> fmt::Result {
    writeln!(out, "{title}")?;
    let bullet =
        textwrap::Options::new(LINE_WIDTH).initial_indent("  - ").subsequent_indent("    ");
    let bullet = bullet.word_splitter(textwrap::WordSplitter::NoHyphenation);
    lines
        .iter()
        .try_for_each(|line| writeln!(out, "{}", textwrap::fill(&line.to_string(), &bullet)))
}

impl fmt::Display for Loss {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries = counted(self.offsets.count(), "entry", "entries");
        let fate = match self.fate {
            Fate::Placeholder if self.offsets.count() == 1 => "replaced by a placeholder",
            Fate::Placeholder => "replaced by placeholders",
            Fate::Compacted => "dropped from the start of the log",
            Fate::Cut => "dropped, until the leader sends what the cluster has",
            Fate::State => "compacted earlier",
        };
        write!(out, "{} ({entries}): {fate}", self.offsets)?;
        match (&self.snapshot, self.fate) {
            (_, Fate::Cut) => Ok(()),
            (Some(snapshot), _) => write!(out, "; {snapshot} still holds the effect on the state"),
            (None, Fate::State) => {
                write!(out, "; the effect on the state is lost, in part or whole")
            }
            (None, _) => write!(out, "; no snapshot holds the effect on the state"),
        }
    }
}
