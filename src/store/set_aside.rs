//! Entries that left a member's log although nobody asked for that, kept in files beside the log.
//!
//! A member sometimes has to start its log at a later snapshot: its leader's, or one that gets it past
//! damage. It may hold the last copy of the entries below that, so their segments first get a second
//! name. Those files go when the entries would have gone: by this member's own compaction or retention.
//! Until then they take the disk space that the entries would have taken in the log.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use super::cause::Cause;
use super::compaction::Compaction;
use super::engine::{Engine, PRESENT};
use super::machine::StateMachine;
use crate::disk::{Access, Dir};
use crate::error::{Error, Result};
use crate::log::Kind;
use crate::log::format::names::SEGMENT;
use crate::log::format::segment::{FIRST_BATCH, Segment, SegmentHeader};
use crate::units::{Boundary, Offset, Position};

/// A copy that is being written. The member's next start removes it.
pub(crate) const UNFINISHED_COPY: &str = "set-aside.tmp";

/// The advice that ends each message about entries that were set aside.
pub(crate) const HOW_TO_READ: &str =
    "`walnode dump --set-aside` prints them until this member compacts past them";

/// A segment's file under a name such as `00001000.log.aside-1200-1999`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AsideFile {
    /// The offset that the segment was named for.
    pub segment: Offset,
    /// The entries that are set aside. Any others in the file were compacted, truncated or kept.
    pub offsets: Range<Offset>,
}

impl AsideFile {
    /// Those among `names`, in the order of their first entries.
    pub fn among(names: &[String]) -> Vec<Self> {
        let mut files: Vec<_> = names.iter().filter_map(|name| Self::parse(name)).collect();
        files.sort_unstable_by_key(|file| (file.offsets.start, file.offsets.end));
        files
    }

    fn parse(name: &str) -> Option<Self> {
        let (segment, offsets) = name.split_once(".log.aside-")?;
        let (first, last) = offsets.split_once('-')?;
        let offsets =
            Offset(first.parse().ok()?)..Offset(last.parse::<u64>().ok()?.checked_add(1)?);
        let file = Self { segment: Offset(segment.parse().ok()?), offsets };
        (!file.offsets.is_empty() && file.name() == name).then_some(file)
    }

    pub fn name(&self) -> String {
        let Range { start, end } = self.offsets;
        format!("{}.aside-{start}-{}", SEGMENT.name(self.segment), end.0 - 1)
    }

    /// Makes this file of the segment that has `header`, and whose batches end by `size`. The caller
    /// syncs the directory.
    ///
    /// A hard link takes neither time nor space. A copy is made if the segment `may_change` in
    /// place, if its stored header is damaged, or if the file system has no links.
    pub fn create(
        &self,
        dir: &Dir,
        header: &SegmentHeader,
        size: Position,
        may_change: bool,
    ) -> Result<()> {
        let Some(original) = dir.open_if_present(&header.name(), Access::Read)? else {
            return Err(dir.damaged(&header.name(), Position(0), None, "the file is missing"));
        };
        let has_sound_header =
            SegmentHeader::read(&original, header.first()).is_ok_and(|stored| stored == *header);
        let copy = || {
            let copy = dir.open(UNFINISHED_COPY, Access::Create)?;
            header.write(&copy)?;
            let end = size.min(original.end()?).max(FIRST_BATCH);
            original.read_pieces(FIRST_BATCH, end, |bytes, at| copy.write(bytes, at))?;
            // Under its real name the copy must be whole.
            copy.sync()
        };
        // Both ways end with a rename, which replaces the file of an earlier attempt in one step.
        dir.remove(UNFINISHED_COPY)?;
        let is_linked =
            !may_change && has_sound_header && dir.link(&header.name(), UNFINISHED_COPY).is_ok();
        let made = if is_linked { Ok(()) } else { copy() };
        let named = made.and_then(|()| dir.rename(UNFINISHED_COPY, &self.name()));
        // A failed copy must not keep a full disk full, and a rename between two links leaves both.
        named.and(dir.remove(UNFINISHED_COPY))
    }

    /// The boundary above its entries, or one with more bytes before it, up to those of `start`.
    fn end_at_most(&self, dir: &Dir, start: Boundary) -> Result<Boundary> {
        let file = dir.open(&self.name(), Access::Read)?;
        let bytes_before = match SegmentHeader::read(&file, self.segment) {
            Ok(header) => header.start.bytes_before.saturating_add(file.end()?.0),
            Err(Error::Damaged(_)) => u64::MAX,
            Err(error) => return Err(error),
        };
        let bytes_before = bytes_before.min(start.bytes_before);
        Ok(Boundary { offset: self.offsets.end, bytes_before, ..start })
    }
}

/// Shows which entries some files hold, as in `offsets 0 to 99, 120 to 120`.
pub(crate) struct OffsetsOf<'a>(pub &'a [AsideFile]);

impl fmt::Display for OffsetsOf<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.0.chunk_by(|one, next| one.offsets.end == next.offsets.start);
        let rows = rows.map(|row| (row[0].offsets.start, row[row.len() - 1].offsets.end.0 - 1));
        let rows: Vec<_> = rows.map(|(first, last)| format!("{first} to {last}")).collect();
        write!(out, "offsets {}", rows.join(", "))
    }
}

