//! Small directories on the simulated disk, and what must hold once one is repaired.

use std::collections::{BTreeMap, BTreeSet};

use crate::audit::checked_log::CheckedLog;
use crate::audit::checker::{Checker, Depth};
use crate::audit::repair::Remedy;
use crate::audit::repair::losses::{Fate, Loss};
use crate::cli::tools::summary::Summary;
use crate::disk::Access;
use crate::error::{Error, Result};
use crate::log::Reclaim;
use crate::log::format::batch::BatchHeader;
use crate::log::format::metadata::{Metadata, Owner, Vote};
use crate::log::format::segment::SegmentHeader;
use crate::log::{Kind, Options};
use crate::state::{Json, State};
use crate::store::StoreOptions;
use crate::store::engine::Engine;
use crate::testing::disk::SimDisk;
use crate::units::{Offset, Position, Term};

pub(super) const END: u64 = 30;
pub(super) const VOTE: Vote = Vote { term: Term(3), member: 1, won: true };

/// Each sample has the entries below [`END`], three to a batch and six to a segment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Sample {
    /// No snapshot.
    Plain,
    /// A base at 4 in a rewritten segment, and a snapshot at 15.
    Compacted,
    /// A base at 8 inside the segment at 6, and no other snapshot.
    Retained,
    /// A base at 12. The segments at 18 and 24 are in reused files, with stale bytes after their own.
    Reused,
    /// As `Compacted`, with terms and a vote, and a suffix once cut off inside a batch.
    Member,
}

pub(super) fn payload(offset: u64) -> String {
    format!("set k{offset}=v")
}

impl Sample {
    pub const LONE: [Self; 4] = [Self::Plain, Self::Compacted, Self::Retained, Self::Reused];

    pub fn start(self) -> u64 {
        match self {
            Self::Plain => 0,
            Self::Compacted | Self::Member => 4,
            Self::Retained => 8,
            Self::Reused => 12,
        }
    }

    pub fn term(self, offset: u64) -> Term {
        Term(if self == Self::Member { 1 + offset / 12 } else { 0 })
    }

    pub fn open(self, disk: &SimDisk) -> Result<Engine<State>> {
        let members = if self == Self::Member { &["n1", "n2", "n3"][..] } else { &["n1"] };
        let owner = Owner::listed("n1".to_owned(), members.iter().map(|&it| it.into()).collect());
        let log = Options { owner, threads: false, ..Options::default() }.max_segment_bytes(400);
        Engine::open(disk.dir(), StoreOptions::default().log(log))
    }

    /// All of it is durable, the indexes too.
    pub fn build(self) -> SimDisk {
        let (written, disk) = (SimDisk::new(0), SimDisk::new(0));
        self.fill(&written).unwrap();
        let mut files = written.files();
        if self == Self::Reused {
            // Sealing and closing cut the stale bytes off, but a power loss may bring them back.
            let plain = Self::Plain.build().files();
            let stale = [&plain["00000000.log"][..], &plain["00000006.log"]].concat();
            for (name, end) in [("00000018.log", 24), ("00000024.log", END)] {
                let bytes = files.get_mut(name).unwrap();
                let file = written.dir().open(name, Access::Read).unwrap();
                let header = SegmentHeader::read(&file, Offset(end - 6)).unwrap();
                assert!(header.is_reused);
                let marker = BatchHeader::marker(Offset(end), Offset(end - 3));
                bytes.extend(marker.encode(header.seed(), Position(bytes.len() as u64)));
                bytes.extend(&stale[bytes.len()..]);
            }
        }
        files.iter().for_each(|(name, bytes)| disk.put(name, bytes));
        disk
    }

    pub fn fill(self, disk: &SimDisk) -> Result<()> {
        let engine = self.open(disk)?;
        let append = |term, payloads: &[String]| {
            let offsets = engine.log().enqueue(term, crate::log::plain(payloads))?;
            engine.log().commit_to(offsets.end)
        };
        for first in (0..END).step_by(3) {
            if (self, first) == (Self::Reused, 18) {
                disk.set_block_bytes(2);
                engine.catch_up(Offset(first))?;
                engine.compact(Offset(12), Reclaim::WholeSegments)?;
            }
            if first % 6 == 0 {
                engine.log().roll()?;
            }
            let mut payloads: Vec<_> = (first..first + 3).map(payload).collect();
            if (self, first) == (Self::Member, 21) {
                payloads.push("set never=committed".to_owned());
            }
            append(self.term(first), &payloads)?;
            engine.log().truncate_from(Offset(first + 3))?;
        }
        engine.catch_up(Offset(END))?;
        match self {
            Self::Plain | Self::Reused => {}
            Self::Retained => _ = engine.compact(Offset(8), Reclaim::WholeSegments)?,
            Self::Compacted | Self::Member => {
                engine.compact(Offset(4), Reclaim::Everything)?;
                engine.snapshot_at(Offset(15))?;
            }
        }
        if self == Self::Member {
            engine.log().update_metadata(|it| (it.vote, it.rejoining) = (Some(VOTE), false))?;
        }
        engine.log().shut_down()
    }

