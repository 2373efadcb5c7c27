//! What ten times the entries, keys, topics or connections cost, with the default settings.
//!
//! A large node and a small one are filled, and then take turns at the same further writes.

use anyhow::{Result, ensure};

use super::write;
use crate::bench::{Bench, MIB};
use crate::payloads::Sets;
use crate::process::Process;
use crate::report::Target::{AtMost, RatioAtMost};
use crate::report::{Row, Series, Unit};
use crate::servers::connection::Connection;
use crate::servers::node::Node;
use crate::servers::protocol::{self, Writes};
use crate::servers::walnode::{Setup, Walnode};
use crate::servers::{self, FLOOD, Service};
use crate::turns::{self, Until};

/// A figure that grows by no more than this counts as flat.
const FLAT: f64 = 1.2;

/// The two sizes of a scenario, the larger first, each with its name.
type Sizes = [(&'static str, u64); 2];

pub fn entries(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let (work, mut nodes) = ("Node, 10 million entries", Vec::new());
    for (name, entries) in [("10 million", 10_000_000), ("1 million", 1_000_000)] {
        let mut node = start(bench, name, Writes::Sets(Sets::USUAL))?;
        node.fill(bench.scaled(entries))?;
        nodes.push(node);
    }
    rows.push(time_row(bench, work, &mut nodes, 10_000, FLOOD, 50)?);
    let memory = figures(&nodes, |node| node.process.peak_memory_bytes())?;
    let row = Row::new(format!("{work}: peak memory"), Unit::Bytes, &memory[0]);
    rows.push(row.against(&memory[1]).target(AtMost((64 * MIB) as f64)));
    let files = figures(&nodes, |node| Ok(node.process.open_files()? as f64))?;
    rows.push(flat_row(format!("{work}: open files"), Unit::Count, &files));

    let mut starts: Vec<_> = nodes.iter().map(|node| Series::new(&node.name, [])).collect();
    nodes.iter_mut().try_for_each(|node| node.ask("wal_snapshot").map(drop))?;
    bench.settle()?;
    for _ in 0..bench.rounds(20) {
        nodes = nodes.into_iter().map(|node| node.restart(bench, &[])).collect::<Result<_>>()?;
        starts.iter_mut().zip(&nodes).for_each(|(series, node)| series.push(node.start_seconds));
    }
    for node in &mut nodes {
        node.verify()?;
        ensure!(node.ask("wal_info")?.number("first_offset")? == 0, "entries were deleted");
    }
    let row = Row::new(format!("{work}: start after a snapshot"), Unit::Seconds, &starts[0]);
    rows.push(row.against(&starts[1]).target(RatioAtMost(FLAT)));
    Ok(())
}

pub fn keys(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let sizes = [("1 million", 1_000_000), ("100,000", 100_000)];
    state(bench, rows, "keys", sizes, Writes::Sets)
}

pub fn topics(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let sizes = [("100,000", 100_000), ("10,000", 10_000)];
    state(bench, rows, "topics", sizes, Writes::Messages)
}

/// The turns write enough for the larger node to take a snapshot or two.
fn state(
    bench: &Bench,
    rows: &mut Vec<Row>,
    things: &str,
    sizes: Sizes,
    writes: fn(Sets) -> Writes,
) -> Result<()> {
    let (work, mut nodes) = (format!("Node, {} {things}", sizes[0].0), Vec::new());
    let mut memory = Vec::new();
    for (name, count) in sizes {
        let keys = bench.scaled(count);
        let mut node = start(bench, name, writes(Sets { keys, ..Sets::USUAL }))?;
        let empty_bytes = node.process.memory_bytes()?;
        node.fill(keys)?;
        memory.push(memory_for_each(name, &node.process, empty_bytes, keys)?);
        nodes.push(node);
    }
    rows.push(time_row(bench, &work, &mut nodes, 20_000, FLOOD, 100)?);
    rows.push(flat_row(format!("{work}: memory for each"), Unit::Bytes, &memory));
    Ok(())
}

pub fn connections(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let busy = [("1,000", 1_000), ("100", 100)];
    crowd(bench, rows, "busy", busy, |count| (count, 0))?;
    let idle = [("10,000", 10_000), ("1,000", 1_000)];
    crowd(bench, rows, "mostly idle", idle, |count| (50, count - 50))
}

/// `split` says how many of the connections write, and how many are idle.
fn crowd(
    bench: &Bench,
    rows: &mut Vec<Row>,
    kind: &str,
    sizes: Sizes,
    split: fn(u64) -> (u64, u64),
) -> Result<()> {
    let work = format!("Server, {} {kind} connections", sizes[0].0);
    let (mut lone_servers, mut idlers, mut empty_bytes) = (Vec::new(), Vec::new(), Vec::new());
    for (name, count) in sizes {
        let mut server = Walnode::start(bench, Setup::lone(Writes::Sets(Sets::USUAL), 0))?;
        empty_bytes.push(server.members.all[0].process.memory_bytes()?);
        let connect = |count| -> Result<Vec<Connection>> {
            (0..count).map(|_| server.connect_to(0)).collect()
        };
        let (busy, idle) = split(count);
        idlers.extend(connect(idle)?);
        (server.clients.connections, server.name) = (connect(busy)?, name.to_owned());
        lone_servers.push(server);
    }
    rows.push(time_row(bench, &work, &mut lone_servers, 5_000, 1, 30)?);
    let mut memory = Vec::new();
    for ((server, (name, count)), empty_bytes) in lone_servers.iter().zip(sizes).zip(empty_bytes) {
        memory.push(memory_for_each(name, &server.members.all[0].process, empty_bytes, count)?);
    }
    rows.push(flat_row(format!("{work}: memory for each"), Unit::Bytes, &memory));
    // None was closed to make room.
    idlers.iter_mut().try_for_each(|idler| servers::run(protocol::ask(idler, "wal_info")).map(drop))
}

fn start(bench: &Bench, name: &str, writes: Writes) -> Result<Node> {
    let mut node = Node::start(bench, &[], writes)?;
    node.name = name.to_owned();
    Ok(node)
}

/// Has both make `count` writes in each round, and compares the time that one takes.
fn time_row(
    bench: &Bench,
    work: &str,
    services: &mut [impl Service],
    count: u64,
    in_flight: usize,
    rounds: u64,
) -> Result<Row> {
    let until = Until::Count(bench.scaled(count));
    let rates = turns::race(bench, services, rounds, |it| write(it, until, in_flight))?;
    services.iter_mut().try_for_each(Service::verify)?;
    let row = Row::new(format!("{work}: time for a write"), Unit::Seconds, &rates[0].inverse());
    Ok(row.against(&rates[1].inverse()).target(RatioAtMost(FLAT)))
}

fn figures(nodes: &[Node], figure: impl Fn(&Node) -> Result<f64>) -> Result<Vec<Series>> {
    nodes.iter().map(|node| Ok(Series::of(&node.name, [figure(node)?]))).collect()
}

fn memory_for_each(name: &str, process: &Process, empty_bytes: f64, count: u64) -> Result<Series> {
    Ok(Series::of(name, [(process.peak_memory_bytes()? - empty_bytes) / count as f64]))
}

/// For figures that are counted once rather than timed, and so have no interval.
fn flat_row(work: String, unit: Unit, series: &[Series]) -> Row {
    Row::new(work, unit, &series[0]).against(&series[1]).target(AtMost(FLAT * series[1].mean()))
}
