//! walnode's `Log` and `Store`, with their defaults but for the segment size.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use walnode::{
    Entries, Entry, Log, Offset, Options, SnapshotReader, SnapshotWriter, StateMachine, Store,
    StoreOptions,
};

use super::{Life, OpenLog, Writer};
use crate::payloads::Digest;

pub struct Plain {
    log: Log,
    is_for_tasks: bool,
    /// The end of the log at the last deletion. It is wherever that fell, not at a segment's end.
    mark: AtomicU64,
}

impl Plain {
    pub fn create(dir: &Path, life: Life, is_for_tasks: bool) -> Result<Self> {
        let log = Log::open(dir, Options::default().max_segment_bytes(life.file_bytes()))?;
        Ok(Self { log, is_for_tasks, mark: AtomicU64::new(0) })
    }
}

impl OpenLog for Plain {
    fn writer(&self, _thread: u64) -> Writer<'_> {
        let mut entries = Vec::new();
        Box::new(move |batch| {
            entries.clear();
            entries.extend(batch.entries());
            self.log.append_batch(&entries)?;
            Ok(())
        })
    }

    fn delete_old(&self) -> Result<()> {
        let mark = self.mark.swap(self.log.next_offset().0, Ordering::Relaxed);
        Ok(self.log.recycle_before(Offset(mark))?)
    }

    fn appended(&self) -> Option<u64> {
        Some(self.log.next_offset().0)
    }

    fn for_tasks(&self) -> Option<&Log> {
        self.is_for_tasks.then_some(&self.log)
    }
}

pub fn replay(dir: &Path) -> Result<Digest> {
    let log = Log::open(dir, Options::default())?;
    digest(log.entries(log.first_offset()))
}

fn digest(mut entries: Entries) -> Result<Digest> {
    let mut digest = Digest::default();
    while let Some(entry) = entries.next_entry()? {
        digest.add(entry.payload());
    }
    Ok(digest)
}

/// Counts its entries.
#[derive(Clone, Default)]
pub struct Count(u64);

impl StateMachine for Count {
    type Output = ();

    fn apply(&mut self, _: Entry<'_>) {
        self.0 += 1;
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> walnode::Result<()> {
        writer.put(self.0.to_le_bytes())
    }

    fn restore(reader: &mut SnapshotReader) -> walnode::Result<Self> {
        let item = reader.next_item()?.unwrap_or_default();
        Ok(Self(u64::from_le_bytes(item.try_into().map_err(walnode::Error::state_machine)?)))
    }
}

pub fn open_store(dir: &Path) -> Result<Store<Count>> {
    Ok(Store::open(dir, StoreOptions::default())?)
}

impl OpenLog for Store<Count> {
    fn writer(&self, _thread: u64) -> Writer<'_> {
        Box::new(|batch| Ok(batch.entries().try_for_each(|entry| self.append(entry).map(drop))?))
    }

    fn appended(&self) -> Option<u64> {
        Some(self.state().0)
    }
}

pub fn replay_store(dir: &Path) -> Result<Digest> {
    let store = open_store(dir)?;
    digest(store.entries(store.first_offset()))
}
