//! Checks each file of a log, changing nothing.

use std::collections::BTreeMap;

use super::checked_log::{CheckedLog, CheckedSegment, CheckedSnapshot};
use super::damage::DamagedPlace;
use super::inventory::{Condition, Inventory, NeededSegment};
use super::recheck;
use super::segment_reader::read_segment;
use crate::disk::{Access, Dir};
use crate::error::Result;
use crate::log::Kind;
use crate::log::format::names::INDEX;
use crate::log::format::record::BLANK_PAYLOAD;
use crate::log::format::segment::Segment;
use crate::log::read::index::Index;
use crate::snapshot::SnapshotReader;
use crate::snapshot::format::SNAPSHOT;
use crate::snapshot::set::Snapshots;
use crate::units::{Boundary, Offset, Position, Term};

/// Is told the bytes done and the bytes in all: at each file and batch, and within large snapshots.
pub(crate) type Progress<'a> = &'a dyn Fn(u64, u64);

const SNAPSHOT_BYTES_PER_PROGRESS: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Depth {
    /// Headers and sizes, and whole only the newest segment and those that look wrong.
    #[cfg(feature = "replica")]
    Glance,
    EveryByte,
}

/// It remembers the files that were sound, and does not read them again for another check.
pub(crate) struct Checker<'a> {
    dir: &'a Dir,
    depth: Depth,
    progress: Progress<'a>,
    /// The size of the files that this check is through with, and of all its files.
    done_bytes: u64,
    total_bytes: u64,
    sound_segments: BTreeMap<Offset, (NeededSegment, CheckedSegment)>,
    sound_snapshots: BTreeMap<Offset, CheckedSnapshot>,
}

impl<'a> Checker<'a> {
    pub fn new(dir: &'a Dir, depth: Depth, progress: Progress<'a>) -> Self {
        let (sound_segments, sound_snapshots) = Default::default();
        Self {
            dir,
            depth,
            progress,
            done_bytes: 0,
            total_bytes: 0,
            sound_segments,
            sound_snapshots,
        }
    }

    /// For a directory that a writer may be working in.
    pub fn check_until_stable(&mut self) -> Result<CheckedLog> {
        recheck::until_stable(self.dir, || self.check(), CheckedLog::damage)
    }

    /// For a directory that nobody changes meanwhile.
    pub fn check(&mut self) -> Result<CheckedLog> {
        self.check_files_of(Inventory::take(self.dir)?)
    }

    pub fn check_files_of(&mut self, inventory: Inventory) -> Result<CheckedLog> {
        let (mut segments, mut snapshots) = (Vec::new(), Vec::new());
        if !inventory.source.describes_a_log() {
            return Ok(CheckedLog { inventory, segments, snapshots });
        }
        let offsets = inventory.snapshot_offsets();
        let snapshot_sizes = sizes_of(self.dir, offsets.iter().map(|&at| SNAPSHOT.name(at)))?;
        let segment_sizes = sizes_of(self.dir, inventory.segments.iter().map(NeededSegment::name))?;
        self.total_bytes = snapshot_sizes.iter().chain(&segment_sizes).sum();
        self.done_bytes = 0;

        // In the order in which a running writer would delete them.
        for (offset, size_bytes) in offsets.into_iter().zip(snapshot_sizes) {
            self.show_progress(0);
            snapshots.extend(self.check_snapshot(&inventory, offset)?);
            self.done_bytes += size_bytes;
        }
        for (needed, size_bytes) in inventory.segments.iter().zip(segment_sizes) {
            self.show_progress(0);
            segments.push(self.check_segment(&inventory, needed, size_bytes)?);
            self.done_bytes += size_bytes;
        }
        Ok(CheckedLog { inventory, segments, snapshots })
    }

    fn show_progress(&self, bytes_into_file: u64) {
        (self.progress)(self.done_bytes + bytes_into_file, self.total_bytes);
    }

