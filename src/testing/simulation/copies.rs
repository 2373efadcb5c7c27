//! The check that no committed entry is gone from all members unless someone asked for that.
//!
//! Each member compacts for itself, so a request to one member says nothing of another's copy. An
//! entry may be gone from all only if each member that held it was itself asked to delete it, by
//! `wal_compact` or by its retention, or lost it to a fault. The order makes no difference: a member
//! must not give up its copy because others have one, as they may be asked to delete theirs next.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use serde_json::{Value, json};

use super::cluster::Cluster;
use super::ledger::Verdict;
use crate::audit::checker::{Checker, Depth};
use crate::audit::heal::salvage_scan::SalvageScan;
use crate::audit::repair::swap;
use crate::audit::set_aside;
use crate::log::format::names::REPAIRING;
use crate::log::{Entry, Kind};
use crate::testing::disk::SimDisk;
use crate::units::Offset;

/// Offsets and payloads. A restore changes the terms.
type Entries = BTreeSet<(Offset, Vec<u8>)>;

/// What one disk must hold.
pub(super) struct Copies {
    disk: SimDisk,
    /// The clients' entries that were seen on it, durable and committed, and that no fault has taken.
    held: Entries,
    /// Its member was asked to delete the entries below this offset.
    asked_below: Offset,
}

impl Cluster {
    /// Sends `wal_compact`, and notes that this member was asked.
    pub fn ask_to_compact(
        &mut self,
        member: usize,
        offset: u64,
    ) -> impl Future<Output = Value> + use<> {
        if self.member_dirs[member].is_some() {
            self.copies_on(member).note_asked(Offset(offset));
        }
        self.ask(member, json!({"type": "wal_compact", "snapshot_at_offset": offset}))
    }

    /// Checks that nothing is gone unasked, and notes what the members hold now.
    pub fn check_copies(&mut self) -> Verdict {
        let readable: BTreeMap<_, _> =
            self.members().map(|member| (member, readable_on(&self.disks[member]))).collect();
        // Retention keeps the last entries of a member's log, and no log has gone further than this.
        let end = self.members().filter_map(|member| end_of_log(&self.disks[member])).max();
        let retained = self.options.retention.entries;
        let expired_below = retained.zip(end).map_or(0, |(count, end)| end.0.saturating_sub(count));
        for member in self.members() {
            let engine = self.open_engine(member);
            let committed_end = engine.map(|it| it.applied().offset.min(it.log().durable()));
            let copies = self.copies_on(member);
            copies.note_asked(Offset(expired_below));
            let is_gone = |entry: &&(Offset, _)| {
                entry.0 >= copies.asked_below && readable.values().all(|it| !it.contains(entry))
            };
            if let Some((offset, _)) = copies.held.iter().find(is_gone) {
                return Err(format!(
                    "gone unasked: offset {offset} is on no member, and n{member} held it intact"
                ));
            }
            let in_log = readable_in_log(&copies.disk).into_iter();
            copies.held.extend(in_log.filter(|(offset, _)| Some(*offset) < committed_end));
        }
        Ok(())
    }

    /// Does `harm` to the files, and no longer expects the entries that it takes.
    pub fn excusing(&mut self, harm: impl FnOnce(&mut Self)) {
        let before: Vec<_> = self.members().map(|it| (it, readable_on(&self.disks[it]))).collect();
        harm(self);
        for (member, before) in before {
            let after = readable_on(&self.disks[member]);
            let held = &mut self.copies_on(member).held;
            held.retain(|entry| after.contains(entry) || !before.contains(entry));
        }
    }

    /// The disk that a wipe or a restore puts in another's place starts with nothing to hold.
    fn copies_on(&mut self, member: usize) -> &mut Copies {
        let (disk, all) = (&self.disks[member], &mut self.ledger.copies);
        let index = all.iter().position(|copies| copies.disk.is(disk)).unwrap_or_else(|| {
            all.push(Copies { disk: disk.clone(), held: Entries::new(), asked_below: Offset(0) });
            all.len() - 1
        });
        &mut all[index]
    }
}

impl Copies {
    fn note_asked(&mut self, below: Offset) {
        self.asked_below = self.asked_below.max(below);
    }
}

/// The clients' entries that an operator can get from `disk`, in the ways that the docs describe.
pub(super) fn readable_on(disk: &SimDisk) -> Entries {
    let disk = at_rest(disk);
    let mut entries = readable_in_log(&disk);
    let note = |entry: Entry<'_>| add(&mut entries, entry);
    set_aside::read(&disk.dir(), Offset(0)..Offset(u64::MAX), note).unwrap();

    let mut originals = BTreeMap::<u64, SimDisk>::new();
    for (file, bytes) in disk.files() {
        if let Some((name, number)) = file.split_once(".aside-")
            && let Ok(number) = number.parse()
        {
            originals.entry(number).or_insert_with(|| SimDisk::new(0)).put(name, &bytes);
        }
    }
    entries.extend(originals.values().flat_map(readable_in_log));
    entries
}

fn readable_in_log(disk: &SimDisk) -> Entries {
    let (dir, mut entries) = (at_rest(disk).dir(), Entries::new());
    let log = Checker::new(&dir, Depth::EveryByte, &|_, _| {}).check().unwrap();
    if log.inventory.source.describes_a_log() {
        let scan = SalvageScan::gather(&dir, log).unwrap();
        for run in &scan.entry_inventory().runs {
            scan.read(run, |entry| Ok(add(&mut entries, entry))).unwrap();
        }
    }
    entries
}

fn end_of_log(disk: &SimDisk) -> Option<Offset> {
    let dir = at_rest(disk).dir();
    Checker::new(&dir, Depth::Glance, &|_, _| {}).check().ok().map(|log| log.offsets().end)
}

fn add(entries: &mut Entries, entry: Entry<'_>) -> ControlFlow<()> {
    entries.extend((entry.kind != Kind::RAFT).then(|| (entry.offset, entry.payload.to_vec())));
    ControlFlow::Continue(())
}

/// A copy of `disk` with no fault to come, and no swap half done.
fn at_rest(disk: &SimDisk) -> SimDisk {
    let copy = disk.fork(0);
    copy.call_off();
    copy.make_room();
    if copy.files().contains_key(REPAIRING) {
        swap::finish(&copy.dir()).unwrap();
    }
    copy
}
