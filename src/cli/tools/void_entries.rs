//! Tells which entries are writes that were turned down after they entered the log.
//!
//! Only the state knows that. It is rebuilt when the first entry comes that could be one, and is
//! then kept in step with the entries.

use tracing::subscriber::{NoSubscriber, with_default};

use crate::audit::recheck;
use crate::disk::Dir;
use crate::error::Result;
use crate::log::Entry;
use crate::log::open::survey::Survey;
use crate::state::{State, may_be_void};
use crate::store::machine::Machine;
use crate::store::{StateMachine, history};
use crate::units::Offset;

/// How often the state lets go of what it knows of earlier entries, which would grow without end.
const FORGET_EVERY_ENTRIES: u64 = 1 << 16;

pub(super) struct VoidEntries<'a> {
    dir: &'a Dir,
    machine: Option<Machine<State>>,
    /// The state cannot be rebuilt, so no entry is taken for void.
    has_given_up: bool,
}

impl<'a> VoidEntries<'a> {
    pub fn new(dir: &'a Dir) -> Self {
        Self { dir, machine: None, has_given_up: false }
    }

    /// Takes each entry in turn, and says whether it is void.
    pub fn is_next(&mut self, entry: Entry<'_>) -> bool {
        self.machine.take_if(|machine| machine.applied.offset < entry.offset);
        if self.machine.is_none() && !self.has_given_up && may_be_void(entry.kind, entry.payload) {
            self.rebuild(entry.offset);
        }
        let Some(machine) = &mut self.machine else { return false };
        if machine.applied.offset == entry.offset {
            machine.apply(entry);
        }
        if entry.offset.0.is_multiple_of(FORGET_EVERY_ENTRIES) {
            machine.state.compacted(entry.offset);
        }
        machine.state.is_void(entry.offset)
    }

    fn rebuild(&mut self, offset: Offset) {
        // The engine would warn of each snapshot that a running node cleans up meanwhile.
        let rebuilt = with_default(NoSubscriber::new(), || {
            recheck::until_stable(self.dir, || state_at(self.dir, offset), |_| Vec::new())
        });
        self.machine = rebuilt.unwrap_or_else(|error| {
            tracing::warn!("{error}; so a write that was turned down may be shown as an entry");
            None
        });
        self.has_given_up = self.machine.is_none();
    }
}

/// `None` if there is no log any more.
fn state_at(dir: &Dir, offset: Offset) -> Result<Option<Machine<State>>> {
    // Listed first, so that no snapshot is newer than the survey.
    let names = dir.list()?;
    let Some(survey) = Survey::take(dir)? else { return Ok(None) };
    let snapshots = history::find_snapshots(dir, &names, &survey)?;
    Ok(Some(history::state_at(&snapshots, &survey.view, offset, &|_| {})?.0))
}