    /// Repairs `disk`, and checks the result against what the plan said. Returns the losses.
    pub fn repair_and_check(self, disk: &SimDisk, what: &str) -> Vec<Loss> {
        let before = disk.files();
        let summary = repair(disk).unwrap_or_else(|error| panic!("{what}: {error:#}"));
        let context = format!("{self:?}, {what}:\n{summary}");
        assert_eq!(examine(disk).damage(), [], "{context}");
        let kept: BTreeSet<_> = disk.files().into_values().collect();
        assert!(
            before.values().all(|bytes| kept.contains(bytes)),
            "an original is gone: {context}"
        );

        let lost = summary.lost.unwrap();
        let after = disk.fork(0);
        let engine = self.open(&after).unwrap_or_else(|error| panic!("{error}: {context}"));
        match self {
            Self::Member => self.check_member(&engine, &lost, &context),
            _ => self.check_lone(&engine, &lost, &context),
        }
        let next = engine.log().next_offset();
        assert_eq!(engine.log().append("set after=repair").unwrap(), next, "{context}");
        engine.log().shut_down().unwrap();
        assert_eq!(examine(&after).damage(), [], "after a start: {context}");
        lost
    }

    fn check_lone(self, engine: &Engine<State>, lost: &[Loss], context: &str) {
        let state = &engine.machine().state;
        for offset in 0..engine.log().next_offset().0 {
            let loss =
                lost.iter().find(|it| (it.offsets.first..=it.offsets.last).contains(&offset));
            match (engine.log().read(Offset(offset)), loss.map(|loss| loss.fate)) {
                (Ok(read), None) => assert_eq!(read, payload(offset).as_bytes(), "{context}"),
                (Err(Error::Lost { .. }), Some(Fate::Placeholder))
                | (Err(Error::Compacted { .. }), Some(Fate::Compacted | Fate::State)) => {}
                (Err(Error::Compacted { .. }), None)
                    if engine.find_snapshot(engine.log().first_offset()).is_some() => {}
                other => panic!("offset {offset} gives {other:?}: {context}"),
            }
            let has_effect = state.keys.contains_key(&Json::string(&format!("k{offset}")));
            if loss.is_none_or(|loss| loss.fate != Fate::State) {
                let should = loss.is_none_or(|loss| loss.snapshot.is_some());
                assert_eq!(has_effect, should, "the effect of offset {offset}: {context}");
            }
        }
    }

    fn check_member(self, engine: &Engine<State>, lost: &[Loss], context: &str) {
        let mut entries = engine.log().entries(engine.log().first_offset());
        while let Some(entry) = entries.next_any().unwrap() {
            let (offset, found) = (entry.offset.0, (entry.kind, entry.term, entry.payload));
            assert_eq!(
                found,
                (Kind::PLAIN, self.term(offset), payload(offset).as_bytes()),
                "{context}"
            );
        }
        let (Metadata { rejoining, .. }, end) =
            (engine.log().metadata().unwrap(), engine.log().next_offset());
        assert!(rejoining || end == Offset(END), "{context}");
        assert!(
            lost.iter().all(|it| (it.fate, it.offsets.first) == (Fate::Cut, end.0)),
            "{context}"
        );
    }
}

pub(in crate::testing) fn examine(disk: &SimDisk) -> CheckedLog {
    Checker::new(&disk.dir(), Depth::EveryByte, &|_, _| {}).check().unwrap()
}

/// What `repair --apply` does, without the printing.
pub(in crate::testing) fn repair(disk: &SimDisk) -> anyhow::Result<Summary> {
    let dir = disk.dir();
    let _lock = dir.lock()?;
    let log = Checker::new(&dir, Depth::EveryByte, &|_, _| {}).check()?;
    let remedy = Remedy::choose(&dir, &log)?;
    let summary = Summary::new(&log, &remedy);
    remedy.apply(&dir, &log, &summary.to_string())?;
    Ok(summary)
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Harm {
    Flip(usize),
    Zero(usize, usize),
    Cut(usize),
    Delete,
}

impl Harm {
    pub fn to(self, disk: &SimDisk, name: &str) {
        let mut bytes = disk.files().remove(name).unwrap();
        match self {
            Self::Flip(index) => bytes[index] ^= 1 << (index % 8),
            Self::Zero(from, to) => bytes[from..to].fill(0),
            Self::Cut(size) => bytes.truncate(size),
            Self::Delete => return disk.delete(name),
        }
        disk.put(name, &bytes);
    }

    /// A flip in the payload of the entry at `offset`, and the segment that holds it.
    pub fn of_entry(files: &BTreeMap<String, Vec<u8>>, offset: u64) -> (Self, &str) {
        let mut segments = files.iter().filter(|(name, _)| name.ends_with(".log"));
        let found = segments.find_map(|(name, bytes)| {
            Some((Self::Flip(memchr::memmem::find(bytes, payload(offset).as_bytes())?), &name[..]))
        });
        found.unwrap()
    }
}
