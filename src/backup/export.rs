//! Reads a log as [pieces](super::piece), checking each, beside a writer or without one.
//!
//! It holds back no compaction and no retention. If one overtakes it, it starts again from the new
//! base, towards the same end. Each new start is higher than the last, so it always gets there.

use std::collections::VecDeque;
use std::sync::Arc;

use super::piece::{Outline, Piece};
use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::log::format::record::BLANK_PAYLOAD;
use crate::log::format::timeline::Timeline;
use crate::log::open::survey::Survey;
use crate::log::read::view::View;
use crate::log::{Entries, Kind};
use crate::snapshot::SnapshotReader;
use crate::snapshot::set::Snapshots;
use crate::store::StateMachine;
use crate::store::engine::Engine;
use crate::units::{Boundary, Offset};

pub(crate) struct Export {
    source: Source,
    end: Boundary,
    /// The snapshots still to be exported, oldest first.
    snapshots: VecDeque<SnapshotReader>,
    stage: Stage,
}

struct Source {
    view: Arc<View>,
    files: Snapshots,
    timeline: Timeline,
    /// A member's snapshots begin with the membership, which no copy takes along.
    is_member: bool,
}

enum Stage {
    Start,
    Entries { entries: Box<Entries>, next: Offset },
    NextSnapshot,
    Items(Box<SnapshotReader>),
    Done,
}

impl Export {
    /// All that `engine` has applied. The export does not keep the engine open.
    pub fn of_running(engine: &Engine<impl StateMachine>) -> Result<Self> {
        let log = engine.log();
        let source = Source {
            view: log.view().clone(),
            files: Snapshots::new(log.dir().clone(), log.id()),
            timeline: log.timeline(),
            is_member: log.is_replicated(),
        };
        let newest = loop {
            let Some(known) = engine.newest_snapshot() else { break None };
            match source.files.read(known.at.offset) {
                // A newer one has replaced it meanwhile.
                Err(_) if engine.newest_snapshot() != Some(known) => {}
                opened => break Some(opened?),
            }
        };
        let end = engine.applied();
        // A member applies what a majority has stored, perhaps before it has written that itself.
        if end.offset > log.committed() {
            log.commit_to(end.offset)?;
        }
        Ok(Self::new(source, newest, end))
    }

    /// All that a start would find in `dir`, whose `newest_snapshot` is at that offset.
    pub fn of_stopped(dir: &Dir, survey: Survey, newest_snapshot: Option<Offset>) -> Result<Self> {
        let Survey { metadata, view, end, .. } = survey;
        let source = Source {
            view,
            files: Snapshots::new(dir.clone(), metadata.newest.log_id),
            timeline: metadata.timeline,
            is_member: metadata.owner.is_replicated(),
        };
        let newest = newest_snapshot.map(|offset| source.files.read(offset)).transpose()?;
        Ok(Self::new(source, newest, end))
    }

    /// The `newest` snapshot is copied too, and not only to shorten a start: it alone may hold the
    /// effect of entries that a repair gave up.
    fn new(source: Source, newest: Option<SnapshotReader>, end: Boundary) -> Self {
        let snapshots = newest.into_iter().filter(|it| it.header().at.offset <= end.offset);
        Self { source, end, snapshots: snapshots.collect(), stage: Stage::Start }
    }

    pub fn is_done(&self) -> bool {
        matches!(self.stage, Stage::Done)
    }

    /// Goes one step on, and gives `take` the next piece if that step yields one.
    pub fn step<E: From<Error>>(
        &mut self,
        take: impl FnOnce(Piece<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        match &mut self.stage {
            Stage::Start => {
                let outline = self.start()?;
                return take(Piece::Start(&outline));
            }
            Stage::Entries { next, .. } if *next == self.end.offset => {
                self.stage = Stage::NextSnapshot;
            }
            Stage::Entries { entries, next } => match entries.next_any() {
                Ok(Some(entry)) => {
                    *next += 1;
                    // No copy may name the members of the cluster that it came from.
                    let payload =
                        if entry.kind == Kind::RAFT { BLANK_PAYLOAD } else { entry.payload };
                    return take(Piece::Entry { kind: entry.kind, payload });
                }
                _ if *next < self.source.view.start().offset => self.stage = Stage::Start,
                Ok(None) => return Err(Error::Truncated { offset: *next }.into()),
                Err(error) => return Err(error.into()),
            },
            Stage::NextSnapshot => {
                let Some(mut reader) = self.snapshots.pop_front() else {
                    self.stage = Stage::Done;
                    return take(Piece::End);
                };
                if self.source.is_member {
                    reader.next_item()?;
                }
                self.stage = Stage::Items(Box::new(reader));
                return take(Piece::Snapshot);
            }
            Stage::Items(reader) => match reader.next_item()? {
                Some(item) => return take(Piece::Item(item)),
                None => self.stage = Stage::NextSnapshot,
            },
            Stage::Done => {}
        }
        Ok(())
    }

    /// Begins at what is now the start of the log.
    fn start(&mut self) -> Result<Outline> {
        let (start, base) = self.source.open_base()?;
        self.snapshots.retain(|snapshot| snapshot.header().at.offset > start.offset);
        let newest_snapshot = self.snapshots.back().map_or(start, |newest| newest.header().at);
        if let Some(base) = base {
            self.snapshots.push_front(base);
        }
        if start.offset > self.end.offset {
            self.end = start;
        }
        let entries = Entries::new(self.source.view.clone(), start.offset, self.end.offset);
        self.stage = Stage::Entries { entries: Box::new(entries), next: start.offset };

        let snapshot_bytes: u64 = self.snapshots.iter().map(SnapshotReader::size_bytes).sum();
        Ok(Outline {
            start: start.offset,
            bytes_before: start.bytes_before,
            end: self.end.offset,
            newest_snapshot: newest_snapshot.offset,
            timeline: self.source.timeline,
            size_bytes: self.end.bytes_before.saturating_sub(start.bytes_before) + snapshot_bytes,
        })
    }
}

impl Source {
    /// The start of the log, and the snapshot that stands there unless that is offset 0.
    fn open_base(&self) -> Result<(Boundary, Option<SnapshotReader>)> {
        loop {
            let start = self.view.start();
            if start.offset == Offset(0) {
                return Ok((start, None));
            }
            match self.files.read(start.offset) {
                // A compaction has deleted it meanwhile.
                Err(_) if self.view.start() != start => {}
                opened => return Ok((start, Some(opened?))),
            }
        }
    }
}
