//! Durable appends through the libraries. Opening, warming up and closing are not timed.
//!
//! All logs of a row have files of one size, small enough that a run goes through several.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::bench::{Bench, MIB, SEGMENT_BYTES};
use crate::libraries::Library::{self, *};
use crate::libraries::Life;
use crate::libraries::load::{Load, LoadedLog};
use crate::payloads::ENTRY_BYTES;
use crate::report::Target::RatioAtLeast;
use crate::report::{Row, Series, Unit};
use crate::turns;
use crate::worker::{self, Task, Worker};

const WITH_LIMIT: [Library; 5] = [Walnode, Okaywal, OkaywalTuned, RaftEngine, Bare];
const LARGE_ENTRY_BYTES: usize = 4096;

/// After this many files' worth of entries, every library has begun to reuse its files, if it does.
const WARM_UP_FILES: u64 = 7;

const TURN: Duration = Duration::from_millis(20);

/// Hundreds of threads take milliseconds to get going, and to finish.
const CROWDED_TURN: Duration = Duration::from_millis(60);

pub fn one_writer(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let rates = race(bench, &WITH_LIMIT, singles(1, steady(MIB)), TURN, 80)?;
    let [against_peers, against_limit] = with_limit("Library, 1 writer", &rates);
    rows.extend([against_peers, against_limit.target(RatioAtLeast(0.95))]);
    Ok(())
}

pub fn sixteen_threads(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let libraries = [Walnode, Okaywal, OkaywalTuned, RaftEngine];
    let rates = race(bench, &libraries, singles(16, steady(4 * MIB)), TURN, 80)?;
    rows.push(Row::race("Library, 16 threads", &rates).target(RatioAtLeast(2.0)));
    Ok(())
}

pub fn many_tasks(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let libraries = [WalnodeAsync, Okaywal, OkaywalTuned, RaftEngine];
    let rates = race(bench, &libraries, singles(256, steady(8 * MIB)), CROWDED_TURN, 30)?;
    let work = "Library, 256 async tasks, against 256 threads";
    rows.push(Row::race(work, &rates).target(RatioAtLeast(4.0)));
    Ok(())
}

pub fn small_batches(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    steady_batches(bench, rows, "Library, 256 a sync", batches(ENTRY_BYTES, steady(16 * MIB)))
}

pub fn large_batches(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let load = batches(LARGE_ENTRY_BYTES, steady(SEGMENT_BYTES));
    steady_batches(bench, rows, "Library, 256 of 4 KiB a sync", load)
}

fn steady_batches(bench: &Bench, rows: &mut Vec<Row>, work: &str, load: Load) -> Result<()> {
    let rates = race(bench, &WITH_LIMIT, load, TURN, 100)?;
    let [against_peers, against_limit] = with_limit(work, &rates);
    rows.extend([against_peers.target(RatioAtLeast(1.1)), against_limit]);
    Ok(())
}

pub fn fresh_log(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    for (batch, entry_bytes, rounds) in
        [("256", ENTRY_BYTES, 80), ("256 of 4 KiB", LARGE_ENTRY_BYTES, 40)]
    {
        let load = batches(entry_bytes, Life::Growing);
        let rates = race(bench, &[Walnode, OkaywalKeeping, RaftEngine], load, TURN, rounds)?;
        rows.push(Row::race(format!("Library, {batch} a sync, a new log that grows"), &rates));
    }
    Ok(())
}

/// What a state machine costs threads that append: a `Store` beside a bare `Log`.
pub fn store(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    for (threads, turn, rounds) in [(16, TURN, 50), (200, CROWDED_TURN, 20)] {
        let load = singles(threads, Life::Growing);
        let mut rates = race(bench, &[WalnodeStore, Walnode], load, turn, rounds)?;
        rates[1].name = "`Log`".to_owned();
        let row = Row::new(format!("`Store`, {threads} threads"), Unit::PerSecond, &rates[0]);
        rows.push(row.against(&rates[1]).target(RatioAtLeast(0.8)));
    }
    Ok(())
}

fn steady(file_bytes: u64) -> Life {
    Life::Steady { file_bytes }
}

fn singles(writers: u64, life: Life) -> Load {
    Load { writers, batch_entries: 1, entry_bytes: ENTRY_BYTES, life }
}

pub fn batches(entry_bytes: usize, life: Life) -> Load {
    Load { writers: 1, batch_entries: 256, entry_bytes, life }
}

/// The rows of a race whose last contender is the bare loop: against the peers, and against that.
pub fn with_limit(work: &str, rates: &[Series]) -> [Row; 2] {
    let share = Row::new(format!("{work}: share of the limit"), Unit::PerSecond, &rates[0]);
    [Row::race(work, &rates[..rates.len() - 1]), share.against(rates.last())]
}

fn race(
    bench: &Bench,
    libraries: &[Library],
    load: Load,
    turn: Duration,
    rounds: u64,
) -> Result<Vec<Series>> {
    let dirs = libraries.iter().map(|_| bench.new_dir()).collect::<Result<Vec<_>>>()?;
    let mut workers = Vec::new();
    for (&library, dir) in libraries.iter().zip(&dirs) {
        workers.push(Worker::start(library, dir.path(), Task::Append(load))?);
    }
    // They keep in step, since a log that is left idle may give up the files that it could reuse.
    (0..bench.scaled(WARM_UP_FILES)).try_for_each(|_| Worker::prepare_all(&mut workers))?;
    let rates = turns::race(bench, &mut workers, rounds, |worker| worker.turn(turn))?;
    workers.into_iter().try_for_each(Worker::finish::<()>)?;
    Ok(rates)
}

/// The other side of [`race`].
pub fn in_worker(library: Library, dir: &Path, load: Load) -> Result<()> {
    // About as much as the others cycle through.
    let bare_bytes = 3 * load.life.file_bytes();
    let log = Arc::new(LoadedLog::create(library, dir, load, bare_bytes)?);
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    worker::take_turns(|| log.warm_up(), |duration| log.turn(duration, &runtime))?;
    drop(runtime);
    Arc::into_inner(log).context("a task still holds the log")?.verify(dir)?;
    worker::answer(())
}
