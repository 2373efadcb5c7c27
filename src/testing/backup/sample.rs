//! Small logs to copy, and what a copy must have in common with them.

use std::borrow::Borrow;
use std::ops::Range;

use crate::backup::{CopyError, Import, NewOwner, Original};
use crate::cluster::{Contact, Replicated};
use crate::disk::Dir;
use crate::error::Result;
use crate::log::format::metadata::Owner;
use crate::log::{Kind, Options, Reclaim};
use crate::state::State;
use crate::store::engine::Engine;
use crate::store::{StateMachine, StoreOptions};
use crate::testing::disk::SimDisk;
use crate::units::{Offset, Term};

pub(super) const END: Offset = Offset(24);

/// So small that each log has several segments.
pub(super) const SEGMENT_BYTES: u64 = 300;

/// All steps of `walnode restore`. Returns the offsets that were copied.
pub(crate) fn restore(
    from: &Dir,
    to: &Dir,
    new_owner: NewOwner,
) -> Result<Range<Offset>, CopyError> {
    let original = Original::open(from, &|_, _| {})?;
    let mut import = Import::begin(to, new_owner, SEGMENT_BYTES)?;
    original.copy_to(&mut import, &|_, _| {})?;
    import.finish(&|_, _| {})
}

pub(super) fn new_owners() -> [NewOwner; 3] {
    let founder = Contact { name: "new".to_owned(), address: "new-host:7470".to_owned() };
    [NewOwner::Backup, NewOwner::Lone("new".to_owned()), NewOwner::Founder(founder)]
}

pub(super) fn owner_of(new_owner: &NewOwner) -> Owner {
    match new_owner {
        NewOwner::Backup => Owner::backup(),
        NewOwner::Lone(name) => Owner::lone(name),
        NewOwner::Founder(contact) => Owner::founder(&contact.name, vec![contact.name.clone()]),
    }
}

pub(super) fn open<S: StateMachine>(disk: &SimDisk, owner: Owner) -> Result<Engine<S>> {
    let log = Options { owner, threads: false, ..Options::default() };
    Engine::open(disk.dir(), StoreOptions::default().log(log.max_segment_bytes(SEGMENT_BYTES)))
}

/// Appends and applies keys, messages and committed offsets, up to `end`.
pub(super) fn write_up_to<S: StateMachine>(engine: &Engine<S>, end: Offset) -> Result<()> {
    let is_member = engine.owner().is_replicated();
    for offset in engine.log().next_offset().0..end.0 {
        let (kind, payload) = match offset % 3 {
            _ if is_member && offset % 11 == 0 => (Kind::RAFT, r#"{"voters":[[0,1,2]]}"#.into()),
            0 => (Kind::PLAIN, format!("set k{offset}=v")),
            1 => (
                Kind::MESSAGE,
                format!(r#"{{"topic":"t","partition":0,"timestamp":1,"message":{offset}}}"#),
            ),
            _ => {
                let offsets = format!(r#"[{{"topic":"t","partition":0,"offset":{offset}}}]"#);
                (Kind::COMMIT, format!(r#"{{"group":"g","rewind":false,"offsets":{offsets}}}"#))
            }
        };
        let term = Term(if is_member { offset.div_ceil(5) } else { 0 });
        engine.log().enqueue(term, std::iter::once((kind, payload.as_bytes())))?;
        engine.log().commit_to(Offset(offset + 1))?;
    }
    engine.catch_up(end)
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub is_member: bool,
    pub end: Offset,
    pub base: Offset,
    pub snapshot: Offset,
}

impl Sample {
    /// Empty, whole, compacted in part and compacted to its end, each of a lone node and a member.
    pub fn all() -> impl Iterator<Item = Self> {
        let shapes = [(0, 0, 0), (END.0, 0, 0), (END.0, 0, 15), (END.0, 4, 15), (END.0, END.0, 0)];
        shapes.into_iter().flat_map(|(end, base, snapshot)| {
            let [end, base, snapshot] = [end, base, snapshot].map(Offset);
            [false, true].map(|is_member| Self { is_member, end, base, snapshot })
        })
    }

    pub fn compacted(is_member: bool) -> Self {
        Self { is_member, end: END, base: Offset(4), snapshot: Offset(15) }
    }

    pub fn owner(self) -> Owner {
        if self.is_member {
            Owner::founder("n1", ["n1", "n2", "n3"].map(String::from).into())
        } else {
            Owner::lone("n1")
        }
    }

    /// The directory of a node that was killed.
    pub fn build(self) -> SimDisk {
        let disk = SimDisk::new(0);
        if self.is_member {
            self.fill::<Replicated<State>>(&disk).unwrap();
        } else {
            self.fill::<State>(&disk).unwrap();
        }
        disk
    }

    fn fill<S: StateMachine>(self, disk: &SimDisk) -> Result<()> {
        let engine = open::<S>(disk, self.owner())?;
        write_up_to(&engine, self.end)?;
        engine.compact(self.base, Reclaim::WholeSegments)?;
        if self.snapshot > self.base {
            engine.snapshot_at(self.snapshot)?;
        }
        disk.kill();
        Ok(())
    }
}

/// All that clients can see of a log.
#[derive(Debug, PartialEq)]
pub(super) struct Content {
    pub start: Offset,
    /// Raft's own entries are left out.
    pub entries: Vec<(Offset, Kind, Vec<u8>)>,
    pub state: State,
}

impl Content {
    /// What a start as `owner` finds on a copy of `disk`.
    pub fn on(disk: &SimDisk, owner: Owner) -> Result<Self> {
        if owner.is_replicated() {
            Self::of(&open::<Replicated<State>>(&disk.fork(0), owner)?)
        } else {
            Self::of(&open::<State>(&disk.fork(0), owner)?)
        }
    }

    pub fn of<S: StateMachine + Borrow<State>>(engine: &Engine<S>) -> Result<Self> {
        let log = engine.log();
        engine.catch_up(log.next_offset())?;
        // The sizes that the snapshots state must fit the entries, or retention would miscount.
        assert_eq!(engine.applied(), log.end());
        let (mut cursor, mut entries) = (log.entries(log.first_offset()), Vec::new());
        while let Some(entry) = cursor.next_any()? {
            if entry.kind != Kind::RAFT {
                entries.push((entry.offset, entry.kind, entry.payload.to_vec()));
            }
        }
        let state = engine.frozen().state.borrow().clone();
        Ok(Self { start: log.first_offset(), entries, state })
    }
}
