//! `walnode dump`: the entries, or the state that they lead to, as JSON lines.

use std::ops::ControlFlow;
use std::time::Duration;

use indicatif::ProgressBar;
use serde::Serialize;
use tracing::subscriber::{NoSubscriber, with_default};

use super::lines::Lines;
use super::output::{self, command};
use super::void_entries::VoidEntries;
use crate::audit::{self, intact_entries, recheck};
use crate::disk::Dir;
use crate::error::{Error, Quoted, Result};
use crate::log::open::survey::Survey;
use crate::log::{Entries, Entry, Kind, ReadOnlyLog};
use crate::protocol::reply::Content;
use crate::service::content;
use crate::snapshot::format::SNAPSHOT;
use crate::snapshot::set::Snapshots;
use crate::state::{Json, State};
use crate::store::history;
use crate::store::machine::Machine;
use crate::units::Offset;

/// How often a follower with nothing to print looks whether anyone still reads it.
const HANG_UP_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Serialize)]
struct EntryLine {
    offset: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    term: Option<u64>,
    #[serde(flatten)]
    content: Content,
}

impl EntryLine {
    fn new(entry: Entry<'_>, shows_term: bool) -> Self {
        Self {
            offset: entry.offset.0,
            term: shows_term.then_some(entry.term.0),
            content: content(entry.kind, entry.payload),
        }
    }
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum StateLine<'a> {
    Key { key: &'a Json, value: &'a Json },
    Partition { topic: &'a str, partition: u32, start_offset: u64, end_offset: u64 },
    Committed { group: &'a str, topic: &'a str, partition: u32, offset: u64 },
}

/// Prints the intact entries from `from` to `to`, inclusive. Returns whether all of them were.
pub(super) fn entries(dir: &Dir, from: Option<Offset>, to: Option<Offset>) -> anyhow::Result<bool> {
    // Lines that reach the terminal, even through a pipe, would be mixed up with a bar.
    let goes_to_a_file = std::fs::metadata("/dev/stdout").is_ok_and(|stdout| stdout.is_file());
    let bar = if goes_to_a_file { output::bar("dumping") } else { ProgressBar::hidden() };
    let end = to.map_or(Offset(u64::MAX), |to| Offset(to.0.saturating_add(1)));
    let mut lines = Lines::default();
    let mut void_entries = VoidEntries::new(dir);
    let dumped = intact_entries::read(dir, from, end, &output::progress(&bar), |entry, owner| {
        if !void_entries.is_next(entry) {
            lines.push(&EntryLine::new(entry, owner.is_replicated()));
        }
        if lines.has_failed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    drop(bar);
    lines.finish()?;
    let damage = dumped?;
    for place in &damage {
        tracing::error!("{place}");
    }
    if !damage.is_empty() {
        let verify = command("verify", dir);
        tracing::error!("the log is damaged; run {verify} to see all damage, and what to do");
    }
    Ok(damage.is_empty())
}

/// As [`entries`], for those that a member has set aside.
pub(super) fn set_aside(
    dir: &Dir,
    from: Option<Offset>,
    to: Option<Offset>,
) -> anyhow::Result<bool> {
    let end = to.map_or(Offset(u64::MAX), |to| Offset(to.0.saturating_add(1)));
    let mut lines = Lines::default();
    let dumped = audit::set_aside::read(dir, from.unwrap_or_default()..end, |entry| {
        lines.push(&EntryLine::new(entry, true));
        if lines.has_failed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    lines.finish()?;
    let damage = dumped?;
    damage.iter().for_each(|place| tracing::error!("{place}"));
    Ok(damage.is_empty())
}

/// Prints the committed entries from `from` to `to`, inclusive, waiting for those that are yet to come.
pub(super) fn follow(dir: Dir, from: Option<Offset>, to: Option<Offset>) -> anyhow::Result<bool> {
    let mut void_entries = VoidEntries::new(&dir);
    let log = ReadOnlyLog::open_in(dir.clone())?;
    let mut follower = log.follow(from.map_or_else(|| log.first_offset(), Ok)?);
    let (mut lines, mut timeout) = (Lines::default(), Duration::ZERO);
    let followed = loop {
        let entry = match follower.next_entry(timeout) {
            Ok(Some(entry)) => entry,
            Ok(None) => {
                // All that there is goes out before the wait.
                if !lines.flush_to_reader() {
                    break Ok(());
                }
                timeout = HANG_UP_INTERVAL;
                continue;
            }
            Err(error) => break Err(error),
        };
        timeout = Duration::ZERO;
        if to.is_none_or(|to| entry.offset <= to) && !void_entries.is_next(entry) {
            lines.push(&EntryLine::new(entry, false));
        }
        if lines.has_failed() || to.is_some_and(|to| entry.offset >= to) {
            break Ok(());
        }
    };
    lines.finish()?;
    Ok(followed.map(|()| true)?)
}

/// Prints the state that a start would recover: keys, then partitions, then committed offsets.
pub(super) fn state(dir: &Dir) -> anyhow::Result<bool> {
    let spinner = output::spinner("recovering the state");
    if recheck::until_stable(dir, || is_a_programs(dir), |_| Vec::new())? {
        anyhow::bail!(
            "{} was written through the library, so only the program that wrote it knows what its \
             entries mean; {} without --state prints them",
            Quoted(dir.path()),
            command("dump", dir)
        );
    }
    // The engine would warn of each snapshot that a running node cleans up meanwhile.
    let recovered = with_default(NoSubscriber::new(), || {
        recheck::until_stable(dir, || recover(dir), |_| Vec::new())
    });
    drop(spinner);
    let Some((state, survey, at)) = recovered? else { return Ok(true) };
    if survey.metadata.owner.is_replicated() {
        tracing::info!(
            "this is the state at offset {at}, the newest snapshot or the start of the log: only \
             the cluster knows which later entries are committed"
        );
    }

    let mut lines = Lines::default();
    let mut keys: Vec<_> = state.keys.iter().collect();
    keys.sort_unstable();
    keys.into_iter().for_each(|(key, value)| lines.push(&StateLine::Key { key, value }));
    for (id, partition) in &state.topics.partitions {
        let kept = partition.kept(survey.metadata.start.offset);
        let (topic, partition) = (&*id.topic, id.partition);
        let (start_offset, end_offset) = (kept.start, kept.end);
        lines.push(&StateLine::Partition { topic, partition, start_offset, end_offset });
    }
    for ((group, id), &offset) in &state.topics.committed {
        let (topic, partition) = (&*id.topic, id.partition);
        lines.push(&StateLine::Committed { group, topic, partition, offset });
    }
    lines.finish().map(|()| true)
}

/// Whether `dir` is a `Store`'s, a `Replica`'s or a bare `Log`'s, and so holds no node's state.
fn is_a_programs(dir: &Dir) -> Result<bool> {
    let names = dir.list()?;
    let Some(survey) = Survey::take(dir)? else { return Ok(false) };
    let metadata = &survey.metadata;
    if metadata.is_store || !metadata.owner.is_library() {
        return Ok(metadata.is_store);
    }
    // A node's directory has no owner either, once a repair has rebuilt its metadata. It is known by
    // a snapshot that a node can restore, or by a kind of entry that the library does not write.
    let snapshots = Snapshots::new(dir.clone(), metadata.newest.log_id);
    for offset in SNAPSHOT.among(&names).into_iter().rev() {
        match snapshots.read(offset).and_then(Machine::<State>::restore) {
            Ok(_) => return Ok(false),
            Err(Error::StateMachine(_)) => return Ok(true),
            Err(_) => {}
        }
    }
    let mut entries = Entries::new(survey.view.clone(), metadata.start.offset, survey.end.offset);
    while let Some(entry) = entries.next_any()? {
        if entry.kind != Kind::PLAIN && entry.kind != Kind::LOST {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The state, and the offset that it stands at. `None` if there is no log yet.
fn recover(dir: &Dir) -> Result<Option<(State, Survey, Offset)>> {
    // Listed first, so that no snapshot is newer than the survey.
    let names = dir.list()?;
    let Some(survey) = Survey::take(dir)? else {
        return history::expect_no_snapshots(dir, &names).map(|()| None);
    };
    let snapshots = history::find_snapshots(dir, &names, &survey)?;
    let (machine, _) = history::recover::<State>(&snapshots, &survey, &|_| {})?;
    Ok(Some((machine.state, survey, machine.applied.offset)))
}
