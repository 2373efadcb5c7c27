//! `fsync_benchmark`: times the real engine on a scratch log beside the node's own.

use std::path::Path;
use std::time::Instant;

use parking_lot::Mutex;

use crate::error::Result;
use crate::log::{Log, Options};
use crate::protocol::reply::BenchmarkResult;
use crate::protocol::request::Strategy;

const SCRATCH: &str = "benchmark.tmp";
const PAYLOAD: [u8; 128] = [b'x'; 128];

/// Two at once would share a directory, and measure each other.
static RUNNING: Mutex<()> = Mutex::new(());

pub(super) fn run(
    directory: &Path,
    entries: u64,
    strategies: &[Strategy],
) -> Result<Vec<BenchmarkResult>> {
    let _running = RUNNING.lock();
    let measure = |strategy: &Strategy| {
        let rate = appends_per_second(&directory.join(SCRATCH), entries, strategy);
        clean_up(directory);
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
pub(super) fn clean_up(directory: &Path) {
    let _ = std::fs::remove_dir_all(directory.join(SCRATCH));
}

fn appends_per_second(scratch: &Path, entries: u64, strategy: &Strategy) -> Result<f64> {
    let log = Log::open(scratch, Options::default().sync(strategy.mode.into()))?;
    let started = Instant::now();
    for _ in 0..entries {
        log.append(PAYLOAD)?;
    }
    Ok(entries as f64 / started.elapsed().as_secs_f64())
}
