//! The log libraries behind one interface. Every one syncs with `fdatasync`, and none compresses.

pub mod bare;
mod okaywal;
pub mod raft_engine;
mod walnode;

use std::fmt;
use std::path::Path;

use anyhow::Result;

use crate::payloads::{Batch, Digest};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Library {
    Walnode,
    /// Its defaults: files of 1 MiB, whose entries are dropped when they fill.
    Okaywal,
    /// The same with files of 64 MiB and a buffer of 2 MiB.
    OkaywalLarge,
    /// One file that is never checkpointed, which is the only way that it keeps its entries.
    OkaywalKeeping,
    RaftEngine,
    /// With zero-filled files of 64 MiB for the whole run, as if it were recycling old ones.
    RaftEnginePrefilled,
    /// The limit: no format, and a zero-filled file for the whole run.
    Bare,
}

/// What a log is about to be given.
#[derive(Clone, Copy)]
pub struct Plan {
    pub total_bytes: u64,
    /// For walnode alone. The peers keep their own sizes.
    pub segment_bytes: u64,
}

/// Appends a batch, and returns once it is durable.
pub type Writer<'a> = Box<dyn FnMut(Batch) -> Result<()> + 'a>;

pub trait OpenLog: Sync {
    /// A writer for the thread with this number.
    fn writer(&self, thread: u64) -> Writer<'_>;

    fn close(self: Box<Self>) -> Result<()>;
}

impl Library {
    pub fn create(self, dir: &Path, plan: Plan) -> Result<Box<dyn OpenLog>> {
        Ok(match self {
            Self::Walnode => Box::new(walnode::create(dir, plan)?),
            Self::Okaywal => Box::new(okaywal::with_defaults(dir)?),
            Self::OkaywalLarge => Box::new(okaywal::large(dir)?),
            Self::OkaywalKeeping => Box::new(okaywal::keeping(dir)?),
            Self::RaftEngine => Box::new(raft_engine::open(dir)?),
            Self::RaftEnginePrefilled => Box::new(raft_engine::prefilled(dir, plan)?),
            Self::Bare => Box::new(bare::Bare::create(dir, plan.total_bytes)?),
        })
    }

    /// Whether a replay finds all that was appended.
    pub fn keeps_entries(self) -> bool {
        !matches!(self, Self::Okaywal | Self::OkaywalLarge)
    }

    /// Opens a closed log, and reads and checks every entry. Only the bare file needs to be told
    /// their size.
    pub fn replay(self, dir: &Path, entry_bytes: usize) -> Result<Digest> {
        match self {
            Self::Walnode => walnode::replay(dir),
            Self::Okaywal | Self::OkaywalLarge | Self::OkaywalKeeping => okaywal::replay(dir),
            Self::RaftEngine | Self::RaftEnginePrefilled => raft_engine::replay(dir),
            Self::Bare => bare::replay(dir, entry_bytes),
        }
    }
}

impl fmt::Display for Library {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Walnode => "walnode",
            Self::Okaywal | Self::OkaywalKeeping => "okaywal",
            Self::OkaywalLarge => "okaywal, 64 MiB files",
            Self::RaftEngine => "raft-engine",
            Self::RaftEnginePrefilled => "raft-engine, prefilled",
            Self::Bare => "bare loop",
        })
    }
}
