//! Entries and snapshots on their way from one member to another: how they are read out, and where
//! they wait on the disk until all have come.

use std::ops::ControlFlow;

use parking_lot::Mutex;

use super::entry_inventory::Run;
use crate::audit::damage::DamagedPlace;
use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::Entry;
use crate::log::format::record::{Record, records};
use crate::snapshot::SnapshotReader;
use crate::snapshot::format::{SNAPSHOT, SNAPSHOT_INCOMING, SnapshotHeader};
use crate::units::{Boundary, Offset, Position};

/// The entries that were fetched.
const ENTRIES: &str = "healing-entries.tmp";
/// The snapshot that was fetched.
const BASE: &str = "healing-base.tmp";

/// One answer holds about this much, unless a single entry is larger.
const PAGE_BYTES: usize = 64 << 10;

/// The first entries of a run, as records one after another.
pub(crate) struct Page {
    /// The entries that it would take next.
    wanted: Run,
    bytes: Vec<u8>,
}

impl Page {
    pub fn new(wanted: Run) -> Self {
        Self { wanted, bytes: Vec::new() }
    }

    /// Takes `entry` if it is the very one that is wanted next. Breaks once no more are.
    pub fn offer(&mut self, entry: Entry<'_>) -> ControlFlow<()> {
        let Run { term, offsets } = &mut self.wanted;
        if (entry.term, entry.offset) != (*term, offsets.start) || offsets.start >= offsets.end {
            return ControlFlow::Break(());
        }
        Record::new(entry.kind, entry.payload).encode(&mut self.bytes);
        offsets.start += 1;
        if self.bytes.len() >= PAGE_BYTES {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}

/// The next bytes of the snapshot at `offset`. Empty at its end, or if it is gone.
pub(crate) fn snapshot_page(dir: &Dir, offset: Offset, position: Position) -> Result<Vec<u8>> {
    // An install that was interrupted leaves the base under the second name.
    for name in [SNAPSHOT.name(offset), SNAPSHOT_INCOMING.name(offset)] {
        if let Some(file) = dir.open_if_present(&name, Access::Read)? {
            return file.read_vec(PAGE_BYTES, position);
        }
    }
    Ok(Vec::new())
}

/// Removes what a spool has left among `names`, which are those in `dir`.
pub(crate) fn clean_up_among(dir: &Dir, names: &[String]) -> Result<()> {
    let mut left = names.iter().filter(|name| [ENTRIES, BASE].contains(&name.as_str()));
    left.try_for_each(|name| dir.remove(name))
}

/// What has been fetched. No sync: after a crash it is fetched again.
pub(crate) struct Spool {
    dir: Dir,
    entries: File,
    /// In the order of their offsets, and one after another in the file.
    pages: Mutex<Vec<SpooledPage>>,
    base: File,
}

struct SpooledPage {
    run: Run,
    position: Position,
    size_bytes: usize,
    crc: u32,
}

impl Spool {
    pub fn create(dir: &Dir) -> Result<Self> {
        let (entries, base) = (dir.open(ENTRIES, Access::Create)?, dir.open(BASE, Access::Create)?);
        Ok(Self { dir: dir.clone(), entries, pages: Mutex::default(), base })
    }

    /// Keeps a [`Page`] of `wanted`, and returns how many entries it has: 0 if it is malformed.
    pub fn add_page(&self, wanted: &Run, bytes: &[u8]) -> Result<u64> {
        let intact = || records(bytes).take_while(Record::is_intact);
        let is_whole = intact().map(|it| it.size_bytes()).sum::<u64>() == bytes.len() as u64;
        let offsets = wanted.offsets.start..wanted.offsets.start + intact().count() as u64;
        if !is_whole || offsets.is_empty() || offsets.end > wanted.offsets.end {
            return Ok(0);
        }
        let mut pages = self.pages.lock();
        let position = pages.last().map_or(Position(0), |it| it.position + it.size_bytes as u64);
        self.entries.write(bytes, position)?;
        let count = offsets.end - offsets.start;
        let (run, crc) = (Run { term: wanted.term, offsets }, crc32fast::hash(bytes));
        pages.push(SpooledPage { run, position, size_bytes: bytes.len(), crc });
        Ok(count)
    }

    /// Hands the entries of `run`, which were added as pages of their own, to `visit`.
    pub fn read(&self, run: &Run, mut visit: impl FnMut(Entry<'_>) -> Result<()>) -> Result<()> {
        let pages = self.pages.lock();
        let first = pages.partition_point(|page| page.run.offsets.end <= run.offsets.start);
        for page in pages[first..].iter().take_while(|it| it.run.offsets.end <= run.offsets.end) {
            let bytes = self.entries.read_vec(page.size_bytes, page.position)?;
            if crc32fast::hash(&bytes) != page.crc {
                let problem = "it does not read back as it was written";
                return Err(self.entries.damaged(page.position, None, problem));
            }
            for (record, offset) in records(&bytes).zip(page.run.offsets.start.0..) {
                let (kind, payload) = (record.tag.kind(), record.payload);
                visit(Entry { offset: Offset(offset), term: page.run.term, kind, payload })?;
            }
        }
        Ok(())
    }

    pub fn add_to_base(&self, bytes: &[u8], position: Position) -> Result<()> {
        self.base.write(bytes, position)
    }

    /// Whether what was added is a whole and sound snapshot at `at`.
    pub fn has_base(&self, at: Boundary) -> Result<bool> {
        let checked = SnapshotReader::new(self.dir.open(BASE, Access::Read)?)
            .and_then(|mut reader| reader.check_to_end().map(|_| reader.header().at));
        Ok(DamagedPlace::catch(checked)? == Ok(at))
    }

    /// Gives the fetched snapshot a header with this log's id, and renames it to `name`.
    pub(super) fn adopt_base(&self, header: SnapshotHeader, name: &str) -> Result<()> {
        header.write(&self.base)?;
        // The swap relies on each staged file being whole.
        self.base.sync()?;
        self.dir.rename(BASE, name)
    }
}

/// An abandoned spool must not keep a full disk full.
impl Drop for Spool {
    fn drop(&mut self) {
        let _ = self.dir.remove(ENTRIES);
        let _ = self.dir.remove(BASE);
    }
}
