//! A snapshot of 1 GiB, while nothing else is written. A lone node writes it and starts from it,
//! and a cluster's leader sends it to a member that joins.
//!
//! A process that has just loaded the state may still hold memory that it only used for loading. So
//! the state's size is the smaller of its memory and that of a process which built it by appends.

use anyhow::{Result, ensure};
use serde_json::json;

use super::timed;
use crate::bench::{Bench, MIB};
use crate::payloads::Sets;
use crate::process::Process;
use crate::report::Target::{AtMost, RatioAtMost};
use crate::report::{Row, Series, Unit};
use crate::servers::Service;
use crate::servers::node::Node;
use crate::servers::protocol::{NO_AUTOMATIC_SNAPSHOTS, Reply, Writes};
use crate::servers::walnode::{Setup, Walnode};

const SNAPSHOT_BYTES: u64 = 1024 * MIB;
const ENTRY_BYTES: usize = 4096;
const FLAGS: &[&str] = &[NO_AUTOMATIC_SNAPSHOTS, "--keep-snapshots=1"];

/// What one step took.
#[derive(Clone, Copy)]
struct Cost {
    seconds: f64,
    /// The peak memory beyond the state.
    excess_bytes: f64,
}

pub fn run(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let value_bytes = Sets { keys: 1, entry_bytes: ENTRY_BYTES }.value(0).len() as u64;
    let keys = bench.scaled(SNAPSHOT_BYTES).div_ceil(value_bytes);
    let writes = Writes::Sets(Sets { keys, entry_bytes: ENTRY_BYTES });
    let mut node = Node::start(bench, FLAGS, writes)?;
    node.fill(keys)?;
    let state_bytes = node.process.memory_bytes()?;
    let mut cluster = Walnode::start(bench, Setup { flags: FLAGS, ..Setup::cluster(1, writes) })?;
    cluster.fill(keys)?;
    let compacted = cluster.await_reply(0, &json!({"type": "wal_compact"}), |_| true)?;
    ensure!(compacted.number("snapshot_offset")? >= keys, "the leader's snapshot lacks entries");

    let (mut written, mut loaded, mut sent) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..bench.rounds(3) {
        written.push(write(bench, &mut node, state_bytes)?);
        node = node.restart(bench, FLAGS)?;
        loaded.push(check_loaded(&mut node, state_bytes)?);
        sent.push(send(bench, &mut cluster, state_bytes)?);
    }

    let times = |costs: &[Cost]| Series::of("walnode", costs.iter().map(|cost| cost.seconds));
    let both = written.iter().zip(&loaded).map(|(write, load)| write.seconds + load.seconds);
    let locally = Series::of("writing it and starting from it", both);
    for (step, costs) in [("Write", &written), ("Start from", &loaded), ("Send", &sent)] {
        let work = format!("{step} a 1 GiB snapshot");
        let time = Row::new(&work, Unit::Seconds, &times(costs));
        let is_sent = step == "Send";
        rows.push(if is_sent { time.against(&locally).target(RatioAtMost(2.0)) } else { time });
        let excess = Series::of("walnode", costs.iter().map(|cost| cost.excess_bytes));
        let memory = Row::new(format!("{work}: memory beyond the state"), Unit::Bytes, &excess);
        rows.push(memory.target(AtMost((64 * MIB) as f64)));
    }
    Ok(())
}

fn write(bench: &Bench, node: &mut Node, state_bytes: f64) -> Result<Cost> {
    // Without a new entry, the last snapshot would do.
    node.fill(1)?;
    bench.settle()?;
    node.process.reset_peak_memory()?;
    let (snapshot, seconds) = timed(|| node.ask("wal_snapshot"))?;
    let size_bytes = snapshot.number("snapshot_size_bytes")?;
    ensure!(size_bytes >= bench.scaled(SNAPSHOT_BYTES), "the snapshot has {size_bytes} bytes");
    Ok(Cost { seconds, excess_bytes: excess_bytes(&node.process, state_bytes)? })
}

/// What it cost a node that has just started.
fn check_loaded(node: &mut Node, state_bytes: f64) -> Result<Cost> {
    let excess_bytes = excess_bytes(&node.process, state_bytes)?;
    node.verify()?;
    let replayed = node.ask("wal_recover")?.number("entries_replayed")?;
    ensure!(replayed == 0, "the state came from the log, not from the snapshot");
    Ok(Cost { seconds: node.start_seconds, excess_bytes })
}

/// From starting an empty member until it has the state. The memory is the greater of the two's.
fn send(bench: &Bench, cluster: &mut Walnode, state_bytes: f64) -> Result<Cost> {
    bench.settle()?;
    cluster.members.all[0].process.reset_peak_memory()?;
    let (_, seconds) = timed(|| {
        let joiner = cluster.join(bench, FLAGS)?;
        let has_installed = |stats: &Reply| stats.0["snapshots_installed"] == 1;
        cluster.await_reply(joiner, &json!({"type": "wal_stats"}), has_installed)
    })?;
    cluster.verify()?;
    let excess = |member: usize| excess_bytes(&cluster.members.all[member].process, state_bytes);
    let cost = Cost { seconds, excess_bytes: excess(0)?.max(excess(1)?) };
    cluster.remove_last()?;
    Ok(cost)
}

fn excess_bytes(process: &Process, state_bytes: f64) -> Result<f64> {
    let state_bytes = state_bytes.min(process.memory_bytes()?);
    Ok((process.peak_memory_bytes()? - state_bytes).max(0.0))
}
