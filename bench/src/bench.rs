//! What every scenario is given: the node's binary, room on the disk, and interleaved rounds.

use std::fmt::Display;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::report::Series;

pub const MIB: u64 = 1 << 20;

/// walnode's default.
pub const SEGMENT_BYTES: u64 = 64 * MIB;

const QUICK_DIVISOR: u64 = 20;
const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;

pub struct Bench {
    pub walnode: PathBuf,
    pub rounds: usize,
    quick: bool,
    root: TempDir,
}

impl Bench {
    pub fn new(walnode: &Path, dir: &Path, quick: bool) -> Result<Self> {
        let walnode = walnode.canonicalize().with_context(|| {
            format!("no node at {}; run `cargo build --release`", walnode.display())
        })?;
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
        ensure!(
            rustix::fs::statfs(dir)?.f_type != TMPFS_MAGIC,
            "{} is in memory, where a sync does nothing; give --dir on a disk",
            dir.display()
        );
        Ok(Self { walnode, rounds: 1, quick, root: TempDir::new_in(dir.canonicalize()?)? })
    }

    /// An amount of work, which a quick run cuts down.
    pub fn scaled(&self, amount: u64) -> u64 {
        if self.quick { amount.div_ceil(QUICK_DIVISOR) } else { amount }
    }

    /// An empty directory, removed when dropped.
    pub fn new_dir(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(&self.root)?)
    }

    /// Flushes the file system, so that a timed run does not pay for what came before it.
    pub fn settle(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(&self.root)?)?)
    }

    /// Runs each contender once a round, each round starting with the next one.
    ///
    /// A run gives `N` figures. The result has, for each figure, a series for each contender.
    pub fn interleave<C: Display, const N: usize>(
        &self,
        contenders: &[C],
        mut run: impl FnMut(&C) -> Result<[f64; N]>,
    ) -> Result<[Vec<Series>; N]> {
        let mut figures: [Vec<_>; N] =
            std::array::from_fn(|_| contenders.iter().map(Series::new).collect());
        for round in 0..self.rounds {
            for turn in 0..contenders.len() {
                let index = (round + turn) % contenders.len();
                let contender = &contenders[index];
                self.settle()?;
                let values = run(contender).with_context(|| contender.to_string())?;
                eprintln!("  round {}, {contender}: {:?}", round + 1, values.map(|it| it as f32));
                for (series, value) in figures.iter_mut().zip(values) {
                    series[index].values.push(value);
                }
            }
        }
        Ok(figures)
    }

    /// The rounds of a scenario that has no contender but walnode.
    pub fn repeat<const N: usize>(
        &self,
        mut run: impl FnMut() -> Result<[f64; N]>,
    ) -> Result<[Series; N]> {
        Ok(self.interleave(&["walnode"], |_| run())?.map(|mut series| series.remove(0)))
    }
}
