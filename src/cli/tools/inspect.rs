//! `walnode inspect`: a directory at a glance, and what recovery would do with it.

use std::fmt;

use serde::Serialize;

use super::output::{self, command, counted, extent, size};
use crate::audit::checked_log::CheckedLog;
use crate::audit::checker::{Checker, Depth};
use crate::audit::damage::DamagedPlace;
use crate::audit::forecast::{Forecast, Outcome};
use crate::audit::inventory::{Condition, MetadataSource};
use crate::cluster::identity::ClusterId;
use crate::disk::Dir;
use crate::error::Quoted;
use crate::log::format::metadata::Owner;
use crate::log::open::chain::Break;
use crate::snapshot::format::SNAPSHOT;
use crate::units::Offset;

#[derive(Serialize)]
struct Inspection<'a> {
    #[serde(skip)]
    dir: &'a Dir,
    #[serde(skip)]
    log: &'a CheckedLog,
    directory: String,
    node: Option<&'a str>,
    members: &'a [String],
    /// Only a member has these three.
    cluster: Option<ShownCluster>,
    vote: Option<ShownVote<'a>>,
    rejoining: bool,
    first_offset: u64,
    next_offset: u64,
    size_bytes: u64,
    segments: Vec<ShownSegment>,
    snapshots: Vec<ShownSnapshot>,
    damage: Vec<DamagedPlace>,
    recovery: Forecast,
}

#[derive(Serialize)]
struct ShownCluster {
    id: ClusterId,
    /// Whether the identity is known to be committed.
    bound: bool,
}

#[derive(Serialize)]
struct ShownVote<'a> {
    term: u64,
    /// The metadata names only founders, and only in a founder's directory.
    node: Option<&'a String>,
}

#[derive(Serialize)]
struct ShownSegment {
    file: String,
    first_offset: u64,
    next_offset: u64,
    size_bytes: u64,
    status: &'static str,
}

#[derive(Serialize)]
struct ShownSnapshot {
    file: String,
    offset: u64,
    size_bytes: u64,
    base: bool,
    damaged: bool,
}

/// Returns whether no damage was seen.
pub(super) fn run(dir: &Dir, json: bool) -> anyhow::Result<bool> {
    let spinner = output::spinner("inspecting");
    let log = Checker::new(dir, Depth::Glance, &|_, _| {}).check_until_stable()?;
    let (recovery, met) = Forecast::make(dir, &log.inventory)?;
    drop(spinner);

    let mut damage = log.damage();
    for place in met {
        if !damage.iter().any(|known| known.file == place.file) {
            damage.push(place);
        }
    }
    let (segments, snapshots) = (segments(&log, &damage), snapshots(&log, &damage));
    let sizes = segments.iter().map(|it| it.size_bytes);
    let metadata = &log.inventory.metadata;
    let Owner { node, members, .. } = &metadata.owner;
    let vote = metadata.vote.map(|vote| ShownVote {
        term: vote.term.0,
        node: usize::try_from(vote.member).ok().and_then(|member| members.get(member)),
    });
    let member_record = metadata.member_record.filter(|member_record| member_record.cluster != 0);
    let report = Inspection {
        dir,
        log: &log,
        directory: dir.path().to_string_lossy().into_owned(),
        node: (!node.is_empty()).then_some(node),
        members,
        cluster: member_record.map(|member_record| ShownCluster {
            id: ClusterId(member_record.cluster),
            bound: member_record.is_bound,
        }),
        vote,
        rejoining: metadata.rejoining,
        first_offset: log.offsets().start.0,
        next_offset: log.offsets().end.0,
        size_bytes: sizes.chain(snapshots.iter().map(|it| it.size_bytes)).sum(),
        segments,
        snapshots,
        damage,
        recovery,
    };
    output::print(&report, json)?;
    Ok(report.damage.is_empty())
}