impl<S: StateMachine> Engine<S> {
    /// Sets aside the durable entries from `from` on that the leader's snapshot at `at` is about to
    /// replace, except those that this member's retention would not keep either. Returns the end of
    /// the entries that it has dealt with.
    pub fn set_aside_for_install(&self, from: Offset, at: Boundary) -> Result<Offset> {
        let _no_compaction = self.lock_snapshots();
        let (log, dir) = (&self.log, self.log.dir());
        let replaced = from.max(log.first_offset())..at.offset.min(log.durable());
        if replaced.is_empty() || self.holds_only_rafts_entries(replaced.clone()) {
            return Ok(replaced.end);
        }
        // The install leaves the segments that end by this offset as they are, until it deletes them.
        let segments = log.segments();
        let newest = segments.last().expect("a log has a segment").first();
        let unchanged_end = if at.offset > log.next_offset() {
            PRESENT
        } else if log.boundary(at.offset)?.term == at.term {
            at.offset.min(newest)
        } else {
            // Raft first truncates all that it does not know to be committed.
            self.applied().offset.min(newest)
        };

        let mut files = Vec::new();
        for Segment { header, end, size } in segments {
            let offsets = header.first().max(replaced.start)..end.min(replaced.end);
            let bytes_before = header.start.bytes_before + size.0;
            let cut = Boundary { offset: offsets.end, bytes_before, ..at };
            if !offsets.is_empty() && !self.retention_allows(cut, at, Duration::ZERO) {
                let file = AsideFile { segment: header.first(), offsets };
                file.create(dir, &header, size, end > unchanged_end)?;
                files.push(file);
            }
        }
        if !files.is_empty() {
            // The new names must be durable before the old ones go.
            dir.sync()?;
            tracing::warn!(
                "set aside {}, which the leader's snapshot at offset {} replaces; {HOW_TO_READ}",
                OffsetsOf(&files),
                at.offset
            );
        }
        Ok(replaced.end)
    }

    /// Deletes the files whose entries all lie below the offset of `compaction`.
    pub fn compact_set_aside(&self, compaction: &Compaction) -> Result<()> {
        let _no_install = self.lock_snapshots();
        let offset = compaction.offset.min(self.applied().offset);
        // When retention may delete nothing, it asks for a cut at the start of the log. That does
        // not mean that it has passed the entries below.
        let is_by_retention = matches!(compaction.cause, Cause::Retention | Cause::FullDisk);
        if is_by_retention && offset <= self.log.first_offset() {
            return Ok(());
        }
        let mut files = AsideFile::among(&self.log.dir().list()?);
        files.retain(|file| file.offsets.end <= offset);
        self.delete_set_aside(&files, &format!("for the compaction at offset {offset}"))
    }

    /// Deletes the files below the log that retention has passed, and returns whether any is left.
    /// Their entries are at least `known_age` old.
    pub fn expire_set_aside(&self, known_age: Duration) -> Result<bool> {
        let _no_install = self.lock_snapshots();
        let (dir, start) = (self.log.dir(), self.log.start_boundary());
        let mut below = AsideFile::among(&dir.list()?);
        below.retain(|file| file.offsets.end <= start.offset);
        let mut expired = Vec::new();
        for file in &below {
            if self.retention_allows(file.end_at_most(dir, start)?, self.applied(), known_age) {
                expired.push(file.clone());
            }
        }
        self.delete_set_aside(&expired, "for retention")?;
        Ok(expired.len() < below.len())
    }

    /// The end of a full disk's error, which points out the files that are set aside, if there are any.
    pub(super) fn note_on_set_aside(&self) -> String {
        match &AsideFile::among(&self.log.dir().list().unwrap_or_default())[..] {
            [] => String::new(),
            files => format!("; compacting also deletes the set-aside {}", OffsetsOf(files)),
        }
    }

    /// No sync: a file that comes back goes with the next compaction.
    fn delete_set_aside(&self, files: &[AsideFile], why: &str) -> Result<()> {
        if !files.is_empty() {
            tracing::info!("deleting the set-aside {}, {why}", OffsetsOf(files));
        }
        files.iter().try_for_each(|file| self.log.dir().remove(&file.name()))
    }

    /// Whether `offsets` hold no user's entry, as in a new founder, which has only written the list
    /// of members.
    fn holds_only_rafts_entries(&self, offsets: Range<Offset>) -> bool {
        let mut entries = self.log.entries_in(offsets);
        loop {
            match entries.next_any() {
                Ok(Some(entry)) if entry.kind == Kind::RAFT => {}
                other => return matches!(other, Ok(None)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_that_we_would_have_given_count() {
        let names = [
            "00000100.log.aside-100-199",
            "00000000.log.aside-7-99",
            "00000000.log.aside-1",
            "0.log.aside-0-9",
            "00000000.log.aside-9-0",
            "00000000.log.aside-0-18446744073709551615",
        ];
        let files = AsideFile::among(&names.map(String::from));
        assert_eq!(Vec::from_iter(files.iter().map(AsideFile::name)), [names[1], names[0]]);
        assert_eq!(OffsetsOf(&files).to_string(), "offsets 7 to 199");
    }
}
