//! What a start would do. The half of recovery that decides is run for real, on a state of nothing.

use std::fmt;

use serde::Serialize;
use tracing::subscriber::{NoSubscriber, with_default};

use super::damage::{DamagedPlace, settle};
use super::inventory::Inventory;
use crate::cli::tools::output::{Span, counted};
use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::log::Entry;
use crate::log::open::survey::Survey;
use crate::snapshot::format::{SNAPSHOT, SNAPSHOT_DRAFT};
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::store::{StateMachine, history};
use crate::units::Offset;

#[derive(Default, Serialize)]
pub(crate) struct Forecast {
    outcome: Outcome,
    /// The snapshot that it loads.
    snapshot: Option<String>,
    /// The entries that it reads after that.
    replays: Option<Span>,
    torn_bytes: u64,
    /// What interrupted work has left behind, to be deleted.
    leftovers: Vec<String>,
}

#[derive(Default, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    #[default]
    Creates,
    Starts,
    Refuses,
}

impl Forecast {
    /// Also returns the damage that recovery meets.
    pub fn make(dir: &Dir, layout: &Inventory) -> anyhow::Result<(Self, Vec<DamagedPlace>)> {
        let places =
            |(_, met): &(_, Vec<DamagedPlace>)| met.iter().map(DamagedPlace::place).collect();
        // What the engine would warn of is in the report.
        let rehearsed =
            with_default(NoSubscriber::new(), || settle(|| rehearse(dir, layout), places));
        rehearsed.or_else(|error| match error.downcast()? {
            Error::Damaged(damage) => {
                let offsets = damage.offset.map(|offset| format!(" (offset {offset})"));
                let mut problem = DamagedPlace::from(*damage);
                problem.problem.extend(offsets);
                Ok((Self { outcome: Outcome::Refuses, ..Self::default() }, vec![problem]))
            }
            error => Err(error.into()),
        })
    }
}

fn rehearse(dir: &Dir, layout: &Inventory) -> Result<(Forecast, Vec<DamagedPlace>)> {
    // Listed first, so that no snapshot is newer than the survey.
    let names = dir.list()?;
    let Some(survey) = Survey::take(dir)? else {
        return history::expect_no_snapshots(dir, &names).map(|()| Default::default());
    };
    let start = survey.metadata.start.offset;
    let mut forecast = Forecast {
        outcome: Outcome::Starts,
        torn_bytes: survey.torn.as_ref().map_or(0, |torn| torn.end - torn.start),
        leftovers: survey.leftovers.clone(),
        ..Forecast::default()
    };
    let mut met = Vec::new();
    let is_a_bare_log = start > Offset(0) && !survey.metadata.has_base && !layout.needs_base();
    if !is_a_bare_log {
        let snapshots = history::find_snapshots(dir, &names, &survey)?;
        let from = history::recover::<Nothing>(&snapshots, &survey)?.1.from;
        forecast.snapshot = (from > Offset(0)).then(|| SNAPSHOT.name(from));
        forecast.replays = Span::of(&(from..survey.end.offset));
        for offset in SNAPSHOT.among(&names) {
            if offset < start {
                forecast.leftovers.push(SNAPSHOT.name(offset));
            } else if offset > from {
                let passed_over = snapshots.read(offset).and_then(|mut it| it.check_to_end());
                met.extend(DamagedPlace::catch(passed_over)?.err());
            }
        }
        let drafts = SNAPSHOT_DRAFT.among(&names).into_iter();
        forecast.leftovers.extend(drafts.map(|offset| SNAPSHOT_DRAFT.name(offset)));
    }
    Ok((forecast, met))
}

impl fmt::Display for Forecast {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.outcome {
            Outcome::Creates => return writeln!(out, "Recovery would create an empty log."),
            Outcome::Refuses => return writeln!(out, "Recovery would refuse to start."),
            Outcome::Starts => {}
        }
        let mut steps = Vec::new();
        steps.extend(self.snapshot.iter().map(|snapshot| format!("load {snapshot}")));
        steps.extend(self.replays.map(|offsets| format!("replay {offsets}")));
        if self.torn_bytes > 0 {
            steps.push(format!(
                "trim a torn write of {}",
                counted(self.torn_bytes, "byte", "bytes")
            ));
        }
        if !self.leftovers.is_empty() {
            steps.push(format!("delete what is left over ({})", self.leftovers.join(" ")));
        }
        match steps.is_empty() {
            true => writeln!(out, "Recovery would have nothing to do."),
            false => writeln!(out, "Recovery would {}.", steps.join(", then ")),
        }
    }
}

/// Takes any snapshot and any entry, so that the forecast holds for any state machine.
#[derive(Clone, Default)]
struct Nothing;

impl StateMachine for Nothing {
    type Output = ();

    fn apply(&mut self, _: Entry<'_>) {}

    fn snapshot(&self, _: &mut SnapshotWriter) -> Result<()> {
        Ok(())
    }

    fn restore(_: &mut SnapshotReader) -> Result<Self> {
        Ok(Self)
    }
}
