//! What a store must hold, kept in the simplest way.

use super::subject::Subject;
use super::{Verdict, promise};
use crate::error::Result;
use crate::log::format::metadata::Vote;
use crate::log::{Entry, Kind, Log};
use crate::store::engine::Engine;
use crate::store::machine::Machine;
use crate::units::{Boundary, Offset, Term};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Item {
    pub term: Term,
    pub kind: Kind,
    pub payload: Vec<u8>,
    /// A crash may end the log after this entry.
    pub ends_batch: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Model {
    /// Every entry that has an offset, compacted or not.
    pub items: Vec<Item>,
    pub first: u64,
    /// The entries below this survive a kill.
    pub acknowledged: u64,
    /// The entries below this survive a power loss.
    pub durable: u64,
    /// There is a snapshot here or later.
    pub snapshot: u64,
    pub vote: Option<Vote>,
}

impl Model {
    pub fn end(&self) -> u64 {
        self.items.len() as u64
    }

    /// Raises what must survive.
    pub fn promise(&mut self, acknowledged: u64, durable: u64) {
        self.durable = self.durable.max(durable).min(self.end());
        self.acknowledged = self.acknowledged.max(acknowledged).max(durable).min(self.end());
    }

    /// Ends the log at `end`, durably.
    pub fn end_at(&mut self, end: u64) {
        self.items.truncate(end as usize);
        if let Some(last) = self.items.last_mut() {
            last.ends_batch = true;
        }
        self.promise(end, end);
    }

    /// Starts the log at a snapshot at `first`, unless it starts later.
    pub fn start_at(&mut self, first: u64) {
        self.first = self.first.max(first);
        self.snapshot = self.snapshot.max(first);
        self.promise(first, first);
    }

    pub fn entry(&self, offset: u64) -> Entry<'_> {
        let Item { term, kind, ref payload, .. } = self.items[offset as usize];
        Entry { offset: Offset(offset), term, kind, payload }
    }

    pub fn boundary(&self, offset: u64) -> Boundary {
        (0..offset).fold(Boundary::default(), |below, it| self.entry(it).boundary_after(below))
    }

    pub fn machine<S: Subject>(&self, applied: u64) -> Machine<S> {
        let mut machine = Machine::<S>::default();
        (0..applied).for_each(|offset| _ = machine.apply(self.entry(offset)));
        machine
    }

    /// Whether a recovery may give `engine`. The outer error is the engine's own.
    pub fn allows<S: Subject>(&self, engine: &Engine<S>) -> Result<Verdict> {
        let vote = engine.log().metadata()?.vote;
        Ok(self.allows_shape(engine, vote).and(self.compare_entries(engine.log())?))
    }

    /// Reads every committed entry, in order and one by one. The outer error is the log's own.
    pub fn compare_entries(&self, log: &Log) -> Result<Verdict> {
        let (first, end) = (log.first_offset(), log.committed());
        let mut entries = log.entries_in(first..end);
        for offset in first.0..end.0 {
            let expected = (offset < self.end()).then(|| self.entry(offset));
            let (listed, (kind, payload)) =
                (entries.next_any()?, log.read_with_kind(Offset(offset))?);
            if listed != expected
                || expected.map(|it| (it.kind, it.payload)) != Some((kind, &payload))
            {
                return Ok(Err(format!(
                    "{expected:?} is listed as {listed:?}, read as {payload:?}"
                )));
            }
        }
        Ok(Ok(()))
    }

    pub fn allows_shape<S: Subject>(&self, engine: &Engine<S>, vote: Option<Vote>) -> Verdict {
        let (start, end) = (engine.log().start_boundary(), engine.log().end());
        let ends = self.acknowledged..=self.end();
        promise!(start == self.boundary(self.first), "it starts at {start:?}, not {}", self.first);
        promise!(ends.contains(&end.offset.0), "it ends at {}, not in {ends:?}", end.offset);
        promise!(end == self.boundary(end.offset.0), "its end is wrong: {end:?}");
        let whole = end.offset.previous().is_none_or(|last| self.items[last.0 as usize].ends_batch);
        promise!(whole, "it ends at {}, inside an atomic batch", end.offset);
        promise!(vote == self.vote, "its vote is {vote:?}, not {:?}", self.vote);
        let snapshot = engine.newest_snapshot().unwrap_or_default().at.offset.0;
        promise!(snapshot >= self.snapshot, "the snapshot at {} is gone", self.snapshot);

        let found = engine.machine();
        let applied = found.applied.offset;
        let lags = engine.owner().is_replicated() && applied.0 == snapshot;
        promise!(applied == end.offset || lags, "the state is at {applied}");
        let mut expected = self.machine::<S>(applied.0.min(self.end()));
        expected.state.compacted(start.offset);
        promise!(found.applied == expected.applied, "the state stands at {:?}", found.applied);
        promise!(found.state == expected.state, "the state is {:?}", found.state);
        Ok(())
    }
}
