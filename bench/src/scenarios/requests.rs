//! Durable writes through a lone node or server, and through Redis and JetStream.

use anyhow::Result;

use super::{Pace, race};
use crate::bench::Bench;
use crate::payloads::Sets;
use crate::process::is_installed;
use crate::report::Row;
use crate::report::Target::RatioAtLeast;
use crate::servers::jetstream::{self, JetStream};
use crate::servers::node::Node;
use crate::servers::protocol::Writes;
use crate::servers::redis::{self, Redis, Sockets};
use crate::servers::walnode::{Setup, Walnode};
use crate::servers::{FLOOD, Service};

const ONE_AT_A_TIME: Pace = Pace { in_flight: 1, turn_ms: 20, rounds: 80 };

/// The same work in each one's terms.
struct Work {
    name: &'static str,
    ours: Writes,
    theirs: redis::Writes,
}

const SETS: Work =
    Work { name: "keys set", ours: Writes::Sets(Sets::USUAL), theirs: redis::Writes::Set };
const APPENDS: Work = Work { name: "appends", ours: Writes::Appends, theirs: redis::Writes::Xadd };

pub fn one_at_a_time(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    rows.push(node(bench, "one at a time", &SETS, ONE_AT_A_TIME)?.target(RatioAtLeast(1.0)));
    Ok(())
}

pub fn pipelined(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let pace = Pace { in_flight: 256, turn_ms: 20, rounds: 80 };
    for work in [SETS, APPENDS] {
        rows.push(node(bench, "256 in flight", &work, pace)?.target(RatioAtLeast(3.0)));
    }
    Ok(())
}

pub fn piped(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let pace = Pace { in_flight: FLOOD, turn_ms: 100, rounds: 20 };
    for work in [SETS, APPENDS] {
        rows.push(node(bench, "piped", &work, pace)?.target(RatioAtLeast(8.0)));
    }
    Ok(())
}

pub fn one_connection(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    rows.push(server(bench, "1 connection", 1)?.target(RatioAtLeast(1.2)));
    Ok(())
}

pub fn fifty_connections(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    rows.push(server(bench, "50 connections", 50)?.target(RatioAtLeast(1.5)));
    Ok(())
}

fn node(bench: &Bench, manner: &str, work: &Work, pace: Pace) -> Result<Row> {
    let mut services: Vec<Box<dyn Service>> = vec![Box::new(Node::start(bench, &[], work.ours)?)];
    if is_installed(redis::SERVER) {
        services.push(Box::new(Redis::start(bench, work.theirs, Sockets::Unix)?));
    }
    Ok(Row::race(format!("Node, {}, {manner}", work.name), &race(bench, &mut services, pace)?))
}

fn server(bench: &Bench, manner: &str, connections: usize) -> Result<Row> {
    let ours = Walnode::start(bench, Setup::lone(APPENDS.ours, connections))?;
    let mut services: Vec<Box<dyn Service>> = vec![Box::new(ours)];
    if is_installed(redis::SERVER) {
        services.push(Box::new(Redis::start(bench, APPENDS.theirs, Sockets::Tcp { connections })?));
    }
    if is_installed(jetstream::SERVER) {
        services.push(Box::new(JetStream::start(bench, 1, connections)?));
    }
    let rates = race(bench, &mut services, ONE_AT_A_TIME)?;
    Ok(Row::race_with(format!("Server, appends, {manner}"), &rates, redis::NAME))
}
