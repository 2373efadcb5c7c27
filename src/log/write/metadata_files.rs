//! Changing the two copies of the metadata.
//!
//! A change is written and synced to one copy, then to the other, and takes effect only after both.
//! So a crash can tear only one of them, and one copy that rots later forgets nothing.

use std::time::Duration;

use crate::disk::{Access, Dir, File};
use crate::error::{Quoted, Result};
use crate::log::format::metadata::{METADATA_NAMES, Metadata};
use crate::units::{Offset, Position};

/// Both copies, in agreement.
pub(in crate::log) struct MetadataFiles {
    dir: Dir,
    /// The metadata as last written. Its timeline is on the directory's clock, which never jumps.
    current: Metadata,
    /// How far the system's clock has jumped ahead of the directory's. The timeline is stored
    /// shifted by this much, because the next start reads it by the system's clock, and would
    /// otherwise take the jump for time that has passed and expire entries early.
    clock_lead: Duration,
    /// In the order in which they are written.
    names: [&'static str; 2],
    /// Closed while the log is idle.
    files: [Option<File>; 2],
}

impl MetadataFiles {
    /// Writes the first metadata of a new log. The caller syncs the directory.
    pub fn create(dir: &Dir, metadata: Metadata) -> Result<Self> {
        let files = Self::open(dir, metadata, METADATA_NAMES)?;
        files.write_both(&files.current.encode())?;
        Ok(files)
    }

    /// Overwrites both copies with the copy `source`, which holds `found`, and then upgrades them
    /// to the present format version. The caller syncs the directory.
    pub fn resume(dir: &Dir, found: Metadata, source: usize) -> Result<Self> {
        // The source goes first: it may exist only in the page cache, and must be durable before the
        // other is touched. Writing it the bytes that it already has cannot tear it.
        let files = Self::open(dir, found, [METADATA_NAMES[source], METADATA_NAMES[1 - source]])?;
        let stored = Metadata::read_bytes(dir, METADATA_NAMES[source])?;
        files.write_both(&stored)?;

        let upgraded = files.current.encode();
        if stored.len() < upgraded.len() {
            // A full disk must show now, and not halfway through a copy. Bytes past the end of the
            // header mean nothing.
            let growth = Position(stored.len() as u64)..Position(upgraded.len() as u64);
            files.files.iter().flatten().try_for_each(|file| file.write_zeros(growth.clone()))?;
            tracing::info!(
                "upgrading {} to format version 2, which walnode 0.1 cannot open",
                Quoted(dir.path())
            );
        }
        if !stored.starts_with(&upgraded) {
            files.write_both(&upgraded)?;
        }
        Ok(files)
    }

    fn open(dir: &Dir, current: Metadata, names: [&'static str; 2]) -> Result<Self> {
        let open = |name| match dir.open_if_present(name, Access::Write)? {
            Some(file) => Ok(file),
            None => dir.open(name, Access::Create),
        };
        let files = [Some(open(names[0])?), Some(open(names[1])?)];
        dir.clock().set();
        Ok(Self { dir: dir.clone(), current, clock_lead: Duration::ZERO, names, files })
    }

    pub fn current(&self) -> &Metadata {
        &self.current
    }

    /// Opens both copies, and restores a missing one. These steps can fail without tearing a copy,
    /// so they come before [`Self::update`].
    pub fn prepare(&mut self) -> Result<()> {
        for (name, file) in self.names.iter().zip(&mut self.files) {
            // Someone may have deleted or replaced the copy.
            if let Some(held) = file
                && held.end_if_named(name)?.is_none()
            {
                *file = None;
            }
            if file.is_none() {
                *file = self.dir.open_if_present(name, Access::Write)?;
            }
            if file.is_none() {
                *file = Some(restore(&self.dir, name, &encode(&self.current, self.clock_lead))?);
            }
        }
        Ok(())
    }

    /// Makes a change, in a log that is durable below `durable`, and records that too.
    ///
    /// [`Self::prepare`] comes first. After an error one copy may be torn, so the files must not be
    /// written again.
    pub fn update(&mut self, durable: Offset, change: impl FnOnce(&mut Metadata)) -> Result<()> {
        let mut changed = self.current.clone();
        change(&mut changed);
        // Segments' generations come from the sequence, and a repair finds a lost one by trying the
        // possible values. To keep that search short, the sequence does not rise for the many
        // updates that only confirm entries.
        if changed != self.current {
            changed.sequence += 1;
        }
        changed.confirmed = durable;
        changed.timeline.note(changed.start.offset, durable, self.dir.clock().now());
        let clock_lead = self.dir.clock().system_lead();
        if changed != self.current || clock_lead != self.clock_lead {
            self.write_both(&encode(&changed, clock_lead))?;
            (self.current, self.clock_lead) = (changed, clock_lead);
        }
        Ok(())
    }

    pub fn close_files(&mut self) {
        self.files = [None, None];
    }

    fn write_both(&self, bytes: &[u8]) -> Result<()> {
        let [Some(first), Some(second)] = &self.files else {
            unreachable!("the copies are opened before they are written");
        };
        first.write(bytes, Position(0))?;
        // One copy must be whole before the other is put at risk.
        first.sync()?;
        second.write(bytes, Position(0))?;
        // Either copy alone must hold the change before it is acted on.
        second.sync()
    }
}

fn encode(metadata: &Metadata, clock_lead: Duration) -> Vec<u8> {
    Metadata { timeline: metadata.timeline.later_by(clock_lead), ..metadata.clone() }.encode()
}

/// Makes anew a copy that went missing while the log was open.
fn restore(dir: &Dir, name: &str, bytes: &[u8]) -> Result<File> {
    let write = || {
        let file = dir.open(name, Access::Create)?;
        file.write(bytes, Position(0))?;
        // The next change puts the other copy at risk, so this one must be whole,
        file.sync()?;
        // and be found.
        dir.sync()?;
        tracing::warn!("{} was missing, and is restored", Quoted(file.path()));
        Ok(file)
    };
    // The next try must not take half a copy for a whole one.
    write().inspect_err(|_| _ = dir.remove(name))
}
