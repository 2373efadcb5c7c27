//! `walnode repair`: makes a damaged directory sound, losing as little as it can.

use serde::Serialize;

use super::output::{self, command};
use super::summary::Summary;
use crate::audit::checker::{Checker, Depth};
use crate::audit::repair::Remedy;
use crate::disk::Dir;
use crate::error::Quoted;
use crate::log::open::recovery;

#[derive(Serialize)]
struct RepairReport<'a> {
    #[serde(skip)]
    dir: &'a Dir,
    directory: String,
    /// As the command leaves it.
    sound: bool,
    applied: bool,
    #[serde(flatten)]
    summary: &'a Summary,
}

/// Returns whether the directory is sound in the end.
pub(super) fn run(dir: &Dir, apply: bool, json: bool) -> anyhow::Result<bool> {
    let _lock = apply.then(|| recovery::lock(dir)).transpose()?;
    let bar = output::bar("checking");
    let progress = output::progress(&bar);
    let mut checker = Checker::new(dir, Depth::EveryByte, &progress);
    let log = checker.check_until_stable()?;
    bar.finish_and_clear();
    let remedy = Remedy::choose(dir, &log)?;
    let summary = Summary::new(&log, &remedy);
    if !json {
        output::print(&summary, false)?;
    }

    let mut sound = matches!(remedy, Remedy::Nothing);
    let applied = apply && !sound;
    if applied {
        let _spinner = output::spinner("repairing");
        remedy.apply(dir, &log, &summary.to_string())?;
        sound = checker.check()?.damage().is_empty();
    }
    let directory = dir.path().to_string_lossy().into_owned();
    output::print(&RepairReport { dir, directory, sound, applied, summary: &summary }, json)?;
    Ok(sound)
}

impl std::fmt::Display for RepairReport<'_> {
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
