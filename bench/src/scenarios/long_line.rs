//! Input over the limits, given to a node with its default settings and a cap on its memory.

use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use serde_json::json;

use super::seconds;
use crate::bench::{Bench, MIB};
use crate::payloads::Sets;
use crate::report::Target::AtMost;
use crate::report::{Row, Unit};
use crate::servers::Link;
use crate::servers::lines::count_successes;
use crate::servers::node::{self, LONE_ID, Node};

/// Twice the default limit on a message.
const CAP_BYTES: u64 = 256 * MIB;
const ENDLESS_BYTES: u64 = 4 * CAP_BYTES;

/// Twice the default limit on a payload.
const OVERSIZED_BYTES: u64 = 32 * MIB;

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let [oversized, endless, peak] = bench.repeat(|| {
        let dir = bench.new_dir()?;
        let uncapped = node::command(bench, dir.path(), &[]);
        let mut command = Command::new("prlimit");
        command.arg(format!("--data={CAP_BYTES}")).arg(&bench.walnode).args(uncapped.get_args());
        let mut node = Node::start_with(command.stdin(Stdio::piped()).stdout(Stdio::piped()))?;
        let (oversized, endless) = (refuse_oversized(&mut node)?, refuse_endless(&mut node)?);

        // The node has stored neither, and goes on.
        node.write(Sets::USUAL, 0..1, 1)?;
        node.verify(Sets::USUAL, 1)?;
        let peak = node.process.peak_memory_bytes()?;
        node.stop()?;
        Ok([oversized, endless, peak])
    })?;
    Ok(vec![
        Row::new("Refuse a 32 MiB payload", Unit::Seconds, &oversized).target(AtMost(1.0)),
        Row::new("Refuse a 1 GiB line", Unit::Seconds, &endless).target(AtMost(1.0)),
        Row::new("Refuse both under a 256 MiB cap: peak memory", Unit::Bytes, &peak),
    ])
}

/// The seconds from the first byte to the error reply.
fn refuse_oversized(node: &mut Node) -> Result<f64> {
    let payload = "x".repeat(OVERSIZED_BYTES as usize);
    let request = node::message(LONE_ID, json!({"type": "wal_append", "payload": payload}));
    seconds(|| {
        node.send(request.as_bytes())?;
        count_successes(node.replies()?, r#""code":12"#)
    })
}

/// The seconds from the first byte to the report on stderr, which must come before the line ends.
fn refuse_endless(node: &mut Node) -> Result<f64> {
    let (chunk, start, mut refused) = (vec![b'x'; MIB as usize], Instant::now(), None);
    node.send(br#"{"type":"wal_append","payload":""#)?;
    for _ in 0..ENDLESS_BYTES / MIB {
        node.send(&chunk)?;
        if refused.is_none() && node.process.complaints()?.contains("over the limit") {
            refused = Some(start.elapsed().as_secs_f64());
        }
    }
    node.send(b"\n")?;
    refused.context("the node did not report the line")
}
