//! Reads at random offsets, from the page cache, in a short log and a long one.
//!
//! raft-engine reads a whole batch to get one entry. Each entry is appended alone, its best case.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use walnode::{Log, Offset, Options, SyncMode};

use crate::bench::{Bench, MIB};
use crate::libraries::{Library, raft_engine};
use crate::payloads::{Batch, ENTRY_BYTES};
use crate::process::proc_bytes;
use crate::report::Target::{AtMost, RatioAtLeast};
use crate::report::{Row, Sample, Series, Unit};
use crate::turns::{self, Contender};
use crate::worker::{self, Task, Worker};

const GROUP: u64 = 1;
const TURN: Duration = Duration::from_millis(20);
const READS_BETWEEN_LOOKS_AT_THE_CLOCK: u64 = 64;
const MEMORY_BUDGET_BYTES: u64 = 32 * MIB;

pub fn run(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let (rates, _) = race(bench, 20_000)?;
    rows.push(Row::race("Random reads among 20,000 entries", &rates).target(RatioAtLeast(1.0)));

    let (rates, memory) = race(bench, 2_000_000)?;
    let work = "Random reads among 2 million entries";
    rows.push(Row::race(work, &rates).target(RatioAtLeast(1.1)));
    let row = Row::new(format!("{work}: memory"), Unit::Bytes, &memory[0]).against(&memory[1]);
    rows.push(row.target(AtMost(MEMORY_BUDGET_BYTES as f64)));
    Ok(())
}

/// The rates, and the memory that each open log added to its process.
fn race(bench: &Bench, entries: u64) -> Result<(Vec<Series>, Vec<Series>)> {
    let (entries, our_dir, their_dir) = (bench.scaled(entries), bench.new_dir()?, bench.new_dir()?);
    let log = Log::open(&our_dir, Options::default().sync(SyncMode::None))?;
    (0..entries).try_for_each(|offset| log.append(entry(offset).bytes).map(drop))?;
    log.close()?;
    let engine = raft_engine::open(their_dir.path())?;
    (0..entries).map(entry).try_for_each(raft_engine::writer(&engine, GROUP, false))?;
    drop(engine);

    let mut workers = [
        Worker::start(Library::Walnode, our_dir.path(), Task::Read { entries })?,
        Worker::start(Library::RaftEngine, their_dir.path(), Task::Read { entries })?,
    ];
    Worker::prepare_all(&mut workers)?;
    let rates = turns::race(bench, &mut workers, 60, |worker| worker.turn(TURN))?;
    let memory = |worker: Worker| Ok(Series::of(worker.name(), [worker.finish()?]));
    Ok((rates, workers.into_iter().map(memory).collect::<Result<_>>()?))
}

/// The other side of [`race`].
pub fn in_worker(library: Library, dir: &Path, entries: u64) -> Result<()> {
    // The pool of payloads is made at its first use, and is no part of the log's memory.
    entry(0);
    let resident_bytes = || proc_bytes("/proc/self/status", "VmRSS");
    let before_bytes = resident_bytes()?;
    let holds: Box<dyn Fn(u64) -> Result<bool>> = if library == Library::Walnode {
        let log = Log::open(dir, Options::default())?;
        Box::new(move |offset| Ok(log.read(Offset(offset))? == entry(offset).bytes))
    } else {
        let engine = raft_engine::open(dir)?;
        Box::new(move |offset| raft_engine::holds(&engine, GROUP, offset, entry(offset).bytes))
    };
    let mut rng = fastrand::Rng::with_seed(3);
    let turn = |duration| {
        let (start, mut reads) = (Instant::now(), 0);
        while reads == 0 || start.elapsed() < duration {
            for offset in (0..READS_BETWEEN_LOOKS_AT_THE_CLOCK).map(|_| rng.u64(..entries)) {
                ensure!(holds(offset)?, "entry {offset} is not what was appended");
                reads += 1;
            }
        }
        Ok(Sample::rate(reads, start.elapsed().as_secs_f64()))
    };
    worker::take_turns(|| Ok(()), turn)?;
    worker::answer(resident_bytes()? - before_bytes)
}

fn entry(offset: u64) -> Batch {
    Batch::new(offset, 1, ENTRY_BYTES)
}
