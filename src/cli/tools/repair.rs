//! `walnode repair`: makes a damaged directory sound, losing as little as it can.
//!
//! [`plan`] decides, from the findings alone, and [`summary`] puts that to a person. Then [`stage`]
//! writes every new file beside the old ones, and [`swap`] puts them all in place, or none.

use anyhow::{Context, bail};
use serde::Serialize;

use super::output::{self, command};
use super::summary::Summary;
use crate::audit::checker::{CheckedLog, Checker, Depth};
use crate::audit::inventory::MetadataSource;
use crate::audit::repair::plan::Plan;
pub(crate) use crate::audit::repair::swap::is_record;
use crate::audit::repair::{base, stage, swap};
use crate::disk::Dir;
use crate::error::Quoted;

#[derive(Serialize)]
struct Report<'a> {
    #[serde(skip)]
    dir: &'a Dir,
    directory: String,
    /// As the command leaves it.
    sound: bool,
    applied: bool,
    #[serde(flatten)]
    summary: &'a Summary,
}

/// What a directory needs.
pub(crate) enum Need {
    Nothing,
    /// The rest of an interrupted repair.
    Finishing,
    Repair(Box<Plan>),
}

/// Returns whether the directory is sound in the end.
pub(crate) fn run(dir: &Dir, apply: bool, json: bool) -> anyhow::Result<bool> {
    let _lock = apply.then(|| dir.lock()).transpose()?;
    let progress = output::bar("checking");
    let mut examiner = Checker::new(dir, Depth::EveryByte, &progress);
    let findings = examiner.look_until_settled()?;
    progress.finish_and_clear();
    let need = Need::of(dir, &findings)?;
    let summary = Summary::new(&findings, &need);
    if !json {
        output::print(&summary, false)?;
    }

    let mut sound = matches!(need, Need::Nothing);
    let applied = apply && !sound;
    if applied {
        let _spinner = output::spinner("repairing");
        need.meet(dir, &findings, &summary)?;
        sound = examiner.look()?.problems().is_empty();
    }
    let directory = dir.path().to_string_lossy().into_owned();
    output::print(&Report { dir, directory, sound, applied, summary: &summary }, json)?;
    Ok(sound)
}

impl Need {
    pub fn of(dir: &Dir, findings: &CheckedLog) -> anyhow::Result<Self> {
        Ok(match findings.layout.source {
            MetadataSource::Repairing => Self::Finishing,
            MetadataSource::Unrecognised => bail!(
                "no file in {} has a sound walnode header, so nothing can be saved; restore a \
                 backup, or move the directory away to start afresh",
                Quoted(dir.path())
            ),
            _ if findings.problems().is_empty() => Self::Nothing,
            _ => Self::Repair(Box::new(Plan::new(findings, base::Remains::find(dir, findings)?))),
        })
    }

    /// The caller holds the lock, and took the findings under it.
    pub fn meet(&self, dir: &Dir, findings: &CheckedLog, summary: &Summary) -> anyhow::Result<()> {
        let again =
            || format!("the repair is unfinished; run {} again", command("repair --apply", dir));
        if let Self::Repair(plan) = self {
            let swap = swap::Swap::begin(dir, plan.number)?;
            let staged = stage::stage(&swap, findings, plan);
            if let Err(error) = staged.and_then(|()| swap.put_record(&summary.to_string())) {
                // Abandoned files must not keep a full disk full.
                let _ = swap::discard(dir);
                return Err(error).context("the repair failed, and the log is as it was");
            }
            swap.commit().with_context(again)?;
        }
        swap::finish(dir).with_context(again)
    }
}

impl std::fmt::Display for Report<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (path, dir) = (Quoted(self.dir.path()), self.dir);
        match (self.applied, self.sound) {
            (false, true) => writeln!(out, "{path} is sound; there is nothing to repair."),
            (false, false) => {
                let apply = command("repair --apply", dir);
                writeln!(out, "\nNothing was changed. To go ahead, stop the node and run {apply}.")
            }
            (true, true) => writeln!(out, "\n{path} is repaired, and sound."),
            (true, false) => {
                writeln!(
                    out,
                    "\nThat is done, but there is more damage. Run {}.",
                    command("repair", dir)
                )
            }
        }
    }
}
