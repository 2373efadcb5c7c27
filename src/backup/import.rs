//! Writes [pieces](super::piece) as the log of a new owner. They may come from a socket, so their
//! order and sizes are checked.

use std::collections::VecDeque;
use std::ops::Range;

use super::error::CopyError;
use super::new_owner::NewOwner;
use super::piece::{Outline, Piece};
use super::target_dir::TargetDir;
use crate::audit::checker::Progress;
use crate::audit::repair::new_chain::NewChain;
use crate::disk::{Access, Dir};
use crate::error::Result;
use crate::log::format::metadata::Metadata;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::log::{Entry, Kind};
use crate::snapshot::SnapshotWriter;
use crate::snapshot::format::{SNAPSHOT, SnapshotHeader};
use crate::units::{Boundary, Offset, Term};

pub(crate) struct Import {
    /// `None` until the first piece. It is declared first, so that its files are closed before
    /// dropping `target_dir` removes them.
    copy: Option<PartialCopy>,
    target_dir: TargetDir,
    new_owner: NewOwner,
    max_segment_bytes: u64,
}

/// All that has been received since the last [`Piece::Start`].
struct PartialCopy {
    outline: Outline,
    log_id: u64,
    start: Boundary,
    chain: NewChain,
    /// Where the snapshots stand that the entries have reached, and whose items are yet to come.
    awaited: VecDeque<Boundary>,
    snapshot: Option<SnapshotWriter>,
    done_bytes: u64,
    has_ended: bool,
}

impl Import {
    /// Claims `dir`, which must be empty or hold a copy that was interrupted.
    pub fn begin(
        dir: &Dir,
        new_owner: NewOwner,
        max_segment_bytes: u64,
    ) -> Result<Self, CopyError> {
        Ok(Self { copy: None, target_dir: TargetDir::claim(dir)?, new_owner, max_segment_bytes })
    }

    /// The bytes that have come, and about how many will in all.
    pub fn progress(&self) -> (u64, u64) {
        self.copy.as_ref().map_or((0, 0), |copy| (copy.done_bytes, copy.outline.size_bytes))
    }

    pub fn take(&mut self, piece: Piece<'_>) -> Result<(), CopyError> {
        if let Piece::Start(outline) = piece {
            return self.start(outline);
        }
        let copy = self.copy.as_mut().filter(|copy| !copy.has_ended);
        let copy = copy.ok_or(CopyError::Garbled("there is data outside of it"))?;
        copy.done_bytes += piece.size_bytes();
        let wants_entries = copy.chain.end() < copy.outline.end;
        match piece {
            Piece::Entry { kind, payload } if wants_entries && payload.len() <= MAX_ENTRY_BYTES => {
                copy.push(self.new_owner.term(), kind, payload)?;
            }
            Piece::Snapshot if !wants_entries && !copy.awaited.is_empty() => {
                copy.begin_snapshot(self.target_dir.dir(), &self.new_owner)?;
            }
            Piece::Item(item) => {
                let snapshot = copy.snapshot.as_mut();
                snapshot.ok_or(CopyError::Garbled("an item is in no snapshot"))?.put(item)?;
            }
            Piece::End if !wants_entries && copy.awaited.is_empty() => {
                copy.finish_snapshot()?;
                copy.has_ended = true;
            }
            _ => return Err(CopyError::Garbled("it is not what its outline says")),
        }
        Ok(())
    }

    /// Completes the log, verifies it, and publishes it. Returns the offsets that were copied.
    pub fn finish(self, progress: Progress<'_>) -> Result<Range<Offset>, CopyError> {
        let Self { copy, target_dir, new_owner, .. } = self;
        let mut copy =
            copy.filter(|copy| copy.has_ended).ok_or(CopyError::Garbled("it ends early"))?;
        if let Some(payload) = new_owner.founding_entry() {
            copy.push(new_owner.term(), Kind::RAFT, &payload)?;
        }
        let PartialCopy { outline, start, mut chain, .. } = copy;
        let end = chain.end();
        chain.close_temp_segment()?;

        let mut metadata = Metadata {
            start,
            has_base: start.offset > Offset(0),
            confirmed: end,
            timeline: outline.timeline,
            ..new_owner.metadata(target_dir.dir())
        };
        // The source's marks may reach past the copy, and must not date entries that are yet to come.
        metadata.timeline.note(start.offset, end, target_dir.dir().clock().now());
        chain.finish(&mut metadata)?;
        target_dir.publish(&(start.offset..end), progress)?;
        Ok(outline.start..outline.end)
    }

    fn start(&mut self, outline: &Outline) -> Result<(), CopyError> {
        if !(outline.start..=outline.end).contains(&outline.newest_snapshot) {
            return Err(CopyError::Garbled("its outline is impossible"));
        }
        self.copy = None;
        self.target_dir.clear()?;
        // No entry lies below offset 0, so there is no term either.
        let has_base = outline.start > Offset(0);
        let term = if has_base { self.new_owner.term() } else { Term(0) };
        let start = Boundary { offset: outline.start, term, bytes_before: outline.bytes_before };
        let log_id = self.target_dir.dir().random();
        let mut chain = NewChain::of_new_log(self.target_dir.dir(), log_id, start);
        chain.limit_segments(self.max_segment_bytes);
        chain.open_temp_segment()?;
        self.copy = Some(PartialCopy {
            outline: outline.clone(),
            log_id,
            start,
            chain,
            awaited: has_base.then_some(start).into_iter().collect(),
            snapshot: None,
            done_bytes: 0,
            has_ended: false,
        });
        Ok(())
    }
}

impl PartialCopy {
    fn push(&mut self, term: Term, kind: Kind, payload: &[u8]) -> Result<()> {
        self.chain.push(Entry { offset: self.chain.end(), term, kind, payload })?;
        // Raft's entries have changed in size, so the source's boundary would not fit the copy.
        if self.chain.end() == self.outline.newest_snapshot {
            self.awaited.push_back(self.chain.end_boundary());
        }
        Ok(())
    }

    fn begin_snapshot(&mut self, dir: &Dir, new_owner: &NewOwner) -> Result<()> {
        self.finish_snapshot()?;
        let at = self.awaited.pop_front().expect("the caller has seen that one is awaited");
        let file = dir.open(&SNAPSHOT.name(at.offset), Access::Create)?;
        let writer = SnapshotWriter::new(file, SnapshotHeader { log_id: self.log_id, at })?;
        let writer = self.snapshot.insert(writer);
        new_owner.first_item().map_or(Ok(()), |item| writer.put(item))
    }

    fn finish_snapshot(&mut self) -> Result<()> {
        self.snapshot.take().map_or(Ok(()), |writer| writer.finish().map(drop))
    }
}
