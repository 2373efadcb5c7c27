//! raft-engine, with compression off: on random bytes it would only cost time.
//!
//! A Raft group takes its entries in order, so each thread writes to a group of its own.

use std::path::Path;

use anyhow::{Context, Result};
use protobuf::well_known_types::BytesValue;
use raft_engine::{Config, Engine, LogBatch, MessageExt, ReadableSize};

use super::{OpenLog, Plan, Writer};
use crate::bench::SEGMENT_BYTES;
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

pub fn prefilled(dir: &Path, plan: Plan) -> Result<Engine> {
    // A quarter more leaves room for its framing.
    let limit_bytes = (plan.total_bytes * 5 / 4).next_multiple_of(SEGMENT_BYTES);
    let engine = Engine::open(Config {
        target_file_size: ReadableSize(SEGMENT_BYTES),
        prefill_for_recycle: true,
        prefill_limit: Some(ReadableSize(limit_bytes)),
        ..config(dir)?
    })?;
    // Its first file is never a prefilled one. One write fills that, and the next leaves it.
    for size_bytes in [SEGMENT_BYTES as usize, 1] {
        let mut filler = LogBatch::default();
        filler.put(0, b"filler".to_vec(), vec![0; size_bytes])?;
        engine.write(&mut filler, true)?;
    }
    Ok(engine)
}

/// Appends to one group, reusing its buffers.
pub fn writer(engine: &Engine, group: u64, sync: bool) -> Writer<'_> {
    let (mut messages, mut log_batch, mut index) = (Vec::new(), LogBatch::default(), 0u64);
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

    fn close(self: Box<Self>) -> Result<()> {
        Ok(())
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
        for first in (1..end).step_by(FETCHED_ENTRIES as usize) {
            let page_end = end.min(first + FETCHED_ENTRIES);
            engine.fetch_entries_to::<Indexed>(group, first, page_end, None, &mut messages)?;
            messages.drain(..).for_each(|message| digest.add(&message.value[INDEX_BYTES..]));
        }
    }
    Ok(digest)
}
