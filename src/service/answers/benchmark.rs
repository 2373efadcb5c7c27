//! `fsync_benchmark`: times the real engine on a scratch log beside the node's own.

use std::io;
use std::time::Instant;

use parking_lot::Mutex;

use crate::disk::{Access, Dir};
use crate::error::{Error, Quoted, Result};
use crate::log::format::signature::Role;
use crate::log::open::listing::Listing;
use crate::log::open::recovery::Recovery;
use crate::log::open::survey::Survey;
use crate::log::{Options, SyncMode};
use crate::protocol::reply::BenchmarkResult;
use crate::protocol::request::{Strategy, Syncing};
use crate::units::Offset;

const SCRATCH: &str = "benchmark.tmp";
const NOT_SCRATCH: &str = "it holds something that no benchmark wrote; move it away";
const PAYLOAD: [u8; 128] = [b'x'; 128];

/// Two at once would share a directory, and measure each other.
static RUNNING: Mutex<()> = Mutex::new(());

pub(crate) fn run(
    dir: &Dir,
    entries: u64,
    strategies: &[Strategy],
) -> Result<Vec<BenchmarkResult>> {
    let _running = RUNNING.lock();
    clean_up(dir);
    if scratch_exists(dir) {
        let cause = io::Error::new(io::ErrorKind::AlreadyExists, NOT_SCRATCH);
        return Err(Error::Io {
            action: "run the benchmark in",
            path: dir.path().join(SCRATCH),
            cause,
        });
    }
    let measure = |strategy: &Strategy| {
        let rate = appends_per_second(dir, entries, strategy);
        let _ = dir.remove_subdirectory(SCRATCH);
        Ok(BenchmarkResult {
            strategy: strategy.name,
            ops_per_sec: rate?.ceil() as u64,
            durability: strategy.durability,
            data_loss_window: strategy.loss,
        })
    };
    strategies.iter().map(measure).collect()
}

/// Removes the scratch log that a killed node left.
pub(crate) fn clean_up(dir: &Dir) {
    if !scratch_exists(dir) {
        return;
    }
    if matches!(dir.subdirectory(SCRATCH).and_then(|inner| is_scratch(&inner)), Ok(true)) {
        let _ = dir.remove_subdirectory(SCRATCH);
    } else {
        tracing::warn!("{} is left alone: {NOT_SCRATCH}", Quoted(&dir.path().join(SCRATCH)));
    }
}

fn scratch_exists(dir: &Dir) -> bool {
    !matches!(dir.open_if_present(SCRATCH, Access::Read), Ok(None))
}

/// Whether `inner` holds nothing but the files of a log that a benchmark wrote.
fn is_scratch(inner: &Dir) -> Result<bool> {
    let Listing { names, foreign } = Listing::take(inner)?;
    if !foreign.is_empty() || names.iter().any(|name| name != "LOCK" && Role::of(name).is_none()) {
        return Ok(false);
    }
    let Some(survey) = Survey::take(inner)? else { return Ok(true) };
    let is_empty = survey.end.offset == Offset(0);
    Ok(!survey.metadata.has_state() && (is_empty || survey.view.read(Offset(0))?.1 == PAYLOAD))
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

impl From<Syncing> for SyncMode {
    fn from(syncing: Syncing) -> Self {
        match syncing {
            Syncing::Always => Self::Always,
            Syncing::Batch10ms => Self::Batch10ms,
            Syncing::None => Self::None,
        }
    }
}
