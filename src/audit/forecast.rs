//! What a start would do. The half of recovery that decides is run for real, on a state of nothing.

use tracing::subscriber::{NoSubscriber, with_default};

use super::damage::{DamagedPlace, Span};
use super::inventory::Inventory;
use super::recheck;
use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::log::Entry;
use crate::log::format::signature::Signature;
use crate::log::open::listing::Listing;
use crate::log::open::survey::Survey;
use crate::snapshot::format::{SNAPSHOT, SNAPSHOT_TEMP};
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::store::{StateMachine, history};
use crate::units::Offset;

#[derive(Default)]
pub(crate) struct Forecast {
    pub outcome: Outcome,
    /// The snapshot that it loads.
    pub snapshot: Option<String>,
    /// The entries that it reads after that.
    pub replays: Option<Span>,
    pub torn_bytes: u64,
    /// What interrupted work has left behind, to be deleted.
    pub leftovers: Vec<String>,
}

#[derive(Default, PartialEq)]
pub(crate) enum Outcome {
    #[default]
    Creates,
    Starts,
    Refuses,
}

impl Forecast {
    /// Also returns the damage that recovery meets.
    pub fn make(dir: &Dir, inventory: &Inventory) -> Result<(Self, Vec<DamagedPlace>)> {
        // What recovery would warn of is in the result.
        let rehearsed = with_default(NoSubscriber::new(), || {
            recheck::until_stable(dir, || rehearse(dir, inventory), |(_, met)| met.clone())
        });
        let Err(Error::Damaged(damage)) = &rehearsed else { return rehearsed };
        let mut place = DamagedPlace::from(&**damage);
        if let Some(offset) = damage.offset {
            place.problem += &format!(" (offset {offset})");
        }
        Ok((Self { outcome: Outcome::Refuses, ..Self::default() }, vec![place]))
    }
}

fn rehearse(dir: &Dir, inventory: &Inventory) -> Result<(Forecast, Vec<DamagedPlace>)> {
    // Listed first, so that no snapshot is newer than the survey.
    let names = Listing::take(dir)?.names;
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
    let is_a_bare_log = start > Offset(0) && !survey.metadata.has_base && !inventory.needs_base();
    if !is_a_bare_log {
        let snapshots = history::find_snapshots(dir, &names, &survey)?;
        let from = history::recover::<Nothing>(&snapshots, &survey, &|_| {})?.1.from;
        forecast.snapshot = (from > Offset(0)).then(|| SNAPSHOT.name(from));
        forecast.replays = Span::of(&(from..survey.end.offset));
        for offset in SNAPSHOT.among(&names) {
            if offset < start {
                let name = SNAPSHOT.name(offset);
                let is_ours = Signature::of(dir, &name)?.is_of_log(survey.metadata.newest.log_id);
                forecast.leftovers.extend(is_ours.then_some(name));
            } else if offset > from {
                let passed_over = snapshots.read(offset).and_then(|mut it| it.check_to_end());
                met.extend(DamagedPlace::catch(passed_over)?.err());
            }
        }
        let temp_files = SNAPSHOT_TEMP.among(&names).into_iter();
        forecast.leftovers.extend(temp_files.map(|offset| SNAPSHOT_TEMP.name(offset)));
    }
    Ok((forecast, met))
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
