//! Carries out a plan: writes the new files beside the old ones, and swaps them all at once.
//!
//! Until the swap's commit point the damaged files are untouched. So the damage itself is the only
//! record that healing needs, and after a crash it starts over.

use std::collections::HashSet;
use std::ops::{ControlFlow, Range};

use super::originals;
use super::plan::{Plan, Source};
use super::salvage_scan::SalvageScan;
use super::spool::Spool;
use crate::audit::inventory::{Condition, MetadataSource, NeededSegment};
use crate::audit::repair::new_chain::NewChain;
use crate::audit::repair::swap::{self, Swap};
use crate::audit::segment_reader::SegmentContents;
use crate::error::Result;
use crate::log::Options;
use crate::log::format::metadata::{METADATA_NAMES, MemberRecord, Metadata, Vote};
use crate::log::format::names::{INDEX, SEGMENT, SNAPSHOT};
use crate::snapshot::format::SnapshotHeader;
use crate::store::set_aside::AsideFile;
use crate::units::Offset;

/// Whether an ordinary recovery leaves the log that `plan` asks for. It trims a torn write and
/// restores one copy of the metadata, and needs no free space on the disk for that.
pub(crate) fn is_left_to_recovery(scan: &SalvageScan, plan: &Plan) -> bool {
    let log = scan.log();
    log.inventory.source == MetadataSource::Read
        && log.damage().iter().all(|place| METADATA_NAMES.contains(&place.file.as_str()))
        && plan.offsets() == log.offsets()
        && plan.keeps(log.offsets())
}

/// What a healing did with the old files.
#[derive(Default)]
pub(crate) struct Replaced {
    /// They hold the entries that the new log lacks.
    pub set_aside: Vec<AsideFile>,
    /// The names that the deleted originals had.
    pub deleted: Vec<String>,
    /// The names that the other originals have now.
    pub kept: Vec<String>,
}

/// Whether `plan` replaces files that may be another cluster's, so that none of them stays in the
/// log.
pub(crate) fn sets_all_aside(scan: &SalvageScan, plan: &Plan) -> bool {
    scan.entry_inventory().is_unidentified && !plan.keeps_anything()
}

/// `spool` holds all that `plan` takes from others, and `member_record` is the member's. If the new
/// log has a later term than the stored vote, that term counts as voted for `voted_for`. The caller
/// holds the lock.
pub(crate) fn rebuild(
    scan: &SalvageScan,
    plan: &Plan,
    spool: &Spool,
    options: &Options,
    member_record: Option<MemberRecord>,
    voted_for: u64,
) -> Result<Replaced> {
    let dir = scan.dir();
    let deletable = originals::deletable(scan)?;
    let mut replaced = Replaced::default();
    let number = swap::next_number(&scan.log().inventory.names);
    let swap = Swap::begin(dir, number)?;
    let rebuild = Rebuild { scan, plan, spool, swap: &swap, options, member_record, voted_for };
    if let Err(error) = rebuild.stage(&mut replaced.set_aside) {
        // Abandoned files must not keep a full disk full. The originals still hold every entry.
        let _ = swap::discard(dir);
        replaced.set_aside.iter().for_each(|file| _ = dir.remove(&file.name()));
        return Err(error);
    }
    swap.commit()?;
    swap::finish(dir)?;
    for name in swap::originals(dir, number)? {
        let present_name = swap::aside_name(&name, number);
        if deletable.contains(&name) {
            // Healing runs unattended, so it cleans up after itself. No sync: an original that
            // comes back does no harm.
            dir.remove_or_warn(&present_name);
            replaced.deleted.push(name);
        } else {
            replaced.kept.push(present_name);
        }
    }
    Ok(replaced)
}

struct Rebuild<'a> {
    scan: &'a SalvageScan,
    plan: &'a Plan,
    spool: &'a Spool,
    swap: &'a Swap<'a>,
    options: &'a Options,
    member_record: Option<MemberRecord>,
    voted_for: u64,
}

