//! Durable writes of keys through a lone node and through Redis, by the same client.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Result, ensure};

use super::{seconds, timed};
use crate::bench::{Bench, MIB, SEGMENT_BYTES};
use crate::payloads::Sets;
use crate::process::{Process, is_installed};
use crate::report::Row;
use crate::report::Target::RatioAtLeast;
use crate::servers::Link;
use crate::servers::lines::{self, Lines, count_successes};
use crate::servers::node::{self, APPENDED, LONE_ID, Node};
use crate::servers::redis::{self, Redis};

const SETS: Sets = Sets::USUAL;
const REDIS: &str = "Redis";

/// Enough to roll a default segment, and to start an automatic snapshot.
const MANY_WRITES: u64 = 520_000;

pub fn one_at_a_time(bench: &Bench) -> Result<Vec<Row>> {
    let row = race(bench, "Node, one request at a time", 7_000, 1, MIB)?;
    Ok(vec![row.target(RatioAtLeast(1.0))])
}

pub fn pipelined(bench: &Bench) -> Result<Vec<Row>> {
    let row = race(bench, "Node, 256 requests in flight", MANY_WRITES, 256, SEGMENT_BYTES)?;
    Ok(vec![row.target(RatioAtLeast(3.0))])
}

fn contenders() -> &'static [&'static str] {
    if is_installed(redis::SERVER) { &["walnode", REDIS] } else { &["walnode"] }
}

fn race(
    bench: &Bench,
    work: &str,
    count: u64,
    in_flight: usize,
    segment_bytes: u64,
) -> Result<Row> {
    let count = bench.scaled(count);
    let segments = format!("--max-segment-bytes={}", bench.scaled(segment_bytes));
    let [rates] = bench.interleave(contenders(), |&name| {
        let dir = bench.new_dir()?;
        let elapsed;
        if name == REDIS {
            let mut redis = Redis::start(dir.path())?;
            elapsed = seconds(|| redis.write(SETS, 0..count, in_flight))?;
            redis.verify(SETS, count)?;
        } else {
            let mut node = Node::start(bench, dir.path(), &[&segments])?;
            elapsed = seconds(|| node.write(SETS, 0..count, in_flight))?;
            node.stop()?;
            verify_node(bench, dir.path(), count)?;
        }
        Ok([count as f64 / elapsed])
    })?;
    Ok(Row::race(work, &rates))
}

/// The node's time includes its start. Redis is running already.
pub fn from_a_file(bench: &Bench) -> Result<Vec<Row>> {
    let (count, inputs) = (bench.scaled(MANY_WRITES), bench.new_dir()?);
    let (for_node, for_redis) = (inputs.path().join("node"), inputs.path().join("redis"));
    write_inputs(&for_node, &for_redis, count)?;
    let segments = format!("--max-segment-bytes={}", bench.scaled(SEGMENT_BYTES));
    let [rates] = bench.interleave(contenders(), |&name| {
        let dir = bench.new_dir()?;
        let elapsed;
        if name == REDIS {
            let redis = Redis::start(dir.path())?;
            elapsed = seconds(|| redis.pipe(File::open(&for_redis)?, count))?;
            redis.verify(SETS, count)?;
        } else {
            let mut command = node::command(bench, dir.path(), &[&segments]);
            command.stdin(File::open(&for_node)?);
            let process;
            (process, elapsed) = timed(|| await_replies(Process::spawn(&mut command)?, count))?;
            process.finish()?;
            verify_node(bench, dir.path(), count)?;
        }
        Ok([count as f64 / elapsed])
    })?;
    Ok(vec![Row::race("Node, `set` appends piped from a file", &rates).target(RatioAtLeast(12.0))])
}

fn write_inputs(for_node: &Path, for_redis: &Path, count: u64) -> Result<()> {
    let mut for_node = BufWriter::new(File::create(for_node)?);
    let mut for_redis = BufWriter::new(File::create(for_redis)?);
    for_node.write_all(node::message(LONE_ID, node::init(LONE_ID, &[LONE_ID])).as_bytes())?;
    for number in 0..count {
        node::encode_set(LONE_ID, SETS, number, &mut for_node)?;
        redis::encode_set(SETS, number, &mut for_redis)?;
    }
    for_node.flush()?;
    Ok(for_redis.flush()?)
}

/// Reads the `init_ok`, and the replies to `count` appends.
fn await_replies(mut node: Process, count: u64) -> Result<Process> {
    let mut output = Lines::new(node.stdout());
    let replies = output.read()?;
    let (first, rest) = replies.split_at(lines::split(replies).next().map_or(0, <[u8]>::len));
    count_successes(first, "init_ok")?;
    let acknowledged = count_successes(rest, APPENDED)? as u64;
    node::await_appends(&mut output, count - acknowledged)?;
    Ok(node)
}

/// Checks what a new process finds on the disk.
fn verify_node(bench: &Bench, dir: &Path, count: u64) -> Result<()> {
    let mut node = Node::start(bench, dir, &[])?;
    node.verify(SETS, count)?;
    let segments = node.ask("wal_stats")?.number("segments")?;
    ensure!(segments > 1, "the run was too short to roll a segment");
    node.stop()
}
