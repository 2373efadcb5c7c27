//! The snapshots in a directory: finding them, adding one atomically, and cleaning up.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::format::{SNAPSHOT, SNAPSHOT_INCOMING, SNAPSHOT_TEMP, SnapshotHeader};
use super::reader::SnapshotReader;
use super::writer::SnapshotWriter;
use crate::disk::{Access, Dir, File};
use crate::error::{Error, Result};
use crate::log::format::signature::{Signature, vacate};
use crate::log::open::listing::Listing;
use crate::log::open::recovery::remove_leftovers;
use crate::units::{Boundary, Offset, Position};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SnapshotInfo {
    pub at: Boundary,
    pub size_bytes: u64,
}

/// The snapshots of one log that are not known to be damaged.
pub(crate) struct Snapshots {
    dir: Dir,
    log_id: u64,
    known: Mutex<BTreeMap<Offset, SnapshotInfo>>,
}

impl Snapshots {
    pub fn new(dir: Dir, log_id: u64) -> Self {
        Self { dir, log_id, known: Mutex::default() }
    }

    /// Oldest first.
    pub fn list(&self) -> Vec<SnapshotInfo> {
        self.known.lock().values().copied().collect()
    }

    pub fn newest(&self) -> Option<SnapshotInfo> {
        self.known.lock().values().next_back().copied()
    }

    pub fn get(&self, offset: Offset) -> Option<SnapshotInfo> {
        self.known.lock().get(&offset).copied()
    }

    /// Adds the snapshot at `offset` to the set, if its header is sound.
    pub fn discover(&self, offset: Offset) -> Result<SnapshotInfo> {
        let reader = self.read(offset)?;
        Ok(self.insert(SnapshotInfo { at: reader.header().at, size_bytes: reader.size_bytes() }))
    }

    /// Takes a damaged snapshot out of the set. Its file stays for a person to look at, until the
    /// log is compacted past it.
    pub fn forget(&self, offset: Offset) {
        self.known.lock().remove(&offset);
    }

    pub fn open(&self, offset: Offset) -> Result<File> {
        let name = SNAPSHOT.name(offset);
        let file = self.dir.open_if_present(&name, Access::Read)?;
        file.ok_or_else(|| self.dir.damaged(&name, Position(0), None, "the file is missing"))
    }

    /// Opens the snapshot at `offset`, or the one that an install has committed but not yet renamed.
    pub fn read(&self, offset: Offset) -> Result<SnapshotReader> {
        let incoming = SNAPSHOT_INCOMING.name(offset);
        let file = match self.open(offset) {
            Err(missing @ Error::Damaged(_)) => {
                self.dir.open_if_present(&incoming, Access::Read)?.ok_or(missing)?
            }
            result => result?,
        };
        let reader = SnapshotReader::new(file)?;
        let problem = match reader.header() {
            header if header.log_id != self.log_id => "it belongs to another log",
            header if header.at.offset != offset => "its offset is not the one in its name",
            _ => return Ok(reader),
        };
        Err(self.dir.damaged(&SNAPSHOT.name(offset), Position(0), None, problem))
    }

    /// Writes a snapshot. The commit point is the rename; a crash before it leaves only a temp file.
    pub fn create(
        &self,
        at: Boundary,
        fill: impl FnOnce(&mut SnapshotWriter) -> Result<()>,
    ) -> Result<SnapshotInfo> {
        let temp = SNAPSHOT_TEMP.name(at.offset);
        vacate(&self.dir, &temp, None)?;
        let write = || {
            let header = SnapshotHeader { log_id: self.log_id, at };
            let mut writer = SnapshotWriter::new(self.dir.open(&temp, Access::Create)?, header)?;
            fill(&mut writer)?;
            self.publish(&temp, SnapshotInfo { at, size_bytes: writer.finish()? })
        };
        // An abandoned temp file would keep a full disk full.
        write().inspect_err(|_| _ = self.dir.remove(&temp))
    }

    /// Gives the whole, synced file `name` its place as a snapshot.
    pub fn publish(&self, name: &str, info: SnapshotInfo) -> Result<SnapshotInfo> {
        vacate(&self.dir, &SNAPSHOT.name(info.at.offset), Some(self.log_id))?;
        self.dir.rename(name, &SNAPSHOT.name(info.at.offset))?;
        // The rename must be durable: entries may be deleted once this snapshot exists, and the
        // temp file's name may be used again.
        self.dir.sync()?;
        Ok(self.insert(info))
    }

    /// Removes the log's snapshots below `first`, and the known ones above it that `keep` turns down.
    ///
    /// No sync: one that comes back does no harm, and goes with the next clean-up.
    pub fn clean(&self, first: Offset, keep: impl Fn(Offset) -> bool) -> Result<()> {
        for offset in SNAPSHOT.among(&self.dir.list()?) {
            if offset < first || offset > first && self.get(offset).is_some() && !keep(offset) {
                let name = SNAPSHOT.name(offset);
                let is_ours = self.get(offset).is_some()
                    || Signature::of(&self.dir, &name)?.is_of_log(self.log_id);
                self.forget(offset);
                if is_ours {
                    self.dir.remove_or_warn(&name);
                }
            }
        }
        Ok(())
    }

    /// Finishes or undoes what a crash interrupted, in a log that starts at `first`.
    pub fn tidy(&self, first: Offset) -> Result<()> {
        let names = self.dir.list()?;
        let is_temporary = |name: &&String| {
            SNAPSHOT_TEMP.offset_of(name).or(SNAPSHOT_INCOMING.offset_of(name)).is_some()
        };
        let temporary = names.iter().filter(is_temporary).cloned().collect();
        let mut leftovers = Listing::of(&self.dir, temporary)?.names;
        for offset in SNAPSHOT_INCOMING.among(&leftovers) {
            let (incoming, name) = (SNAPSHOT_INCOMING.name(offset), SNAPSHOT.name(offset));
            if let Some(base) =
                self.get(offset).filter(|_| offset == first && !names.contains(&name))
            {
                self.publish(&incoming, base)?;
                leftovers.retain(|leftover| *leftover != incoming);
            }
        }
        remove_leftovers(&self.dir, &leftovers);
        self.clean(first, |_| true)
    }

    fn insert(&self, info: SnapshotInfo) -> SnapshotInfo {
        self.known.lock().insert(info.at.offset, info);
        info
    }
}
