//! Three nodes beside three etcd members. All three share one disk, and the cores with the client.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{seconds, timed};
use crate::bench::{Bench, MIB, SEGMENT_BYTES};
use crate::process::is_installed;
use crate::report::Target::{AtMost, RatioAtLeast};
use crate::report::{Row, Unit};
use crate::servers::Replicated;
use crate::servers::cluster::Cluster;
use crate::servers::etcd::{self, Etcd};

const RUN_MILLISECONDS: u64 = 3000;
const WARM_UP: Duration = Duration::from_millis(300);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

pub fn sixteen_in_flight(bench: &Bench) -> Result<Vec<Row>> {
    race(bench, 16, 2 * MIB)
}

pub fn many_in_flight(bench: &Bench) -> Result<Vec<Row>> {
    race(bench, 256, 16 * MIB)
}

/// Runs are of equal time, not of equal count, as the two differ so much in speed.
fn race(bench: &Bench, in_flight: usize, segment_bytes: u64) -> Result<Vec<Row>> {
    let duration = Duration::from_millis(bench.scaled(RUN_MILLISECONDS));
    let [rates] = bench.interleave(contenders(), |name| {
        let dir = bench.new_dir()?;
        let mut members = start(bench, name, dir.path(), segment_bytes)?;
        bench.settle()?;
        let (count, elapsed) = timed(|| members.write_until(Instant::now() + duration, in_flight))?;
        members.verify(count)?;
        Ok([count as f64 / elapsed])
    })?;
    let work = format!("Cluster of 3, {in_flight} writes in flight");
    Ok(vec![Row::race(work, &rates).target(RatioAtLeast(3.0))])
}

pub fn failover(bench: &Bench) -> Result<Vec<Row>> {
    let [times] = bench.interleave(contenders(), |name| {
        let dir = bench.new_dir()?;
        let mut members = start(bench, name, dir.path(), SEGMENT_BYTES)?;
        let count = members.write_until(Instant::now() + WARM_UP, 16)?;
        members.verify(count)?;
        let elapsed = seconds(|| {
            members.kill_leader()?;
            members.write_to_survivors(RETRY_INTERVAL)
        })?;
        Ok([elapsed])
    })?;
    let work = "Cluster, from `kill -9` of the leader to the next write";
    Ok(vec![Row::new(work, Unit::Seconds, &times[0]).against(times.get(1)).target(AtMost(1.5))])
}

fn contenders() -> &'static [&'static str] {
    if is_installed(etcd::SERVER) { &["walnode", etcd::SERVER] } else { &["walnode"] }
}

fn start(bench: &Bench, name: &str, dir: &Path, segment_bytes: u64) -> Result<Box<dyn Replicated>> {
    if name == etcd::SERVER {
        return Ok(Box::new(Etcd::start(dir)?));
    }
    Ok(Box::new(Cluster::start(bench, dir, &[&format!("--max-segment-bytes={segment_bytes}")])?))
}
