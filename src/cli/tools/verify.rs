//! `walnode verify`: checks every byte that matters, and lists all damage.

use std::fmt;

use serde::Serialize;

use super::output::{self, MEMBERS_HEAL, command, counted, extent, size};
use crate::audit::checked_log::CheckedLog;
use crate::audit::checker::{Checker, Depth};
use crate::audit::damage::DamagedPlace;
use crate::audit::inventory::MetadataSource;
use crate::disk::Dir;
use crate::error::Quoted;
use crate::log::format::names::INDEX;
use crate::log::open::listing::FOREIGN;
use crate::units::Offset;

#[derive(Serialize)]
struct Verification<'a> {
    #[serde(skip)]
    dir: &'a Dir,
    #[serde(skip)]
    source: MetadataSource,
    #[serde(skip)]
    is_member: bool,
    directory: String,
    sound: bool,
    first_offset: u64,
    next_offset: u64,
    /// Every entry up to this one is intact.
    last_intact_offset: Option<u64>,
    segments: u64,
    snapshots: u64,
    checked_bytes: u64,
    damage: Vec<DamagedPlace>,
    notes: Vec<Note>,
}

/// Something to know that is not damage.
#[derive(Serialize)]
struct Note {
    kind: &'static str,
    file: String,
    text: String,
}

/// Returns whether the directory is sound.
pub(super) fn run(dir: &Dir, json: bool) -> anyhow::Result<bool> {
    let bar = output::bar("verifying");
    let log = Checker::new(dir, Depth::EveryByte, &output::progress(&bar)).check_until_stable()?;
    drop(bar);
    let (offsets, damage) = (log.offsets(), log.damage());
    let intact_end = log.first_damaged_offset().unwrap_or(offsets.end);
    let snapshot_sizes = log.snapshots.iter().map(|snapshot| snapshot.size_bytes);
    let segment_sizes = log.segments.iter().map(|segment| segment.size_bytes);
    let report = Verification {
        dir,
        source: log.inventory.source,
        is_member: log.is_member(),
        directory: dir.path().to_string_lossy().into_owned(),
        sound: damage.is_empty(),
        first_offset: offsets.start.0,
        next_offset: offsets.end.0,
        last_intact_offset: (intact_end > offsets.start).then(|| intact_end.0 - 1),
        segments: log.segments.len() as u64,
        snapshots: log.snapshots.len() as u64,
        checked_bytes: snapshot_sizes.chain(segment_sizes).sum(),
        damage,
        notes: notes(&log),
    };
    output::print(&report, json)?;
    Ok(report.sound)
}

fn notes(log: &CheckedLog) -> Vec<Note> {
    let mut notes = Vec::new();
    for (needed, segment) in log.inventory.segments.iter().zip(&log.segments) {
        if let Some(torn) = &segment.contents.torn {
            let text = format!(
                "a write of {} at byte {} is torn, or still under way; nothing shows that it was \
                 acknowledged, so the next start trims it",
                counted(torn.end - torn.start, "byte", "bytes"),
                torn.start
            );
            notes.push(Note { kind: "torn_tail", file: needed.name(), text });
        }
        if segment.placeholders > 0 {
            let entries = counted(segment.placeholders, "entry", "entries");
            let text = format!("an earlier repair gave up {entries} here");
            notes.push(Note { kind: "lost_entries", file: needed.name(), text });
        }
        if segment.has_bad_index {
            let text = "it is incomplete or damaged, but only a cache, and safe to delete".into();
            notes.push(Note { kind: "bad_index", file: INDEX.name(needed.header.first()), text });
        }
    }
    for file in &log.inventory.foreign {
        notes.push(Note { kind: "foreign_file", file: file.clone(), text: FOREIGN.to_owned() });
    }
    notes
}

impl fmt::Display for Verification<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.damage.iter().try_for_each(|place| writeln!(out, "damage: {place}"))?;
        for Note { file, text, .. } in &self.notes {
            writeln!(out, "note: {file}: {text}")?;
        }
        let path = Quoted(self.dir.path());
        if self.source.describes_a_log() {
            writeln!(
                out,
                "Checked {} in {} and {}: {}.",
                size(self.checked_bytes),
                counted(self.segments, "segment", "segments"),
                counted(self.snapshots, "snapshot", "snapshots"),
                extent(&(Offset(self.first_offset)..Offset(self.next_offset))),
            )?;
        }
        if self.source == MetadataSource::Unborn {
            return writeln!(out, "{path} is sound, and holds no log yet.");
        }
        if self.sound {
            return writeln!(out, "{path} is sound.");
        }
        let places = counted(self.damage.len() as u64, "place", "places");
        write!(out, "{path} is damaged in {places}.")?;
        if let Some(offset) = self.last_intact_offset {
            write!(out, " Every entry up to offset {offset} is intact.")?;
        }
        if self.is_member {
            return writeln!(out, "\n{MEMBERS_HEAL}");
        }
        writeln!(out, "\nRun {} to see what can be saved.", command("repair", self.dir))
    }
}
