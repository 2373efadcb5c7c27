//! Opening a log and reading every entry, from the page cache.
//!
//! A turn is a whole replay. Each has a new process, so that its peak memory is its own.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use anyhow::{Result, ensure};

use super::append::{batches, with_limit};
use super::timed;
use crate::bench::{Bench, MIB};
use crate::libraries::load::LoadedLog;
use crate::libraries::{Library, Life};
use crate::payloads::{Digest, ENTRY_BYTES};
use crate::process::proc_bytes;
use crate::report::Target::{AtMost, RatioAtLeast};
use crate::report::{Row, Sample, Series, Unit};
use crate::worker::{self, Task, Worker};

const LIBRARIES: [Library; 4] =
    [Library::Walnode, Library::RaftEngine, Library::OkaywalKeeping, Library::Bare];

pub fn run(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let load = batches(ENTRY_BYTES, Life::Growing);
    let entries = bench.scaled(2_000_000).next_multiple_of(load.batch_entries);
    let mut dirs = Vec::new();
    for library in LIBRARIES {
        let dir = bench.new_dir()?;
        LoadedLog::create(library, dir.path(), load, entries * ENTRY_BYTES as u64)?
            .fill(entries)?;
        dirs.push(dir);
    }
    bench.settle()?;

    let written = Digest::of(0..entries, ENTRY_BYTES);
    let mut rates = LIBRARIES.map(|library| Series::new(library.to_string(), []));
    let mut peaks = rates.clone();
    for round in 0..bench.rounds(10) {
        for index in (round..round + LIBRARIES.len()).map(|turn| turn % LIBRARIES.len()) {
            bring_into_cache(dirs[index].path())?;
            let worker = Worker::start(LIBRARIES[index], dirs[index].path(), Task::Replay)?;
            let (found, seconds, peak_bytes): (Digest, f64, f64) = worker.finish()?;
            ensure!(found == written, "{} did not replay what was appended", LIBRARIES[index]);
            rates[index].push(Sample::rate(entries, seconds));
            peaks[index].push(peak_bytes);
        }
    }

    let work = "Open and replay 2 million entries";
    let [against_peers, against_limit] = with_limit(work, &rates);
    let peers = &peaks[1..LIBRARIES.len() - 1];
    let memory = Row::new(format!("{work}: peak memory"), Unit::Bytes, &peaks[0])
        .against(peers.iter().min_by(|a, b| a.mean().total_cmp(&b.mean())))
        .target(AtMost((32 * MIB) as f64));
    rows.extend([against_peers.target(RatioAtLeast(4.0)), against_limit, memory]);
    Ok(())
}

/// A host may drop pages that lie idle, however much memory is free.
fn bring_into_cache(dir: &Path) -> Result<()> {
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        if path.is_dir() {
            bring_into_cache(&path)?;
        } else {
            io::copy(&mut File::open(path)?, &mut io::sink())?;
        }
    }
    Ok(())
}

pub fn in_worker(library: Library, dir: &Path) -> Result<()> {
    let (digest, seconds) = timed(|| library.replay(dir, ENTRY_BYTES))?;
    worker::answer((digest, seconds, proc_bytes("/proc/self/status", "VmHWM")?))
}
