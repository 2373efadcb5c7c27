//! The scenarios, in the order of the table. Each adds its rows as it measures them.

mod append;
mod cluster;
mod failover;
mod follow;
mod growth;
mod long_line;
mod read;
mod replay;
mod requests;
mod snapshot;
mod tail;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::bench::Bench;
use crate::report::{Row, Sample, Series};
use crate::servers::Service;
use crate::turns::{self, Until};
use crate::worker::{Job, Task};

type Run = fn(&Bench, &mut Vec<Row>) -> Result<()>;

pub struct Scenario {
    pub name: &'static str,
    pub run: Run,
}

pub const SCENARIOS: &[Scenario] = &[
    scenario("append-1", append::one_writer),
    scenario("append-16", append::sixteen_threads),
    scenario("append-async", append::many_tasks),
    scenario("batch-128", append::small_batches),
    scenario("batch-4k", append::large_batches),
    scenario("batch-fresh", append::fresh_log),
    scenario("store", append::store),
    scenario("replay", replay::run),
    scenario("read", read::run),
    scenario("node-1", requests::one_at_a_time),
    scenario("node-256", requests::pipelined),
    scenario("node-pipe", requests::piped),
    scenario("server-1", requests::one_connection),
    scenario("server-50", requests::fifty_connections),
    scenario("cluster", cluster::beside_peers),
    scenario("cluster-options", cluster::with_options),
    scenario("follow", follow::run),
    scenario("failover", failover::run),
    scenario("snapshot", snapshot::run),
    scenario("tail", tail::run),
    scenario("more-entries", growth::entries),
    scenario("more-keys", growth::keys),
    scenario("more-topics", growth::topics),
    scenario("more-connections", growth::connections),
    scenario("long-line", long_line::run),
];

const fn scenario(name: &'static str, run: Run) -> Scenario {
    Scenario { name, run }
}

/// What this program does when a scenario has started it as a worker.
pub fn work(job: &Job) -> Result<()> {
    match job.task {
        Task::Append(load) => append::in_worker(job.library, &job.dir, load),
        Task::Read { entries } => read::in_worker(job.library, &job.dir, entries),
        Task::Replay => replay::in_worker(job.library, &job.dir),
    }
}

/// How servers are written to in a race.
#[derive(Clone, Copy)]
struct Pace {
    /// On each connection.
    in_flight: usize,
    /// Several times as long as a write takes, so that filling and draining the pipeline are little of it.
    turn_ms: u64,
    rounds: u64,
}

/// The writes a second of each service, once it has shown that it holds them all.
fn race(bench: &Bench, services: &mut [Box<dyn Service>], pace: Pace) -> Result<Vec<Series>> {
    let rates = turns::race(bench, services, pace.rounds, |service| {
        let until = Until::after(Duration::from_millis(pace.turn_ms));
        write(&mut **service, until, pace.in_flight)
    })?;
    services.iter_mut().try_for_each(|service| service.verify().with_context(|| service.name()))?;
    Ok(rates)
}

/// One timed turn of writes.
fn write(service: &mut dyn Service, until: Until, in_flight: usize) -> Result<Sample> {
    let (count, seconds) = timed(|| service.write(until, in_flight))?;
    Ok(Sample::rate(count, seconds))
}

/// What `work` gives, and the seconds that it took.
fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed().as_secs_f64()))
}

/// The seconds that `work` took.
fn seconds<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    Ok(timed(work)?.1)
}
