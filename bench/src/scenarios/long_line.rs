//! Input over the limits, given to a node with its default settings and a cap on its memory.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustix::process::{Resource, Rlimit, prlimit};
use serde_json::{Value, json};

use super::seconds;
use crate::bench::{Bench, MIB};
use crate::report::Target::AtMost;
use crate::report::{Row, Series, Unit};
use crate::servers::node::Node;
use crate::servers::protocol::Writes;
use crate::servers::{self, Service};

/// Twice the default limit on a message.
const CAP_BYTES: u64 = 256 * MIB;
const ENDLESS_BYTES: u64 = 4 * CAP_BYTES;

/// Twice the default limit on a payload.
const OVERSIZED_BYTES: u64 = 32 * MIB;

pub fn run(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let [mut oversized, mut endless, mut peak] = [(); 3].map(|()| Series::new("walnode", []));
    for _ in 0..bench.rounds(3) {
        let mut node = Node::start(bench, &[], Writes::Appends)?;
        let cap = Rlimit { current: Some(CAP_BYTES), maximum: Some(CAP_BYTES) };
        prlimit(Some(node.process.id()), Resource::Data, cap)?;
        oversized.push(refuse_oversized(&mut node)?);
        endless.push(refuse_endless(&mut node)?);

        // The node has stored neither, and goes on.
        node.fill(1)?;
        node.verify()?;
        peak.push(node.process.peak_memory_bytes()?);
    }
    rows.extend([
        Row::new("Refuse a 32 MiB payload", Unit::Seconds, &oversized).target(AtMost(1.0)),
        Row::new("Refuse a 1 GiB line", Unit::Seconds, &endless).target(AtMost(1.0)),
        Row::new("Refuse both under a 256 MiB cap: peak memory", Unit::Bytes, &peak),
    ]);
    Ok(())
}

/// The seconds from the first byte to the error reply.
fn refuse_oversized(node: &mut Node) -> Result<f64> {
    let payload = "x".repeat(OVERSIZED_BYTES as usize);
    let request = format!("{}\n", json!({"type": "wal_append", "payload": payload}));
    seconds(|| {
        servers::run(node.connection().send(request))?;
        let reply: Value = serde_json::from_slice(&servers::run(node.connection().replies.one())?)?;
        ensure!(reply["code"] == 12, "the payload got {reply}");
        Ok(())
    })
}

/// The seconds from the first byte to the report on stderr, which must come before the line ends.
fn refuse_endless(node: &mut Node) -> Result<f64> {
    let (chunk, start, mut refused) = (vec![b'x'; MIB as usize], Instant::now(), None);
    servers::run(node.connection().send(r#"{"type":"wal_append","payload":""#))?;
    for _ in 0..ENDLESS_BYTES / MIB {
        servers::run(node.connection().send(&chunk))?;
        if refused.is_none() && node.process.complaints().contains("over the limit") {
            refused = Some(start.elapsed().as_secs_f64());
        }
    }
    servers::run(node.connection().send("\n"))?;
    refused.context("the node did not report the line")
}
