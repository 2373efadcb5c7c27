//! The memory that a 1 GiB snapshot needs beyond the state, while nothing else is written.
//!
//! A process that has just loaded the state may still hold memory that it only used for loading. So
//! the state's size is the smaller of its memory and that of a process which built it by appends.

use anyhow::{Result, ensure};

use super::{seconds, timed};
use crate::bench::{Bench, MIB};
use crate::payloads::Sets;
use crate::process::{Process, wait_for};
use crate::report::Target::AtMost;
use crate::report::{Row, Series, Unit};
use crate::servers::cluster::Cluster;
use crate::servers::node::{NO_AUTOMATIC_SNAPSHOTS, Node};
use crate::servers::{Link, MEMBERS};

const SNAPSHOT_BYTES: u64 = 1024 * MIB;
const ENTRY_BYTES: usize = 4096;

pub fn write_and_load(bench: &Bench) -> Result<Vec<Row>> {
    let sets = large_state(bench);
    let [writing, loading, write_time, load_time] = bench.repeat(|| {
        let dir = bench.new_dir()?;
        let start = || Node::start(bench, dir.path(), &[NO_AUTOMATIC_SNAPSHOTS]);
        let mut node = start()?;
        node.flood(sets, 0..sets.keys)?;
        let state_bytes = node.process.reset_peak_memory()?;
        let (snapshot, write_time) = timed(|| node.ask("wal_snapshot"))?;
        let writing = excess_bytes(&node.process, state_bytes)?;
        let size_bytes = snapshot.number("snapshot_size_bytes")?;
        ensure!(size_bytes >= bench.scaled(SNAPSHOT_BYTES), "the snapshot has {size_bytes} bytes");
        node.stop()?;

        let (mut node, load_time) = timed(start)?;
        let loading = excess_bytes(&node.process, state_bytes)?;
        node.verify(sets, sets.keys)?;
        let replayed = node.ask("wal_recover")?.number("entries_replayed")?;
        ensure!(replayed == 0, "the state came from the log, not from the snapshot");
        node.stop()?;
        Ok([writing, loading, write_time, load_time])
    })?;
    Ok(vec![
        Row::new("Write a 1 GiB snapshot", Unit::Seconds, &write_time),
        memory_row("Write a 1 GiB snapshot: memory beyond the state", &writing),
        Row::new("Start from a 1 GiB snapshot", Unit::Seconds, &load_time),
        memory_row("Start from a 1 GiB snapshot: memory beyond the state", &loading),
    ])
}

/// A follower is cut off while the leader takes the writes and compacts, and then comes back.
pub fn transfer(bench: &Bench) -> Result<Vec<Row>> {
    let sets = large_state(bench);
    let [time, sending, receiving] = bench.repeat(|| {
        let dir = bench.new_dir()?;
        let mut cluster = Cluster::start(bench, dir.path(), &[NO_AUTOMATIC_SNAPSHOTS])?;
        let (leader, follower) = (cluster.leader, (cluster.leader + 1) % MEMBERS);
        cluster.set_cut_off(follower, true);
        cluster.write(sets, 0..sets.keys, 256)?;
        let base = cluster.ask(leader, "wal_compact")?.number("snapshot_offset")?;
        ensure!(base >= sets.keys, "the leader compacted only to {base}");
        bench.settle()?;

        let state_bytes = cluster.nodes[leader].reset_peak_memory()?;
        cluster.nodes[follower].reset_peak_memory()?;
        cluster.set_cut_off(follower, false);
        let elapsed = seconds(|| {
            wait_for("the follower to install a snapshot", || {
                let installed =
                    cluster.ask(follower, "wal_stats")?.number("snapshots_installed")?;
                Ok((installed > 0).then_some(()))
            })?;
            cluster.await_offset(follower, base)
        })?;
        let role = cluster.ask(leader, "wal_stats")?.0["role"].take();
        ensure!(role == "leader", "the leader has become a {role}");
        let excess = |member: usize| excess_bytes(&cluster.nodes[member], state_bytes);
        Ok([elapsed, excess(leader)?, excess(follower)?])
    })?;
    let work = "Cluster, send a 1 GiB snapshot";
    Ok(vec![
        Row::new(work, Unit::Seconds, &time),
        memory_row(&format!("{work}: extra memory on the leader"), &sending),
        memory_row(&format!("{work}: extra memory on the follower"), &receiving),
    ])
}

fn large_state(bench: &Bench) -> Sets {
    let value_bytes = Sets { keys: 1, entry_bytes: ENTRY_BYTES }.value(0).len() as u64;
    Sets { keys: bench.scaled(SNAPSHOT_BYTES).div_ceil(value_bytes), entry_bytes: ENTRY_BYTES }
}

fn excess_bytes(process: &Process, state_bytes: f64) -> Result<f64> {
    let state_bytes = state_bytes.min(process.memory_bytes()?);
    Ok((process.peak_memory_bytes()? - state_bytes).max(0.0))
}

fn memory_row(work: &str, excess: &Series) -> Row {
    Row::new(work, Unit::Bytes, excess).target(AtMost((64 * MIB) as f64))
}
