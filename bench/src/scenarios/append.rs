//! Durable appends through the libraries. Opening and closing are not timed.
//!
//! Every run of walnode rolls a segment. Where filling a default one would take minutes, its
//! segments are smaller, while the peers keep their sizes.

use std::path::Path;

use anyhow::{Result, ensure};

use super::seconds;
use crate::bench::{Bench, MIB, SEGMENT_BYTES};
use crate::libraries::{Library, OpenLog, Plan};
use crate::payloads::{Batch, Digest, ENTRY_BYTES};
use crate::report::Target::RatioAtLeast;
use crate::report::{Row, Unit};

const CONTENDERS: [Library; 5] = [
    Library::Walnode,
    Library::Okaywal,
    Library::OkaywalLarge,
    Library::RaftEngine,
    Library::RaftEnginePrefilled,
];

#[derive(Clone, Copy)]
pub struct Load {
    threads: u64,
    batches_per_thread: u64,
    entries_per_batch: usize,
    entry_bytes: usize,
    segment_bytes: u64,
}

pub fn one_writer(bench: &Bench) -> Result<Vec<Row>> {
    let load = Load::singles(1, bench.scaled(7_000), bench.scaled(MIB));
    race_with_limit(bench, "Library, 1 writer, sync each", load, 0.95)
}

pub fn sixteen_threads(bench: &Bench) -> Result<Vec<Row>> {
    let load = Load::singles(16, bench.scaled(2_200), bench.scaled(4 * MIB));
    let [rates] = bench.interleave(&CONTENDERS, |&library| load.rate(bench, library))?;
    Ok(vec![Row::race("Library, 16 threads, sync each", &rates).target(RatioAtLeast(2.0))])
}

pub fn small_batches(bench: &Bench) -> Result<Vec<Row>> {
    let load = Load::batches(bench, 4_200, ENTRY_BYTES);
    race_with_limit(bench, "Library, 256 a sync", load, 0.9)
}

pub fn large_batches(bench: &Bench) -> Result<Vec<Row>> {
    let load = Load::batches(bench, 300, 4096);
    race_with_limit(bench, "Library, 256 a sync, 4 KiB entries", load, 0.9)
}

fn race_with_limit(bench: &Bench, work: &str, load: Load, share: f64) -> Result<Vec<Row>> {
    let contenders = [&CONTENDERS[..], &[Library::Bare]].concat();
    let [mut rates] = bench.interleave(&contenders, |&library| load.rate(bench, library))?;
    let limit = rates.pop();
    Ok(vec![
        Row::race(work, &rates).target(RatioAtLeast(1.0)),
        Row::new(format!("{work}: share of the limit"), Unit::PerSecond, &rates[0])
            .against(&limit)
            .target(RatioAtLeast(share)),
    ])
}

impl Load {
    fn singles(threads: u64, batches_per_thread: u64, segment_bytes: u64) -> Self {
        let (entries_per_batch, entry_bytes) = (1, ENTRY_BYTES);
        Self { threads, batches_per_thread, entries_per_batch, entry_bytes, segment_bytes }
    }

    /// One thread that appends `count` batches of 256 entries.
    pub fn batches(bench: &Bench, count: u64, entry_bytes: usize) -> Self {
        let singles = Self::singles(1, bench.scaled(count), bench.scaled(SEGMENT_BYTES));
        Self { entries_per_batch: 256, entry_bytes, ..singles }
    }

    fn batches_of(self, thread: u64) -> impl Iterator<Item = Batch> {
        let numbers = thread * self.batches_per_thread..(thread + 1) * self.batches_per_thread;
        numbers.map(move |number| Batch::new(number, self.entries_per_batch, self.entry_bytes))
    }

    fn entries(self) -> u64 {
        self.threads * self.batches_per_thread * self.entries_per_batch as u64
    }

    pub fn digest(self) -> Digest {
        Digest::of((0..self.threads).flat_map(|thread| self.batches_of(thread)))
    }

    /// Makes a log in `dir`, and returns the seconds that the appends took.
    pub fn write(self, bench: &Bench, library: Library, dir: &Path) -> Result<f64> {
        let total_bytes = self.entries() * self.entry_bytes as u64;
        let log = library.create(dir, Plan { total_bytes, segment_bytes: self.segment_bytes })?;
        bench.settle()?;
        let elapsed = seconds(|| self.append_to(&*log))?;
        log.close()?;
        Ok(elapsed)
    }

    fn append_to(self, log: &dyn OpenLog) -> Result<()> {
        std::thread::scope(|scope| {
            let append = |thread| move || self.batches_of(thread).try_for_each(log.writer(thread));
            let threads: Vec<_> = (0..self.threads).map(|it| scope.spawn(append(it))).collect();
            threads.into_iter().try_for_each(|thread| thread.join().expect("no writer panics"))
        })
    }

    fn rate(self, bench: &Bench, library: Library) -> Result<[f64; 1]> {
        let dir = bench.new_dir()?;
        let elapsed = self.write(bench, library, dir.path())?;
        if library.keeps_entries() {
            let found = library.replay(dir.path(), self.entry_bytes)?;
            ensure!(found == self.digest(), "the log does not hold what was appended");
        }
        if library == Library::Walnode {
            ensure!(segment_count(dir.path())? > 1, "the run was too short to roll a segment");
        }
        Ok([self.entries() as f64 / elapsed])
    }
}

fn segment_count(dir: &Path) -> Result<usize> {
    let files = dir.read_dir()?.collect::<Result<Vec<_>, _>>()?;
    Ok(files.iter().filter(|file| file.path().extension() == Some("log".as_ref())).count())
}
