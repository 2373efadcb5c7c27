//! The limit: `pwrite` and `fdatasync` of the payloads alone, over zeros that are already on disk.
//!
//! At the end of its file it starts over, as a log does that reuses its files.

use std::fs::File;
use std::hint::black_box;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;

use super::{OpenLog, Writer};
use crate::payloads::Digest;

const FILE_NAME: &str = "bare";
const READ_BYTES: usize = 256 << 10;

/// The page cache holds a file in units as large as the writes that filled it. Units about as large as
/// a batch serve it best: a batch of 1 MiB takes twice as long in single pages.
const SMALLEST_UNIT_BYTES: usize = 4 << 10;
const LARGEST_UNIT_BYTES: usize = 256 << 10;

pub struct Bare {
    file: File,
    size_bytes: u64,
    written_bytes: AtomicU64,
}

impl Bare {
    pub fn create(dir: &Path, size_bytes: u64, batch_bytes: usize) -> Result<Self> {
        let zeros = vec![0; (2 * batch_bytes).clamp(SMALLEST_UNIT_BYTES, LARGEST_UNIT_BYTES)];
        let mut file = File::create_new(dir.join(FILE_NAME))?;
        for _ in 0..size_bytes.div_ceil(zeros.len() as u64) {
            file.write_all(&zeros)?;
        }
        file.set_len(size_bytes)?;
        file.sync_all()?;
        Ok(Self { file, size_bytes, written_bytes: AtomicU64::new(0) })
    }
}

impl OpenLog for Bare {
    fn writer(&self, _thread: u64) -> Writer<'_> {
        Box::new(|batch| {
            let before = self.written_bytes.fetch_add(batch.bytes.len() as u64, Ordering::Relaxed);
            self.file.write_all_at(batch.bytes, before % self.size_bytes)?;
            Ok(self.file.sync_data()?)
        })
    }
}

/// Reads the file and computes each entry's CRC: the least that a checked replay does.
pub fn replay(dir: &Path, entry_bytes: usize) -> Result<Digest> {
    let file = File::open(dir.join(FILE_NAME))?;
    let (size_bytes, hasher) = (file.metadata()?.len() as usize, crc32fast::Hasher::new());
    let (mut buffer, mut digest) = (vec![0; READ_BYTES], Digest::default());
    for position in (0..size_bytes).step_by(READ_BYTES) {
        let bytes = &mut buffer[..READ_BYTES.min(size_bytes - position)];
        file.read_exact_at(bytes, position as u64)?;
        for entry in bytes.chunks(entry_bytes) {
            let mut hasher = hasher.clone();
            hasher.update(entry);
            black_box(hasher.finalize());
            digest.add(entry);
        }
    }
    Ok(digest)
}