impl Rebuild<'_> {
    fn stage(&self, set_aside: &mut Vec<AsideFile>) -> Result<()> {
        let inventory = &self.scan.log().inventory;
        let kept = self.kept_segments();
        // The offsets of another cluster's entries would mean nothing to this one's compactions.
        if !sets_all_aside(self.scan, self.plan) {
            let staying = kept.iter().map(|(needed, _)| needed.name()).collect();
            originals::set_aside(self.scan, self.plan, &staying, set_aside)?;
        }
        // First, since a new file may take the name of an old one.
        self.stage_removals(&kept)?;
        if self.plan.base_source != Source::Own {
            let header = SnapshotHeader { log_id: inventory.log_id(), at: self.plan.base };
            let name = self.swap.staged_name(&SNAPSHOT.name(self.plan.base.offset));
            self.spool.adopt_base(header, &name)?;
        }

        let mut metadata = self.metadata();
        let mut chain = NewChain::new(self.scan.dir(), self.swap, inventory, &metadata);
        chain.limit_segments(self.options.max_segment_bytes);
        let mut previous_kept: Option<Offset> = None;
        for (needed, contents) in kept {
            let first = needed.header.first();
            if chain.end() < first {
                self.write(&mut chain, first)?;
                previous_kept = None;
            }
            // Recovery finds a segment by the next one's header, or as the one that holds the start.
            let start = self.plan.base.offset;
            let finds_previous = first <= start
                || previous_kept.is_some_and(|it| it == needed.header.previous_first);
            let header = if finds_previous { needed.header } else { chain.relink(needed)? };
            chain.keep(header, contents);
            previous_kept = Some(first);
        }
        self.write(&mut chain, self.plan.tip().end)?;
        chain.finish(&mut metadata)
    }

    /// The undamaged segments that the new log reuses as they are. The newest is always rewritten,
    /// as it may not be durable.
    fn kept_segments(&self) -> Vec<(&NeededSegment, &SegmentContents)> {
        let log = self.scan.log();
        let contents = log.segments.iter().map(|checked| &checked.contents);
        let stays = |&(needed, contents): &(&NeededSegment, &SegmentContents)| {
            let offsets = needed.header.first().max(self.plan.base.offset)..contents.end.offset;
            needed.end.is_some()
                && needed.condition == Condition::Present
                && contents.damage.is_empty()
                && !offsets.is_empty()
                && self.plan.keeps(offsets)
        };
        log.inventory.segments.iter().zip(contents).filter(stays).collect()
    }

    fn stage_removals(&self, kept: &[(&NeededSegment, &SegmentContents)]) -> Result<()> {
        let mut staying = HashSet::new();
        for (needed, _) in kept {
            staying.extend([needed.name(), INDEX.name(needed.header.first())]);
        }
        let Range { start, end } = self.plan.offsets();
        for at in &self.scan.entry_inventory().snapshots {
            if (start..=end).contains(&at.offset) && !sets_all_aside(self.scan, self.plan) {
                staying.insert(SNAPSHOT.name(at.offset));
            }
        }
        for family in [SEGMENT, INDEX, SNAPSHOT] {
            for offset in family.among(&self.scan.log().inventory.names) {
                if !staying.contains(&family.name(offset)) {
                    self.swap.remove(&family.name(offset))?;
                }
            }
        }
        Ok(())
    }

    /// Writes the plan's entries from the end of `chain` up to `end` as new segments: at least one.
    fn write(&self, chain: &mut NewChain, end: Offset) -> Result<()> {
        chain.open_temp_segment()?;
        for (source, run) in self.plan.pieces_in(chain.end()..end) {
            if source == Source::Own {
                self.scan.read(&run, |entry| chain.push(entry).map(ControlFlow::Continue))?;
            } else {
                self.spool.read(&run, |entry| chain.push(entry))?;
            }
        }
        assert_eq!(chain.end(), end, "all that a plan names is fetched before it is carried out");
        chain.close_temp_segment()
    }

    /// The new metadata, except for the fields that are known only once the segments are written.
    fn metadata(&self) -> Metadata {
        let mut metadata = self.scan.log().inventory.metadata.clone();
        metadata.start = self.plan.base;
        metadata.has_base = self.plan.base.offset > Offset(0);
        metadata.confirmed = self.plan.tip().end;
        metadata.rejoining = self.scan.entry_inventory().is_rejoining;
        // If both copies of the metadata were lost, the directory no longer records these two.
        metadata.owner = self.options.owner.clone();
        metadata.member_record = self.member_record;

        // Raft requires the stored vote's term to be at least that of the last entry.
        let term = self.plan.tip().term;
        if term > metadata.vote.map(|vote| vote.term).unwrap_or_default() {
            metadata.vote = Some(Vote { term, member: self.voted_for, won: false });
        }
        metadata
    }
}
