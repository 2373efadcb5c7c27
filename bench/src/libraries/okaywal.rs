//! okaywal. A batch is one of its entries, and each of our entries is a checksummed chunk of that.
//!
//! It reuses a file as soon as that is checkpointed. Here a checkpoint does nothing, so it is spared
//! the work of keeping the entries anywhere.

use std::io::{self, Read};
use std::path::Path;
use std::sync::mpsc::{self, Sender};

use anyhow::{Result, ensure};
use okaywal::{
    Configuration, Entry, EntryId, LogManager, LogVoid, ReadChunkResult, SegmentReader,
    WriteAheadLog,
};

use super::{OpenLog, Writer};
use crate::payloads::Digest;

pub fn with_defaults(dir: &Path) -> Result<WriteAheadLog> {
    Ok(Configuration::default_for(dir).open(LogVoid)?)
}

/// With files of the size that the others have, and a buffer that holds any batch.
pub fn tuned(dir: &Path, file_bytes: u64) -> Result<WriteAheadLog> {
    let files = Configuration::default_for(dir).preallocate_bytes(file_bytes.try_into()?);
    Ok(files.checkpoint_after_bytes(file_bytes / 16 * 15).buffer_bytes(2 << 20).open(LogVoid)?)
}

pub fn keeping(dir: &Path) -> Result<WriteAheadLog> {
    Ok(without_checkpoints(dir).buffer_bytes(2 << 20).open(LogVoid)?)
}

fn without_checkpoints(dir: &Path) -> Configuration {
    Configuration::default_for(dir).checkpoint_after_bytes(u64::MAX)
}

impl OpenLog for WriteAheadLog {
    fn writer(&self, _thread: u64) -> Writer<'_> {
        let mut last = EntryId(0);
        Box::new(move |batch| {
            let mut writer = self.begin_entry()?;
            for entry in batch.entries() {
                let stored = writer.write_chunk(entry)?;
                ensure!(stored.length as usize == entry.len(), "a chunk was cut short");
            }
            let id = writer.commit()?;
            ensure!(id > last, "a commit got no new id");
            last = id;
            Ok(())
        })
    }
}

pub fn replay(dir: &Path) -> Result<Digest> {
    let (progress, digests) = mpsc::channel();
    let replayer = Replayer { digest: Digest::default(), buffer: Vec::new(), progress };
    without_checkpoints(dir).open(replayer)?.shutdown()?;
    Ok(digests.try_iter().last().unwrap_or_default())
}

#[derive(Debug)]
struct Replayer {
    digest: Digest,
    buffer: Vec<u8>,
    /// The log owns its manager, so the digest is sent out after each batch.
    progress: Sender<Digest>,
}

impl LogManager for Replayer {
    fn recover(&mut self, entry: &mut Entry<'_>) -> io::Result<()> {
        while let ReadChunkResult::Chunk(mut chunk) = entry.read_chunk()? {
            self.buffer.resize(chunk.bytes_remaining() as usize, 0);
            chunk.read_exact(&mut self.buffer)?;
            if !chunk.check_crc()? {
                return Err(io::Error::other("a chunk fails its checksum"));
            }
            self.digest.add(&self.buffer);
        }
        self.progress.send(self.digest).map_err(io::Error::other)
    }

    fn checkpoint_to(
        &mut self,
        _: EntryId,
        _: &mut SegmentReader,
        _: &WriteAheadLog,
    ) -> io::Result<()> {
        Err(io::Error::other("a checkpoint would drop entries that the next replay needs"))
    }
}
