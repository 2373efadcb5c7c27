//! The latency of appends, one at a time, to a node that holds a million keys.
//!
//! A quiet node does nothing else. A busy one rolls segments, takes snapshots and deletes old
//! entries. A stall delays only the one request in flight, so the slowest append is shown too.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::seconds;
use crate::bench::{Bench, MIB};
use crate::payloads::Sets;
use crate::report::Target::RatioAtMost;
use crate::report::{Row, Unit, quantile};
use crate::servers::Link;
use crate::servers::node::{NO_AUTOMATIC_SNAPSHOTS, Node};

const QUIET: &str = "quiet";
const APPENDS: u64 = 20_000;

/// On a slow disk, a busy run goes on up to this many times as long, until all of it has happened.
const MAX_STRETCHES: usize = 50;

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let sets = Sets { keys: bench.scaled(1_000_000), ..Sets::USUAL };
    let (dir, appends) = (bench.new_dir()?, bench.scaled(APPENDS));
    let mut node = Node::start(bench, dir.path(), &[NO_AUTOMATIC_SNAPSHOTS])?;
    node.flood(sets, 0..sets.keys)?;
    node.stop()?;

    let segments = format!("--max-segment-bytes={}", bench.scaled(MIB));
    let snapshots = format!("--snapshot-every-entries={}", appends * 2 / 5);
    let retention = format!("--retain-entries={}", appends / 10);
    let busy_flags = [NO_AUTOMATIC_SNAPSHOTS, &segments, &snapshots, &retention];
    let [tails, slowest] = bench.interleave(&["busy", QUIET], |&mood| {
        let flags = if mood == QUIET { &[NO_AUTOMATIC_SNAPSHOTS][..] } else { &busy_flags };
        let mut node = Node::start(bench, dir.path(), flags)?;
        // Each run starts from a snapshot and an empty log.
        let first = node.ask("wal_compact")?.number("snapshot_offset")?;
        bench.settle()?;
        let mut times = latencies(&mut node, sets, first..first + appends)?;
        for stretch in 1.. {
            if mood == QUIET || has_rolled_and_deleted(&mut node, first)? {
                break;
            }
            ensure!(stretch < MAX_STRETCHES, "the node did not roll, snapshot and delete");
            let next = first + times.len() as u64;
            times.extend(latencies(&mut node, sets, next..next + appends)?);
        }
        node.verify(sets, first + times.len() as u64)?;
        node.stop()?;
        Ok([quantile(&times, 0.999), quantile(&times, 1.0)])
    })?;
    let during = "across rolls, snapshots of a million keys and retention";
    Ok(vec![
        Row::new(format!("Append p99.9 {during}"), Unit::Seconds, &tails[0])
            .against(&tails[1])
            .target(RatioAtMost(5.0)),
        Row::new("The slowest of those appends", Unit::Seconds, &slowest[0]).against(&slowest[1]),
    ])
}

fn latencies(node: &mut Node, sets: Sets, numbers: Range<u64>) -> Result<Vec<f64>> {
    numbers.map(|number| seconds(|| node.write(sets, number..=number, 1))).collect()
}

/// Retention cuts only at a snapshot, so a log that starts past `first` has had one.
fn has_rolled_and_deleted(node: &mut Node, first: u64) -> Result<bool> {
    let active = node.ask("wal_segment_info")?.0["active_segment"].take();
    let rolled = active.as_str().and_then(|name| name.strip_suffix(".log")?.parse::<u64>().ok());
    Ok(rolled > Some(first) && node.ask("wal_info")?.number("first_offset")? > first)
}
