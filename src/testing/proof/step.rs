//! The operations of a store, each done to an engine and to a model.

use fastrand::Rng;

use super::model::{Item, Model};
use super::subject::Subject;
use crate::disk::Access;
use crate::error::Result;
use crate::log::Reclaim;
use crate::log::SyncMode;
use crate::log::format::metadata::{METADATA_NAMES, Vote};
use crate::snapshot::format::{SNAPSHOT, SNAPSHOT_INCOMING};
use crate::snapshot::set::Snapshots;
use crate::store::engine::Engine;
use crate::testing::disk::SimDisk;
use crate::units::{Offset, Position, Term};

/// Offsets are clamped to what a caller may ask for, so that any sequence of steps makes sense.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Opens the store, unless it is open.
    Open,
    Close,
    /// Commits an atomic batch of this many entries. A lone store applies them too.
    Append(u64),
    /// Only queues them.
    Submit(u64),
    Sync,
    Idle,
    /// Makes blocks so small that a compaction punches holes, and deleted segments are worth reusing.
    SmallBlocks,
    /// Deletes a copy of the metadata behind the store's back.
    DeleteMetadataCopy,
    /// Prepares the file that the next roll uses.
    Spare,
    Roll,
    Snapshot,
    Compact(u64),
    /// Compacts as retention does, which keeps files for reuse if blocks are small.
    Recycle(u64),
    /// Takes a snapshot and applies retention, if due.
    Maintain,
    /// Applies the committed entries below this offset.
    Apply(u64),
    Truncate(u64),
    /// Installs a snapshot at this offset, from a leader whose log agrees with ours.
    InstallKeeping(u64),
    /// The same, from one whose log differs in all that we have not applied.
    InstallDiscarding(u64),
    /// Begins to receive the base once more, as from a leader that missed our answer.
    ReceiveAgain,
    Vote,
}

/// One step under way.
pub(super) struct Attempt<'a, S> {
    pub disk: &'a SimDisk,
    pub engine: &'a Engine<S>,
    /// Changed before the engine is, so that after an error it says what the step would have done.
    pub model: &'a mut Model,
    pub rng: &'a mut Rng,
    pub term: &'a mut Term,
}

impl<S: Subject> Attempt<'_, S> {
    pub fn perform(mut self, step: Step) -> Result<()> {
        let (engine, log) = (self.engine, self.engine.log());
        let (applied, end) = (engine.applied().offset.0, self.model.end());
        match step {
            Step::Open => {}
            Step::Close => {
                log.shut_down()?;
                self.model.promise(end, end);
            }
            Step::Append(count) => self.submit(count).and_then(|()| self.commit())?,
            Step::Submit(count) => self.submit(count)?,
            Step::Sync => {
                log.sync()?;
                self.model.promise(end, end);
            }
            Step::Idle => log.idle(),
            Step::SmallBlocks => self.disk.set_block_bytes(2),
            Step::DeleteMetadataCopy => self.disk.delete(METADATA_NAMES[self.rng.usize(..2)]),
            Step::Spare => log.prepare_spare(),
            Step::Roll => log.roll()?,
            Step::Snapshot => {
                engine.snapshot()?;
                self.model.promise(applied, applied);
                self.model.snapshot = applied;
            }
            Step::Compact(offset) => self.compact(offset, Reclaim::Everything)?,
            Step::Recycle(offset) => self.compact(offset, Reclaim::WholeSegments)?,
            Step::Maintain => {
                let maintained = engine.maintain();
                let unfinished =
                    maintained.is_err().then(|| engine.retention_cut(engine.applied()));
                let first = unfinished.flatten().unwrap_or(log.first_offset()).0;
                let retained = engine.options().retention.entries.unwrap_or(u64::MAX);
                self.model.start_at(first.min(applied.saturating_sub(retained)));
                maintained?;
            }
            Step::Apply(offset) => self.apply(offset)?,
            Step::Truncate(offset) if offset.max(applied) >= end => {}
            Step::Truncate(offset) => {
                self.term.0 += 1;
                self.model.end_at(offset.max(applied));
                log.truncate_from(Offset(offset.max(applied)))?;
            }
            Step::InstallKeeping(offset) if offset.min(end) <= applied => {}
            Step::InstallKeeping(offset) => self.install(offset.min(end))?,
            Step::InstallDiscarding(offset) => {
                self.term.0 += 1;
                self.model.end_at(applied);
                let items = self.items(offset.saturating_sub(applied).max(1));
                self.model.items.extend(items);
                self.install(self.model.end())?;
            }
            Step::ReceiveAgain => {
                log.dir().open(&SNAPSHOT_INCOMING.name(log.first_offset()), Access::Create)?;
            }
            Step::Vote => {
                self.term.0 += 1;
                let vote = Vote { term: *self.term, member: self.rng.u64(..3), won: false };
                self.model.vote = Some(vote);
                log.update_metadata(|metadata| metadata.vote = Some(vote))?;
            }
        }
        Ok(())
    }

    fn items(&mut self, count: u64) -> Vec<Item> {
        let item = |number| {
            let (kind, payload) = S::entry(self.rng);
            Item { term: *self.term, kind, payload, ends_batch: number == count }
        };
        (1..=count).map(item).collect()
    }

    /// The model changes last here, since a refusal must have no effect.
    fn submit(&mut self, count: u64) -> Result<()> {
        let items = self.items(count);
        self.engine.log().enqueue(*self.term, items.iter().map(|it| (it.kind, &it.payload[..])))?;
        self.model.items.extend(items);
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        let (end, options) = (self.model.end(), &self.engine.options().log);
        self.engine.log().commit_to(Offset(end))?;
        self.model.promise(end, if options.sync == SyncMode::Always { end } else { 0 });
        if options.owner.is_replicated() { Ok(()) } else { self.apply(end) }
    }

    fn compact(&mut self, offset: u64, reclaim: Reclaim) -> Result<()> {
        self.model.start_at(offset.min(self.engine.applied().offset.0));
        self.engine.compact(Offset(offset), reclaim).map(drop)
    }

    fn apply(&self, offset: u64) -> Result<()> {
        let end = Offset(offset).min(self.engine.log().committed());
        self.engine.catch_up(end)
    }

    fn install(&mut self, offset: u64) -> Result<()> {
        self.model.start_at(offset);
        let (leader, machine) = (SimDisk::new(0), self.model.machine::<S>(offset));
        let at = machine.applied;
        Snapshots::new(leader.dir(), 0).create(at, |writer| machine.state.snapshot(writer))?;
        let file =
            self.engine.log().dir().open(&SNAPSHOT_INCOMING.name(at.offset), Access::Create)?;
        file.write(&leader.files()[&SNAPSHOT.name(at.offset)], Position(0))?;
        self.engine.install(at, &None.into())
    }
}

impl Step {
    /// The variant, without its number.
    pub fn name(self) -> String {
        format!("{self:?}").chars().take_while(char::is_ascii_alphabetic).collect()
    }
}
