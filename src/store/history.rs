//! Snapshots and log together, read but not changed: finds the snapshots, and rebuilds the state.
//!
//! The invariant: the log starts at a snapshot, the *base*, unless it starts at 0. Base plus log is
//! the whole history. Newer snapshots only save time, so damage to one of them costs only time.

use std::sync::Arc;

use super::machine::{Machine, StateMachine, catching_panics};
use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::log::Entries;
use crate::log::open::listing::Listing;
use crate::log::open::survey::Survey;
use crate::log::read::view::View;
use crate::snapshot::format::SNAPSHOT;
use crate::snapshot::set::Snapshots;
use crate::units::{Offset, Position};

/// Checks that the snapshots among `names` fit the surveyed log, by their headers.
pub(crate) fn find_snapshots(dir: &Dir, names: &[String], survey: &Survey) -> Result<Snapshots> {
    let snapshots = Snapshots::new(dir.clone(), survey.metadata.newest.log_id);
    let (start, end) = (survey.metadata.start, survey.end.offset);
    if start.offset > Offset(0) {
        snapshots
            .discover(start.offset)
            .map_err(|error| explain_missing_base(dir, survey, error))?;
    }
    for offset in SNAPSHOT.among(names) {
        let is_foreign = survey.foreign.contains(&SNAPSHOT.name(offset));
        if offset < start.offset || is_foreign || snapshots.get(offset).is_some() {
            continue;
        }
        match snapshots.discover(offset) {
            // A snapshot is written only once the entries below it are durable, so it is a witness.
            Ok(_) if offset > end => {
                let newest = survey.view.newest();
                let problem =
                    format!("the log ends here, but a snapshot shows that it reached {offset}");
                return Err(dir.damaged(&newest.header.name(), newest.size, Some(end), problem));
            }
            Ok(_) => {}
            Err(error) => pass_over(offset, error)?,
        }
    }
    Ok(snapshots)
}

/// A bare `Log` is cut without a snapshot. It is sound, but no state can be rebuilt from it.
fn explain_missing_base(dir: &Dir, survey: &Survey, error: Error) -> Error {
    if survey.metadata.has_state() || !matches!(error, Error::Damaged(_)) {
        return error;
    }
    let owner = format!(
        "a `Log` whose entries below offset {} were removed without a snapshot, as \
         `truncate_before` does",
        survey.metadata.start.offset
    );
    let claimant = "a `Store` or a node, whose state needs them; open it as a `Log`".to_owned();
    Error::WrongOwner { path: dir.path().to_owned(), owner, claimant }
}

/// Snapshots without a log mean that the log is lost, never that the directory is new.
pub(crate) fn expect_no_snapshots(dir: &Dir, names: &[String]) -> Result<()> {
    match SNAPSHOT.among(&Listing::of(dir, names.to_vec())?.names).last() {
        None => Ok(()),
        Some(&offset) => {
            let problem = "the log and the metadata that belong with it are missing";
            Err(dir.damaged(&SNAPSHOT.name(offset), Position(0), None, problem))
        }
    }
}

/// Loads the newest usable snapshot at or below `offset`. Also says whether the state machine turned
/// down a newer one that was sound.
fn load<S: StateMachine>(
    snapshots: &Snapshots,
    first: Offset,
    offset: Offset,
) -> Result<(Machine<S>, bool)> {
    let mut met_foreign_snapshot = false;
    let candidates = snapshots.list().into_iter().rev().map(|snapshot| snapshot.at.offset);
    for candidate in candidates.filter(|&candidate| first < candidate && candidate <= offset) {
        match snapshots.read(candidate).and_then(Machine::restore) {
            Ok(machine) => return Ok((machine, met_foreign_snapshot)),
            Err(error) => {
                met_foreign_snapshot |= matches!(error, Error::StateMachine(_));
                pass_over(candidate, error)?;
                // A snapshot that cannot be restored must never become the base.
                snapshots.forget(candidate);
            }
        }
    }
    let machine = match first {
        Offset(0) => Machine::default(),
        base => Machine::restore(snapshots.read(base)?)?,
    };
    Ok((machine, met_foreign_snapshot))
}

/// Logs that the snapshot at `offset` is skipped, since the log can replace it. An I/O error is
/// returned instead, as the disk may be failing.
fn pass_over(offset: Offset, error: Error) -> Result<()> {
    match error {
        Error::Damaged(damage) => tracing::warn!(
            "{damage}; the log makes up for this snapshot; a cluster member removes it by itself, \
             and elsewhere `walnode repair` would set it aside"
        ),
        error if matches!(error, Error::StateMachine(_)) || error.is_foreign_file() => {
            tracing::warn!(
                "cannot use {}: {error}; the log makes up for it",
                SNAPSHOT.name(offset)
            );
        }
        error => return Err(error),
    }
    Ok(())
}

/// What a recovery did.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Replay {
    /// The offset of the snapshot that was loaded, or 0.
    pub from: Offset,
    pub applied: u64,
    pub lost: u64,
    /// A snapshot was sound, but the state machine could not restore it.
    pub met_foreign_snapshot: bool,
}

/// Rebuilds the state at `offset`: loads a snapshot, and replays the entries after it.
pub(crate) fn state_at<S: StateMachine>(
    snapshots: &Snapshots,
    view: &Arc<View>,
    offset: Offset,
    set_up: &dyn Fn(&mut S),
) -> Result<(Machine<S>, Replay)> {
    catching_panics(|| {
        let (mut machine, met_foreign_snapshot) =
            load::<S>(snapshots, view.start().offset, offset)?;
        set_up(&mut machine.state);
        let from = machine.applied.offset;
        let lost = machine.replay(Entries::new(view.clone(), from, offset))?;
        let applied = machine.applied.offset - from - lost;
        Ok((machine, Replay { from, applied, lost, met_foreign_snapshot }))
    })
}

/// Rebuilds the state as a start does.
pub(crate) fn recover<S: StateMachine>(
    snapshots: &Snapshots,
    survey: &Survey,
    set_up: &dyn Fn(&mut S),
) -> Result<(Machine<S>, Replay)> {
    let (first, end) = (survey.metadata.start.offset, survey.end.offset);
    let (mut machine, replay) = if survey.metadata.owner.is_replicated() {
        // Only the cluster knows which entries after the snapshot are committed. The whole
        // history is checked all the same, so that a member with damage never votes or leads.
        let (mut machine, _) = load::<S>(snapshots, first, end)?;
        set_up(&mut machine.state);
        let from = machine.applied.offset;
        if Offset(0) < first && first < from {
            snapshots.read(first)?.check_to_end()?;
        }
        let mut entries = Entries::new(survey.view.clone(), first, end);
        while entries.next_any()?.is_some() {}
        (machine, Replay { from, ..Replay::default() })
    } else {
        state_at(snapshots, &survey.view, end, set_up)?
    };
    machine.state.compacted(first);
    Ok((machine, replay))
}
