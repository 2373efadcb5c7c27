//! The log libraries behind one interface. Every one syncs with `fdatasync`, and none compresses.

mod bare;
pub mod load;
mod okaywal;
pub mod raft_engine;
mod walnode;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use self::load::Load;
use crate::payloads::{Batch, Digest};

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Library {
    Walnode,
    /// The same log, written by async tasks on one thread where the others have threads.
    WalnodeAsync,
    /// A `Store`, whose state only counts the entries.
    WalnodeStore,
    /// Its defaults: files of 1 MiB, whose entries are dropped when they fill.
    Okaywal,
    /// The same with the others' size of file, and a buffer of 2 MiB.
    OkaywalTuned,
    /// One file that is never checkpointed, which is the only way that it keeps its entries.
    OkaywalKeeping,
    RaftEngine,
    /// The limit: no format, and one file that was filled beforehand.
    Bare,
}

/// What becomes of a log's entries.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Life {
    /// Old ones are deleted, from files of this size that the log may then reuse.
    Steady { file_bytes: u64 },
    /// All are kept, in files of the library's default size.
    Growing,
}

/// Appends a batch, and returns once it is durable.
pub type Writer<'a> = Box<dyn FnMut(Batch) -> Result<()> + 'a>;

/// It is closed by dropping it.
pub trait OpenLog: Send + Sync {
    /// A writer for the thread with this number.
    fn writer(&self, thread: u64) -> Writer<'_>;

    /// Deletes the entries from before the last call, unless the log does that by itself.
    fn delete_old(&self) -> Result<()> {
        Ok(())
    }

    /// How many entries it has ever taken, if it can tell.
    fn appended(&self) -> Option<u64> {
        None
    }

    /// The log that async tasks append to, if that is how this one is written.
    fn for_tasks(&self) -> Option<&::walnode::Log> {
        None
    }
}

impl Library {
    /// `bare_bytes` is the size of the bare loop's file.
    fn create(self, dir: &Path, load: Load, bare_bytes: u64) -> Result<Arc<dyn OpenLog>> {
        let (life, batch_bytes) = (load.life, load.batch_entries as usize * load.entry_bytes);
        Ok(match (self, life) {
            (Self::Walnode, _) => Arc::new(walnode::Plain::create(dir, life, false)?),
            (Self::WalnodeAsync, _) => Arc::new(walnode::Plain::create(dir, life, true)?),
            (Self::WalnodeStore, _) => Arc::new(walnode::open_store(dir)?),
            (Self::Okaywal, _) => Arc::new(okaywal::with_defaults(dir)?),
            (Self::OkaywalTuned, _) => Arc::new(okaywal::tuned(dir, life.file_bytes())?),
            (Self::OkaywalKeeping, _) => Arc::new(okaywal::keeping(dir)?),
            (Self::RaftEngine, Life::Growing) => Arc::new(raft_engine::open(dir)?),
            (Self::RaftEngine, Life::Steady { file_bytes }) => {
                Arc::new(raft_engine::Recycling::create(dir, file_bytes)?)
            }
            (Self::Bare, _) => Arc::new(bare::Bare::create(dir, bare_bytes, batch_bytes)?),
        })
    }

    /// Whether it holds on to its entries until it is told to delete them.
    fn keeps_entries(self) -> bool {
        !matches!(self, Self::Okaywal | Self::OkaywalTuned | Self::Bare)
    }

    /// Opens a closed log, and reads and checks every entry. Only the bare file needs to be told
    /// their size.
    pub fn replay(self, dir: &Path, entry_bytes: usize) -> Result<Digest> {
        match self {
            Self::Walnode | Self::WalnodeAsync => walnode::replay(dir),
            Self::WalnodeStore => walnode::replay_store(dir),
            Self::Okaywal | Self::OkaywalTuned | Self::OkaywalKeeping => okaywal::replay(dir),
            Self::RaftEngine => raft_engine::replay(dir),
            Self::Bare => bare::replay(dir, entry_bytes),
        }
    }
}

impl Life {
    pub fn file_bytes(self) -> u64 {
        match self {
            Self::Steady { file_bytes } => file_bytes,
            Self::Growing => crate::bench::SEGMENT_BYTES,
        }
    }
}

impl fmt::Display for Library {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Walnode | Self::WalnodeAsync => "walnode",
            Self::WalnodeStore => "`Store`",
            Self::Okaywal | Self::OkaywalKeeping => "okaywal",
            Self::OkaywalTuned => "okaywal, tuned",
            Self::RaftEngine => "raft-engine",
            Self::Bare => "bare loop",
        })
    }
}
