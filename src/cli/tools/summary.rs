//! A plan in words: the damage, the steps, exactly what is lost, and what follows from that.

use std::fmt;
use std::ops::Range;

use serde::Serialize;

use super::output::{Span, counted, extent};
use super::repair::Need;
use crate::audit::checker::CheckedLog;
use crate::audit::damage::DamagedPlace;
use crate::audit::inventory::MetadataSource;
use crate::audit::repair::base::Remains;
use crate::audit::repair::plan::{Plan, Treatment};
use crate::audit::repair::swap::{aside_name, record_name};
use crate::log::format::names::SEGMENT;
use crate::snapshot::format::SNAPSHOT;
use crate::units::Offset;

const LINE_WIDTH: usize = 80;

#[derive(Default, Serialize)]
pub(crate) struct Summary {
    damage: Vec<DamagedPlace>,
    steps: Vec<String>,
    /// `None` while an earlier repair is finished, whose own record has its losses.
    pub lost: Option<Vec<Loss>>,
    warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Loss {
    pub offsets: Span,
    pub fate: Fate,
    /// A sound snapshot that holds the effect of these entries.
    pub snapshot: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Fate {
    /// The offsets stay taken, and reading one is an error.
    Placeholder,
    /// The log starts above them from now on.
    Compacted,
    /// A member drops them, to be sent them again.
    Cut,
    /// They were compacted long ago, and the base that held their effect is damaged.
    State,
}

impl Summary {
    pub fn new(findings: &CheckedLog, need: &Need) -> Self {
        let damage = findings.problems();
        match need {
            Need::Nothing => Self { lost: Some(Vec::new()), ..Self::default() },
            Need::Finishing => {
                let step = "finish that repair; the newest repair-N.txt then says what it lost";
                Self { damage, steps: vec![step.to_owned()], ..Self::default() }
            }
            Need::Repair(plan) => {
                let lost = losses(findings, plan);
                let warnings = match findings.is_member() {
                    true => member_warnings(findings, plan),
                    false => lone_warnings(findings, plan, &lost),
                };
                Self { damage, steps: steps(findings, plan), lost: Some(lost), warnings }
            }
        }
    }
}

fn steps(findings: &CheckedLog, plan: &Plan) -> Vec<String> {
    let layout = &findings.layout;
    let mut steps = Vec::new();
    if let Some(metadata) = plan.metadata.as_ref().filter(|_| plan.changes_metadata(findings)) {
        steps.push(
            match layout.source {
                _ if metadata.rejoining => {
                    "write the metadata anew, keeping the vote, with the member marked as rejoining"
                }
                MetadataSource::Inferred => "rebuild the metadata from the segments and snapshots",
                _ => "write both copies of the metadata anew",
            }
            .to_owned(),
        );
    }
    let base = SNAPSHOT.name(plan.offsets.start);
    match plan.base {
        Some(Remains { is_whole: true, .. }) => steps.push(format!("give {base} a new header")),
        Some(Remains { items: 0, .. }) => steps.push(format!("write {base} anew, empty")),
        Some(Remains { items, .. }) => {
            let items = counted(items, "item", "items");
            steps.push(format!("write {base} anew, with the {items} that can still be read"));
        }
        None if plan.offsets.start > layout.start() => {
            steps.push(format!("start the log at {base}"))
        }
        None => {}
    }
    for (index, treatment) in &plan.segments {
        steps.push(match treatment {
            Treatment::Keep => continue,
            Treatment::Relink => {
                let name = layout.links[*index].header.name();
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

fn losses(findings: &CheckedLog, plan: &Plan) -> Vec<Loss> {
    let (before, after) = (findings.offsets(), &plan.offsets);
    let mut losses = Vec::<Loss>::new();
    let mut lose = |offsets: Range<Offset>, fate, snapshot: Option<Offset>| {
        let Some(offsets) = Span::of(&offsets) else { return };
        let snapshot = snapshot.map(|offset| SNAPSHOT.name(offset));
        match losses.last_mut().filter(|last| (last.fate, &last.snapshot) == (fate, &snapshot)) {
            Some(last) if last.offsets.last + 1 == offsets.first => {
                last.offsets.last = offsets.last
            }
            _ => losses.push(Loss { offsets, fate, snapshot }),
        }
    };
    if findings.is_member() {
        lose(after.end..before.end, Fate::Cut, None);
        return losses;
    }
    if plan.base.is_some_and(|remains| !remains.is_whole) {
        lose(Offset(0)..after.start, Fate::State, None);
    }
    lose(before.start..after.start, Fate::Compacted, Some(after.start));
    let newest = plan.snapshots(findings).pop();
    let covered_end = newest.unwrap_or_default().max(after.start);
    for offsets in findings.segments.iter().flat_map(|segment| &segment.walked.unproven) {
        lose(
            offsets.start.max(after.start)..offsets.end.min(covered_end),
            Fate::Placeholder,
            newest,
        );
        lose(offsets.start.max(covered_end)..offsets.end, Fate::Placeholder, None);
    }
    losses
}

fn lone_warnings(findings: &CheckedLog, plan: &Plan, lost: &[Loss]) -> Vec<String> {
    let (layout, Range { start, end }) = (&findings.layout, plan.offsets.clone());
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
    if lost.iter().any(|loss| loss.fate == Fate::Placeholder && loss.snapshot.is_none()) {
        warnings.push(
            "The state is rebuilt without the lost entries that no snapshot covers. A later `cas` \
             may then turn out differently from what its client was told, and later messages of \
             a topic may shift to lower offsets."
                .to_owned(),
        );
    }
    let is_open_ended = findings.problems().iter().any(|problem| problem.open_ended);
    if is_open_ended
        || layout.source == MetadataSource::Inferred
        || layout.has_unexpected_segments()
    {
        warnings.push(format!(
            "The end of the log cannot be proven. If entries from offset {end} on were \
             acknowledged, they are gone as well, and new entries will get their offsets."
        ));
    }
    if layout.source == MetadataSource::Inferred {
        warnings.push(
            "The node's name was in the metadata alone, so any lone node may open the repaired \
             log. No entry shows that it was a member of a cluster; if it was, do not repair it, \
             but move the directory away and let the member start empty."
                .to_owned(),
        );
    }
    warnings
}

fn member_warnings(findings: &CheckedLog, plan: &Plan) -> Vec<String> {
    if plan.metadata.as_ref().is_some_and(|metadata| !metadata.rejoining) {
        return Vec::new();
    }
    let mut warnings = [
        "THIS IS A MEMBER OF A CLUSTER, and the entries that it drops may be ones that a MAJORITY \
         DEPENDS ON. They survive only if another member still has them.",
        "ALL OTHER MEMBERS MUST BE RUNNING for it to rejoin. Until it has heard from each of them \
         it takes no part, and the cluster is one member short.",
        "REPAIR ONE MEMBER AT A TIME, and let it catch up before you touch the next.",
    ]
    .map(str::to_owned)
    .to_vec();
    if findings.layout.source == MetadataSource::Inferred {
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
