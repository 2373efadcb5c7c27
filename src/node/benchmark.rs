//! `fsync_benchmark`: times the real engine on a scratch log beside the node's own.

use std::time::Instant;

use parking_lot::Mutex;

use crate::disk::Dir;
use crate::error::Result;
use crate::log::Options;
use crate::log::open::recovery::Recovery;
use crate::protocol::reply::BenchmarkResult;
use crate::protocol::request::Strategy;

const SCRATCH: &str = "benchmark.tmp";
const PAYLOAD: [u8; 128] = [b'x'; 128];

/// Two at once would share a directory, and measure each other.
static RUNNING: Mutex<()> = Mutex::new(());

pub(super) fn run(
    dir: &Dir,
    entries: u64,
    strategies: &[Strategy],
) -> Result<Vec<BenchmarkResult>> {
    let _running = RUNNING.lock();
    let measure = |strategy: &Strategy| {
        let rate = appends_per_second(dir, entries, strategy);
        clean_up(dir);
        Ok(BenchmarkResult {
            strategy: strategy.name,
            ops_per_sec: rate?.ceil() as u64,
            durability: strategy.durability,
            data_loss_window: strategy.loss,
        })
    };
    strategies.iter().map(measure).collect()
}

/// Removes the scratch log, also one that a killed node left.
pub(super) fn clean_up(dir: &Dir) {
    let _ = dir.remove_subdirectory(SCRATCH);
}

fn appends_per_second(dir: &Dir, entries: u64, strategy: &Strategy) -> Result<f64> {
    let options = Options::default().sync(strategy.mode.into());
    let log = Recovery::begin(dir.subdirectory(SCRATCH)?, options)?.finish()?;
    let started = Instant::now();
    for _ in 0..entries {
        log.append(PAYLOAD)?;
    }
    Ok(entries as f64 / started.elapsed().as_secs_f64())
}
