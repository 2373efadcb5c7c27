//! What a log ten times as long costs a node with its default settings, over the same keys.

use anyhow::{Result, ensure};

use super::{seconds, timed};
use crate::bench::{Bench, MIB};
use crate::payloads::Sets;
use crate::report::Target::{AtMost, RatioAtMost};
use crate::report::{Row, Series, Unit, quantile};
use crate::servers::node::Node;

const LONG: &str = "10 million entries";
const RESTARTS: usize = 5;

/// A figure that grows by no more than this counts as flat.
const FLAT: f64 = 1.2;

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let [time, memory, files, start] = bench.interleave(&[LONG, "1 million"], |&length| {
        measure(bench, bench.scaled(if length == LONG { 10_000_000 } else { 1_000_000 }))
    })?;
    let flat = |what: &str, unit, series: &[Series]| {
        let row = Row::new(format!("Node, {LONG}: {what}"), unit, &series[0]);
        row.against(&series[1]).target(RatioAtMost(FLAT))
    };
    Ok(vec![
        flat("time for each", Unit::Seconds, &time),
        Row::new(format!("Node, {LONG}: peak memory"), Unit::Bytes, &memory[0])
            .target(AtMost((64 * MIB) as f64)),
        flat("growth of peak memory", Unit::Bytes, &memory),
        flat("open files", Unit::Count, &files),
        flat("start after a snapshot", Unit::Seconds, &start),
    ])
}

fn measure(bench: &Bench, count: u64) -> Result<[f64; 4]> {
    let dir = bench.new_dir()?;
    let mut node = Node::start(bench, dir.path(), &[])?;
    let elapsed = seconds(|| node.flood(Sets::USUAL, 0..count))?;
    node.ask("wal_snapshot")?;
    let (peak, files) = (node.process.peak_memory_bytes()?, node.process.open_files()?);
    node.stop()?;

    bench.settle()?;
    let restart = |_| {
        let (mut node, elapsed) = timed(|| Node::start(bench, dir.path(), &[]))?;
        node.verify(Sets::USUAL, count)?;
        ensure!(node.ask("wal_info")?.number("entries")? == count, "entries were deleted");
        node.stop()?;
        Ok(elapsed)
    };
    let starts = (0..RESTARTS).map(restart).collect::<Result<Vec<_>>>()?;
    Ok([elapsed / count as f64, peak, files as f64, quantile(&starts, 0.5)])
}
