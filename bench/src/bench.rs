//! What every scenario is given: the node's binary, room on the disk, and the amount of work.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;

/// walnode's default.
pub const SEGMENT_BYTES: u64 = 64 * MIB;

const QUICK_DIVISOR: u64 = 20;
const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;

/// An interval needs two figures.
const LEAST_ROUNDS: usize = 2;

pub struct Bench {
    pub walnode: PathBuf,
    quick: bool,
    /// What the usual number of rounds is multiplied by.
    stretch: usize,
    root: TempDir,
}

impl Bench {
    pub fn new(walnode: &Path, dir: &Path, quick: bool, stretch: usize) -> Result<Self> {
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
        ensure!(
            rustix::fs::statfs(dir)?.f_type != TMPFS_MAGIC,
            "{} is in memory, where a sync does nothing; give --dir on a disk",
            dir.display()
        );
        let root = TempDir::new_in(dir.canonicalize()?)?;
        Ok(Self { walnode: std::path::absolute(walnode)?, quick, stretch, root })
    }

    /// An amount of work, which a quick run cuts down.
    pub fn scaled(&self, amount: u64) -> u64 {
        if self.quick { amount.div_ceil(QUICK_DIVISOR) } else { amount }
    }

    /// How many rounds to do, where a full run does `usual`.
    pub fn rounds(&self, usual: u64) -> usize {
        (self.scaled(usual) as usize).max(LEAST_ROUNDS) * self.stretch
    }

    /// An empty directory, removed when dropped.
    pub fn new_dir(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(&self.root)?)
    }

    /// Flushes the file system, so that a timed run does not pay for what came before it.
    pub fn settle(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(&self.root)?)?)
    }
}
