//! Drives a library with durable appends from threads or tasks, and checks what it then holds.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Barrier, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tokio::runtime::Runtime;
use tokio::task::{JoinSet, spawn_blocking};

use super::{Library, Life, OpenLog};
use crate::payloads::{Batch, Digest};
use crate::report::Sample;

/// Single entries are too slow to warm up with. Larger writes than this would have the page cache
/// hold the files in larger units, which would change the cost of the small writes that follow.
const PAGE_BYTES: usize = 4096;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Load {
    pub writers: u64,
    pub batch_entries: u64,
    pub entry_bytes: usize,
    pub life: Life,
}

pub struct LoadedLog {
    library: Library,
    load: Load,
    log: Arc<dyn OpenLog>,
    /// The number of the next entry.
    next: AtomicU64,
}

impl LoadedLog {
    /// An empty log. The bare loop gets a file of `bare_bytes`.
    pub fn create(library: Library, dir: &Path, load: Load, bare_bytes: u64) -> Result<Self> {
        let log = library.create(dir, load, bare_bytes)?;
        Ok(Self { library, load, log, next: AtomicU64::new(0) })
    }

    /// Takes a log that deletes old entries a file further towards its steady state.
    pub fn warm_up(&self) -> Result<()> {
        self.file_entries().map_or(Ok(()), |entries| self.fill(self.appended() + entries))
    }

    /// Appends from one thread until it has had `entries`.
    pub fn fill(&self, entries: u64) -> Result<()> {
        let page_entries = (PAGE_BYTES / self.load.entry_bytes) as u64;
        let batch_entries = self.load.batch_entries.max(page_entries);
        self.append_while(0, batch_entries, || self.appended() < entries)
    }

    /// Has all writers append for `duration`. The time runs until the last of them is done.
    pub fn turn(self: &Arc<Self>, duration: Duration, runtime: &Runtime) -> Result<Sample> {
        let before = self.appended();
        let elapsed = match self.log.for_tasks() {
            Some(_) => runtime.block_on(self.append_from_tasks(duration))?,
            None => self.append_from_threads(duration)?,
        };
        Ok(Sample::rate(self.appended() - before, elapsed.as_secs_f64()))
    }

    /// Closes the log, opens it again, and fails unless it holds what it should.
    pub fn verify(self, dir: &Path) -> Result<()> {
        let (appended, file_entries) = (self.appended(), self.file_entries());
        let taken = self.log.appended().unwrap_or(appended);
        ensure!(taken == appended, "the log has taken {taken} of {appended} entries");
        drop(self.log);
        if !self.library.keeps_entries() {
            return Ok(());
        }
        let found = self.library.replay(dir, self.load.entry_bytes)?;
        let expected = file_entries.map_or(appended..=appended, |it| it / 2..=it * 3);
        ensure!(expected.contains(&found.entries), "the log holds {} entries", found.entries);
        // Where writers race, which entries fell before a cut is not known.
        if found.entries == appended || self.load.writers == 1 {
            let newest = Digest::of(appended - found.entries..appended, self.load.entry_bytes);
            ensure!(found == newest, "the log does not hold what was appended");
        }
        Ok(())
    }

    fn appended(&self) -> u64 {
        self.next.load(Ordering::Relaxed)
    }

    /// How many entries' payloads fill a file, if old entries are deleted.
    fn file_entries(&self) -> Option<u64> {
        let Life::Steady { file_bytes } = self.load.life else { return None };
        Some(file_bytes / self.load.entry_bytes as u64)
    }

    /// The next batch, and whether its writer is then to delete old entries.
    fn next_batch(&self, entries: u64) -> (Batch, bool) {
        let first = self.next.fetch_add(entries, Ordering::Relaxed);
        let deletes = self.file_entries().is_some_and(|it| (first + entries).is_multiple_of(it));
        (Batch::new(first, entries, self.load.entry_bytes), deletes)
    }

    fn append_while(&self, thread: u64, entries: u64, goes_on: impl Fn() -> bool) -> Result<()> {
        let mut append = self.log.writer(thread);
        loop {
            let (batch, deletes) = self.next_batch(entries);
            append(batch)?;
            if deletes {
                self.log.delete_old()?;
            }
            if !goes_on() {
                return Ok(());
            }
        }
    }

    fn append_from_threads(&self, duration: Duration) -> Result<Duration> {
        // The barrier keeps the cost of starting and ending the threads out of the time.
        let (barrier, start) = (Barrier::new(self.load.writers as usize), OnceLock::new());
        let work = |thread| {
            barrier.wait();
            let start = start.get_or_init(Instant::now);
            let goes_on = || start.elapsed() < duration;
            let elapsed = self.append_while(thread, self.load.batch_entries, goes_on);
            let elapsed = elapsed.map(|()| start.elapsed());
            barrier.wait();
            elapsed
        };
        std::thread::scope(|scope| {
            let spawn = |thread| scope.spawn(move || work(thread));
            let threads: Vec<_> = (0..self.load.writers).map(spawn).collect();
            threads.into_iter().try_fold(Duration::ZERO, |longest, thread| {
                Ok(longest.max(thread.join().expect("no writer panics")?))
            })
        })
    }

    async fn append_from_tasks(self: &Arc<Self>, duration: Duration) -> Result<Duration> {
        let start = Instant::now();
        let task = |_| self.clone().append_until(start + duration);
        let tasks: JoinSet<_> = (0..self.load.writers).map(task).collect();
        tasks.join_all().await.into_iter().collect::<Result<()>>()?;
        Ok(start.elapsed())
    }

    async fn append_until(self: Arc<Self>, deadline: Instant) -> Result<()> {
        let log = self.log.for_tasks().context("this log has no async interface")?;
        loop {
            let (entry, deletes) = self.next_batch(1);
            log.append_async(entry.bytes).await?;
            if deletes {
                let log = self.log.clone();
                spawn_blocking(move || log.delete_old()).await??;
            }
            if Instant::now() >= deadline {
                return Ok(());
            }
        }
    }
}
