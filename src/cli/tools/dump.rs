//! `walnode dump`: the entries, or the state that they lead to, as JSON lines.

use std::io;
use std::ops::Range;

use indicatif::ProgressBar;
use serde::Serialize;
use tracing::subscriber::{NoSubscriber, with_default};

use super::output::{self, command};
use crate::audit::checker::size_of;
use crate::audit::damage::{DamagedPlace, settle};
use crate::audit::inventory::{Condition, Inventory, NeededSegment};
use crate::audit::segment_reader::walk;
use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::log::Entry;
use crate::log::open::survey::Survey;
use crate::protocol::output::write_escaped;
use crate::protocol::reply::Content;
use crate::state::{Json, State};
use crate::store::history;
use crate::units::Offset;

#[derive(Serialize)]
struct EntryLine {
    offset: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    term: Option<u64>,
    #[serde(flatten)]
    content: Content,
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
    let progress = if goes_to_a_file { output::bar("dumping") } else { ProgressBar::hidden() };
    let end = to.map_or(Offset(u64::MAX), |to| Offset(to.0.saturating_add(1)));
    let mut dumper = Dumper { dir, progress, lines: Lines::default(), next: from, end };
    let dumped = dumper.run();
    drop(dumper.progress);
    dumper.lines.flush();
    let problems = dumper.lines.finish().and(dumped)?;
    for problem in &problems {
        tracing::error!("{problem}");
    }
    if !problems.is_empty() {
        let (verify, repair) = (command("verify", dir), command("repair", dir));
        tracing::error!("the log is damaged; run {verify} to see all damage, then {repair}");
    }
    Ok(problems.is_empty())
}

struct Dumper<'a> {
    dir: &'a Dir,
    progress: ProgressBar,
    lines: Lines,
    /// `None` while the dump may start wherever the log does.
    next: Option<Offset>,
    end: Offset,
}

impl Dumper<'_> {
    /// Returns the damage to the entries that were asked for.
    fn run(&mut self) -> anyhow::Result<Vec<DamagedPlace>> {
        let mut problems = Vec::new();
        'layouts: loop {
            let layout = self.layout()?;
            if let Some(offset) = self.next.filter(|&next| next < layout.start()) {
                return Err(Error::Compacted { offset, first_offset: layout.start() }.into());
            }
            if !layout.source.describes_a_log() {
                return Ok(layout.problems);
            }
            let wanted = self.next.unwrap_or(layout.start())..self.end;
            let is_wanted = |link: &&NeededSegment| {
                link.header.first() < wanted.end && link.end.is_none_or(|end| end > wanted.start)
            };
            let links = layout.links.iter().filter(is_wanted);
            let sizes = links.clone().map(|link| size_of(self.dir, &link.header.name()));
            self.progress.set_length(sizes.sum::<Result<_>>()?);
            self.progress.set_position(0);
            for link in links {
                let found = self.dump(&layout, link);
                // A running node may have compacted or truncated the segment away since.
                let is_suspect = !found.as_ref().is_ok_and(Vec::is_empty);
                if is_suspect && self.layout()?.links.iter().all(|it| it.header != link.header) {
                    continue 'layouts;
                }
                problems.extend(found?.into_iter().filter(|problem| hits(problem, &wanted)));
            }
            return Ok(problems);
        }
    }

    fn dump(&mut self, layout: &Inventory, link: &NeededSegment) -> Result<Vec<DamagedPlace>> {
        if self.lines.failure.is_some() {
            return Ok(Vec::new());
        }
        let is_member = layout.metadata.owner.is_replicated();
        let walked = walk(self.dir, layout, link, &self.progress, &mut |entry: Entry<'_>| {
            if self.next.is_none_or(|next| next <= entry.offset) && entry.offset < self.end {
                self.next = Some(entry.offset + 1);
                self.lines.push(&EntryLine {
                    offset: entry.offset.0,
                    term: is_member.then_some(entry.term.0),
                    content: Content::new(entry.kind, entry.payload.to_vec()),
                });
            }
            Ok(())
        })?;
        Ok(walked.problems)
    }

    fn layout(&self) -> anyhow::Result<Inventory> {
        settle(|| Inventory::find(self.dir), unusable_files)
    }
}

fn unusable_files(layout: &Inventory) -> Vec<(String, u64)> {
    let is_unusable = |link: &&NeededSegment| {
        matches!(link.condition, Condition::Missing | Condition::BadHeader(_))
    };
    let segments = layout.links.iter().filter(is_unusable).map(|link| (link.header.name(), 0));
    layout.problems.iter().map(DamagedPlace::place).chain(segments).collect()
}

fn hits(problem: &DamagedPlace, wanted: &Range<Offset>) -> bool {
    let Some(offsets) = problem.offsets else { return problem.open_ended };
    offsets.first < wanted.end.0 && (problem.open_ended || offsets.last >= wanted.start.0)
}

/// Prints the state that a start would recover: keys, then partitions, then committed offsets.
pub(super) fn state(dir: &Dir) -> anyhow::Result<bool> {
    let spinner = output::spinner("recovering the state");
    // The engine would warn of each snapshot that a running node cleans up meanwhile.
    let recovered = with_default(NoSubscriber::new(), || settle(|| recover(dir), |_| Vec::new()));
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
    lines.flush();
    lines.finish().map(|()| true)
}

/// The state, and the offset that it stands at. `None` if there is no log yet.
fn recover(dir: &Dir) -> Result<Option<(State, Survey, Offset)>> {
    // Listed first, so that no snapshot is newer than the survey.
    let names = dir.list()?;
    let Some(survey) = Survey::take(dir)? else {
        return history::expect_no_snapshots(dir, &names).map(|()| None);
    };
    let snapshots = history::find_snapshots(dir, &names, &survey)?;
    let (machine, _) = history::recover::<State>(&snapshots, &survey)?;
    Ok(Some((machine.state, survey, machine.applied.offset)))
}

/// JSON lines on stdout. Nothing is written after the first failure.
#[derive(Default)]
struct Lines {
    buffer: Vec<u8>,
    failure: Option<io::Error>,
}

impl Lines {
    const BUFFER_BYTES: usize = 256 << 10;

    fn push(&mut self, line: &impl Serialize) {
        if self.failure.is_none() {
            self.failure = serde_json::to_writer(&mut self.buffer, line).err().map(Into::into);
            self.buffer.push(b'\n');
            if self.buffer.len() >= Self::BUFFER_BYTES {
                self.flush();
            }
        }
    }

    fn flush(&mut self) {
        if self.failure.is_none() {
            self.failure = write_escaped(&mut io::stdout().lock(), &self.buffer).err();
        }
        self.buffer.clear();
    }

    fn finish(self) -> anyhow::Result<()> {
        self.failure.map_or(Ok(()), |error| {
            Err(anyhow::Error::new(error).context("cannot write to stdout"))
        })
    }
}
