//! `walnode verify`: checks every byte that matters, and lists all damage.

use std::fmt;

use serde::Serialize;

use super::output::{self, command, counted, extent, size};
use crate::audit::checker::{Checker, Depth, Note};
use crate::audit::damage::DamagedPlace;
use crate::audit::inventory::MetadataSource;
use crate::disk::Dir;
use crate::error::Quoted;
use crate::units::Offset;

#[derive(Serialize)]
struct Report<'a> {
    #[serde(skip)]
    dir: &'a Dir,
    #[serde(skip)]
    source: MetadataSource,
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

/// Returns whether the directory is sound.
pub(super) fn run(dir: &Dir, json: bool) -> anyhow::Result<bool> {
    let findings =
        Checker::new(dir, Depth::EveryByte, &output::bar("verifying")).look_until_settled()?;
    let (offsets, damage) = (findings.offsets(), findings.problems());
    let intact_end = findings.first_damaged_offset().unwrap_or(offsets.end);
    let snapshot_sizes = findings.snapshots.iter().map(|snapshot| snapshot.size_bytes);
    let segment_sizes = findings.segments.iter().map(|segment| segment.size_bytes);
    let report = Report {
        dir,
        source: findings.layout.source,
        directory: dir.path().to_string_lossy().into_owned(),
        sound: damage.is_empty(),
        first_offset: offsets.start.0,
        next_offset: offsets.end.0,
        last_intact_offset: (intact_end > offsets.start).then(|| intact_end.0 - 1),
        segments: findings.segments.len() as u64,
        snapshots: findings.snapshots.len() as u64,
        checked_bytes: snapshot_sizes.chain(segment_sizes).sum(),
        damage,
        notes: findings.notes(),
    };
    output::print(&report, json)?;
    Ok(report.sound)
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.damage.iter().try_for_each(|problem| writeln!(out, "damage: {problem}"))?;
        self.notes.iter().try_for_each(|note| writeln!(out, "{note}"))?;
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
        writeln!(out, "\nRun {} to see what can be saved.", command("repair", self.dir))
    }
}
