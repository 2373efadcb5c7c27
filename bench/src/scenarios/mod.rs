//! The scenarios, in the order of the table. Each does its rounds and gives its rows.

mod append;
mod cluster;
mod growth;
mod long_line;
mod read;
pub mod replay;
mod requests;
mod snapshot;
mod start;
mod store;
mod tail;

use std::time::Instant;

use anyhow::Result;

use crate::bench::Bench;
use crate::report::Row;

type Run = fn(&Bench) -> Result<Vec<Row>>;

#[derive(Clone, Copy)]
pub struct Scenario {
    pub name: &'static str,
    /// The default, which is lower for the long ones.
    pub rounds: u16,
    pub run: Run,
}

pub const SCENARIOS: [Scenario; 19] = [
    scenario("append-1", 5, append::one_writer),
    scenario("append-16", 3, append::sixteen_threads),
    scenario("store", 7, store::run),
    scenario("batch-128", 3, append::small_batches),
    scenario("batch-4k", 3, append::large_batches),
    scenario("replay", 3, replay::run),
    scenario("read", 5, read::run),
    scenario("node-1", 5, requests::one_at_a_time),
    scenario("node-256", 3, requests::pipelined),
    scenario("node-pipe", 3, requests::from_a_file),
    scenario("tail", 3, tail::run),
    scenario("start", 5, start::run),
    scenario("growth", 3, growth::run),
    scenario("snapshot", 1, snapshot::write_and_load),
    scenario("long-line", 3, long_line::run),
    scenario("cluster-16", 3, cluster::sixteen_in_flight),
    scenario("cluster-256", 3, cluster::many_in_flight),
    scenario("failover", 3, cluster::failover),
    scenario("transfer", 1, snapshot::transfer),
];

const fn scenario(name: &'static str, rounds: u16, run: Run) -> Scenario {
    Scenario { name, rounds, run }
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
