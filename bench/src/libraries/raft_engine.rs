//! raft-engine, with compression off: on random bytes it would only cost time.
//!
//! A Raft group takes its entries in order, so each thread writes to a group of its own.

use std::path::Path;
use std::sync::Mutex;

use anyhow::{Context, Result};
use protobuf::well_known_types::BytesValue;
use raft_engine::{Command, Config, Engine, LogBatch, MessageExt, ReadableSize};

use super::{OpenLog, Writer};
use crate::payloads::{Batch, Digest};

const INDEX_BYTES: usize = 8;
const FETCHED_ENTRIES: u64 = 1024;

/// An entry is a message of its index, from 1, and then the payload.
struct Indexed;

impl MessageExt for Indexed {
    type Entry = BytesValue;

    fn index(entry: &BytesValue) -> u64 {
        entry.value.first_chunk().map_or(0, |index| u64::from_le_bytes(*index))
    }
}

fn config(dir: &Path) -> Result<Config> {
    let dir = dir.to_str().context("raft-engine needs a path in UTF-8")?.to_owned();
    Ok(Config { dir, batch_compression_threshold: ReadableSize(0), ..Config::default() })
}

pub fn open(dir: &Path) -> Result<Engine> {
    Ok(Engine::open(config(dir)?)?)
}

/// An engine that deletes old entries, and recycles their files.
pub struct Recycling {
    engine: Engine,
    /// Each group, and its last index at the last deletion.
    marks: Mutex<Vec<(u64, u64)>>,
}

impl Recycling {
    pub fn create(dir: &Path, file_bytes: u64) -> Result<Self> {
        let engine = Engine::open(Config {
            target_file_size: ReadableSize(file_bytes),
            // It keeps half as many files again for reuse, so with this it never needs a new one.
            purge_threshold: ReadableSize(4 * file_bytes),
            ..config(dir)?
        })?;
        Ok(Self { engine, marks: Mutex::default() })
    }
}

/// Appends to one group, reusing its buffers.
pub fn writer(engine: &Engine, group: u64, sync: bool) -> Writer<'_> {
    let (mut messages, mut log_batch) = (Vec::new(), LogBatch::default());
    let mut index = engine.last_index(group).unwrap_or(0);
    Box::new(move |batch: Batch| {
        messages.resize_with(batch.entries().len(), BytesValue::new);
        for (message, entry) in messages.iter_mut().zip(batch.entries()) {
            index += 1;
            message.value.clear();
            message.value.extend_from_slice(&index.to_le_bytes());
            message.value.extend_from_slice(entry);
        }
        log_batch.add_entries::<Indexed>(group, &messages)?;
        engine.write(&mut log_batch, sync)?;
        Ok(())
    })
}

impl OpenLog for Engine {
    fn writer(&self, thread: u64) -> Writer<'_> {
        writer(self, thread, true)
    }

    fn appended(&self) -> Option<u64> {
        Some(self.raft_groups().into_iter().filter_map(|group| self.last_index(group)).sum())
    }
}

impl OpenLog for Recycling {
    fn writer(&self, thread: u64) -> Writer<'_> {
        self.engine.writer(thread)
    }

    fn delete_old(&self) -> Result<()> {
        let mut marks = self.marks.lock().expect("no holder panics");
        let mut cuts = LogBatch::default();
        for &(group, index) in marks.iter() {
            cuts.add_command(group, Command::Compact { index });
        }
        self.engine.write(&mut cuts, false)?;
        self.engine.purge_expired_files()?;
        // Each group keeps an entry, since an empty one forgets its last index.
        let mark = |group| Some((group, self.engine.last_index(group)?));
        *marks = self.engine.raft_groups().into_iter().filter_map(mark).collect();
        Ok(())
    }

    fn appended(&self) -> Option<u64> {
        self.engine.appended()
    }
}

/// Whether the entry at `offset`, from 0, holds `payload`.
pub fn holds(engine: &Engine, group: u64, offset: u64, payload: &[u8]) -> Result<bool> {
    let entry = engine.get_entry::<Indexed>(group, offset + 1)?;
    Ok(entry.is_some_and(|entry| entry.value[INDEX_BYTES..] == *payload))
}

pub fn replay(dir: &Path) -> Result<Digest> {
    let engine = open(dir)?;
    let (mut messages, mut digest) = (Vec::new(), Digest::default());
    for group in engine.raft_groups() {
        let end = engine.last_index(group).unwrap_or(0) + 1;
        let start = engine.first_index(group).unwrap_or(end);
        for first in (start..end).step_by(FETCHED_ENTRIES as usize) {
            let page_end = end.min(first + FETCHED_ENTRIES);
            engine.fetch_entries_to::<Indexed>(group, first, page_end, None, &mut messages)?;
            messages.drain(..).for_each(|message| digest.add(&message.value[INDEX_BYTES..]));
        }
    }
    Ok(digest)
}
