//! The latency of appends, one at a time, to a node that holds a million keys.
//!
//! A quiet node does nothing else. A busy one rolls segments, takes snapshots and deletes old
//! entries. A stall delays only the one request in flight, so the slowest append is shown too.

use anyhow::{Result, ensure};

use super::seconds;
use crate::bench::{Bench, MIB};
use crate::payloads::Sets;
use crate::report::Target::RatioAtMost;
use crate::report::{Row, Series, Unit, quantile};
use crate::servers::Service;
use crate::servers::node::Node;
use crate::servers::protocol::{NO_AUTOMATIC_SNAPSHOTS, Writes};
use crate::turns::{self, Until};

const APPENDS_IN_A_TURN: u64 = 1_000;

/// Each sample has the appends from one snapshot to the next.
const APPENDS_IN_A_SAMPLE: u64 = 8_000;
const SAMPLES: u64 = 8;

pub fn run(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let keys = bench.scaled(1_000_000);
    let segments = format!("--max-segment-bytes={}", bench.scaled(MIB));
    let snapshots = format!("--snapshot-every-entries={}", bench.scaled(APPENDS_IN_A_SAMPLE));
    let retention = format!("--retain-entries={}", bench.scaled(APPENDS_IN_A_SAMPLE / 4));
    let busy = [NO_AUTOMATIC_SNAPSHOTS, &segments, &snapshots, &retention];
    let mut nodes = [start(bench, "busy", keys, &busy)?, start(bench, "quiet", keys, &busy[..1])?];
    bench.settle()?;

    let rounds = SAMPLES * APPENDS_IN_A_SAMPLE / APPENDS_IN_A_TURN;
    let times = turns::alternate(bench, &mut nodes, rounds, |node| {
        let mut append = || seconds(|| node.write(Until::Count(1), 1));
        // The first is slowed by the process's waking.
        append()?;
        (0..APPENDS_IN_A_TURN).map(|_| append()).collect::<Result<Vec<_>>>()
    })?;
    ensure!(has_rolled_and_deleted(&mut nodes[0], keys)?, "the node did not roll and delete");
    nodes.iter_mut().try_for_each(Node::verify)?;

    let row = |work: &str, fraction| {
        let [busy, quiet] = [0, 1].map(|index| {
            let samples = turns::stretches(&times[index], SAMPLES as usize);
            Series::of(&nodes[index].name, samples.map(|it| quantile(&it.concat(), fraction)))
        });
        Row::new(work, Unit::Seconds, &busy).against(&quiet)
    };
    let work = "Append p99.9 across rolls, snapshots of a million keys and retention";
    rows.push(row(work, 0.999).target(RatioAtMost(2.5)));
    rows.push(row("The slowest of 8,000 such appends", 1.0));
    Ok(())
}

/// A node that starts from a snapshot of `keys` keys, and an empty log.
fn start(bench: &Bench, name: &str, keys: u64, flags: &[&str]) -> Result<Node> {
    let writes = Writes::Sets(Sets { keys, ..Sets::USUAL });
    let mut node = Node::start(bench, &[NO_AUTOMATIC_SNAPSHOTS], writes)?;
    node.name = name.to_owned();
    node.fill(keys)?;
    node.ask("wal_compact")?;
    node.restart(bench, flags)
}

/// Retention cuts only at a snapshot, so a log that starts past `first` has had one.
fn has_rolled_and_deleted(node: &mut Node, first: u64) -> Result<bool> {
    let active = node.ask("wal_segment_info")?.0["active_segment"].take();
    let rolled = active.as_str().and_then(|name| name.strip_suffix(".log")?.parse::<u64>().ok());
    Ok(rolled > Some(first) && node.ask("wal_info")?.number("first_offset")? > first)
}