fn segments(log: &CheckedLog, damage: &[DamagedPlace]) -> Vec<ShownSegment> {
    let mut shown = Vec::new();
    for (needed, checked) in log.inventory.segments.iter().zip(&log.segments) {
        let file = needed.name();
        let status = match needed.condition {
            Condition::Broken(Break::Missing) => "missing",
            _ if damage.iter().any(|place| place.file == file) => "damaged",
            _ if needed.end.is_some() => "sealed",
            _ => "newest",
        };
        let (first_offset, next_offset) = (needed.header.first().0, checked.contents.end.offset.0);
        let size_bytes = checked.size_bytes;
        shown.push(ShownSegment { file, first_offset, next_offset, size_bytes, status });
    }
    shown
}

fn snapshots(log: &CheckedLog, damage: &[DamagedPlace]) -> Vec<ShownSnapshot> {
    let mut shown = Vec::new();
    for snapshot in &log.snapshots {
        let file = SNAPSHOT.name(snapshot.offset);
        shown.push(ShownSnapshot {
            offset: snapshot.offset.0,
            size_bytes: snapshot.size_bytes,
            base: log.inventory.is_base(snapshot.offset),
            damaged: damage.iter().any(|place| place.file == file),
            file,
        });
    }
    shown
}

impl fmt::Display for Inspection<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let inventory = &self.log.inventory;
        writeln!(out, "Directory  {}", Quoted(self.dir.path()))?;
        match inventory.source {
            MetadataSource::Read | MetadataSource::Outdated => {
                writeln!(out, "Owner      {}", inventory.metadata.owner)?
            }
            MetadataSource::Inferred => {
                writeln!(out, "Owner      unknown, for the metadata is lost")?
            }
            _ => {}
        }
        if let Some(ShownCluster { id, bound }) = self.cluster {
            let caveat = if bound { "" } else { ", not yet known to be committed" };
            writeln!(out, "Cluster    {id}{caveat}")?;
        }
        match self.vote {
            Some(ShownVote { term, node: Some(node) }) => {
                writeln!(out, "Vote       for {node:?} in term {term}")?
            }
            Some(ShownVote { term, node: None }) => writeln!(out, "Vote       in term {term}")?,
            None => {}
        }
        if self.rejoining {
            writeln!(out, "Rejoining  it takes part once it has heard from all other members")?;
        }
        if inventory.source.describes_a_log() {
            writeln!(out, "Log        {}", extent(&self.log.offsets()))?;
            writeln!(out, "Size       {}", size(self.size_bytes))?;
            writeln!(out)?;
            self.write_files(out)?;
        }
        writeln!(out)?;
        self.damage.iter().try_for_each(|place| writeln!(out, "damage: {place}"))?;
        write!(out, "{}", self.recovery)?;
        if !self.damage.is_empty() && self.log.is_member() {
            writeln!(out, "{}", output::MEMBERS_HEAL)?;
        } else if !self.damage.is_empty() {
            let (verify, repair) = (command("verify", self.dir), command("repair", self.dir));
            writeln!(out, "Run {verify} to see all damage, then {repair}.")?;
        }
        Ok(())
    }
}

impl Inspection<'_> {
    fn write_files(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows = vec![["FILE", "OFFSETS", "SIZE", "STATUS"].map(str::to_owned)];
        for segment in &self.segments {
            let offsets = match Offset(segment.next_offset).previous() {
                Some(last) if last.0 >= segment.first_offset => {
                    format!("{} to {last}", segment.first_offset)
                }
                _ => "none".to_owned(),
            };
            let (file, status) = (segment.file.clone(), segment.status.to_owned());
            rows.push([file, offsets, size(segment.size_bytes), status]);
        }
        for snapshot in &self.snapshots {
            let role = if snapshot.base { "base snapshot" } else { "snapshot" };
            let status = format!("{}{role}", if snapshot.damaged { "damaged " } else { "" });
            let offsets = format!("below {}", snapshot.offset);
            rows.push([snapshot.file.clone(), offsets, size(snapshot.size_bytes), status]);
        }
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
        let (files, spans, sizes) = (width(0), width(1), width(2));
        rows.iter().try_for_each(|[file, offsets, size, status]| {
            writeln!(out, "{file:files$}  {offsets:spans$}  {size:>sizes$}  {status}")
        })
    }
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
        if steps.is_empty() {
            return writeln!(out, "Recovery would have nothing to do.");
        }
        writeln!(out, "Recovery would {}.", steps.join(", then "))
    }
}