    /// `None` for a snapshot that has been cleaned up meanwhile.
    fn check_snapshot(
        &mut self,
        inventory: &Inventory,
        offset: Offset,
    ) -> Result<Option<CheckedSnapshot>> {
        if let Some(checked) = self.sound_snapshots.get(&offset) {
            return Ok(Some(checked.clone()));
        }
        let opened = Snapshots::new(self.dir.clone(), inventory.log_id()).read(offset);
        let checked = match DamagedPlace::catch(opened)? {
            Ok(mut reader) => {
                let size_bytes = reader.size_bytes();
                let verdict = DamagedPlace::catch(self.read_snapshot(&mut reader))?;
                CheckedSnapshot { offset, size_bytes, verdict }
            }
            Err(place) => {
                let size_bytes =
                    match self.dir.open_if_present(&SNAPSHOT.name(offset), Access::Read)? {
                        Some(file) => file.end()?.0,
                        None if inventory.is_base(offset) => 0,
                        None => return Ok(None),
                    };
                CheckedSnapshot { offset, size_bytes, verdict: Err(place) }
            }
        };
        if checked.verdict.is_ok() {
            self.sound_snapshots.insert(offset, checked.clone());
        }
        Ok(Some(checked))
    }

    fn read_snapshot(&self, reader: &mut SnapshotReader) -> Result<Boundary> {
        let (mut read_bytes, mut shown_bytes) = (0, 0);
        while self.depth == Depth::EveryByte
            && let Some(item) = reader.next_item()?
        {
            read_bytes += item.len() as u64;
            if read_bytes - shown_bytes >= SNAPSHOT_BYTES_PER_PROGRESS {
                self.show_progress(read_bytes);
                shown_bytes = read_bytes;
            }
        }
        Ok(reader.header().at)
    }

    fn check_segment(
        &mut self,
        inventory: &Inventory,
        needed: &NeededSegment,
        size_bytes: u64,
    ) -> Result<CheckedSegment> {
        let first = needed.header.first();
        if let Some((known, checked)) = self.sound_segments.get(&first)
            && known == needed
        {
            return Ok(checked.clone());
        }
        let mut checked = CheckedSegment { size_bytes, ..CheckedSegment::default() };
        if self.depth != Depth::EveryByte
            && needed.condition == Condition::Present
            && let (Some(end), Some(size)) = (needed.end, needed.size)
            && size <= Position(size_bytes)
        {
            checked.contents.end.offset = end;
            checked.contents.size = size;
            return Ok(checked);
        }
        let on_batch = |position: Position| self.show_progress(position.0);
        checked.contents = read_segment(self.dir, inventory, needed, &on_batch, &mut |entry| {
            checked.placeholders += u64::from(entry.kind == Kind::LOST);
            // A lone node that was restored from a member has Raft's blank entries too.
            let names_voters = entry.kind == Kind::RAFT && entry.payload != BLANK_PAYLOAD;
            checked.shows_raft |= names_voters || entry.term > Term(0);
            Ok(())
        })?;
        if let Some(end) = needed.end
            && checked.contents.damage.is_empty()
        {
            let segment = Segment { header: needed.header, end, size: checked.contents.size };
            checked.has_bad_index = self.has_bad_index(&segment, inventory.start());
            self.sound_segments.insert(first, (needed.clone(), checked.clone()));
        }
        Ok(checked)
    }

    fn has_bad_index(&self, segment: &Segment, start: Offset) -> bool {
        match self.dir.open_if_present(&INDEX.name(segment.first()), Access::Read) {
            Ok(Some(index)) => !Index::is_sound(&index, segment, start),
            // A missing index is normal: it is written a moment after its segment is sealed.
            Ok(None) => false,
            Err(_) => true,
        }
    }
}

/// The size of each file in bytes, or 0 where it is missing.
pub(super) fn sizes_of(dir: &Dir, names: impl Iterator<Item = String>) -> Result<Vec<u64>> {
    let size_of = |name: String| match dir.open_if_present(&name, Access::Read)? {
        Some(file) => Ok(file.end()?.0),
        None => Ok(0),
    };
    names.map(size_of).collect()
}
