//! Writes to the leader of three members, on one connection. The members share one disk, and share
//! the cores with the client.

use anyhow::Result;

use super::{Pace, race};
use crate::bench::Bench;
use crate::payloads::Sets;
use crate::process::is_installed;
use crate::report::Target::RatioAtLeast;
use crate::report::{Row, Unit};
use crate::servers::etcd::{self, Etcd};
use crate::servers::jetstream::{self, JetStream};
use crate::servers::protocol::Writes;
use crate::servers::walnode::{Setup, Walnode};
use crate::servers::{MEMBERS, Service};

const ONE: Pace = Pace { in_flight: 1, turn_ms: 20, rounds: 70 };
const SIXTEEN: Pace = Pace { in_flight: 16, turn_ms: 30, rounds: 50 };
const MANY: Pace = Pace { in_flight: 256, turn_ms: 100, rounds: 20 };

/// A leader that was stopped for the others' turns must not think that it has lost its majority.
const LONG_TIMEOUT: &str = "--election-timeout=3s";

pub fn beside_peers(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let mut services = vec![start(bench, "walnode", usual())?];
    if is_installed(jetstream::SERVER) {
        services.push(Box::new(JetStream::start(bench, MEMBERS, 1)?));
    }
    if is_installed(etcd::SERVER) {
        services.push(Box::new(Etcd::start(bench)?));
    }
    for (pace, over_jetstream, over_etcd) in
        [(ONE, 2.0, None), (SIXTEEN, 2.0, None), (MANY, 4.0, Some(8.0))]
    {
        let (work, rates) = (work(pace), race(bench, &mut services, pace)?);
        let row = Row::race_with(&work, &rates, jetstream::NAME);
        rows.push(row.target(RatioAtLeast(over_jetstream)));
        if let Some(bound) = over_etcd {
            let row = Row::new(format!("{work}: beside etcd"), Unit::PerSecond, &rates[0]);
            let etcd = rates.iter().find(|rate| rate.name == etcd::NAME);
            rows.push(row.against(etcd).target(RatioAtLeast(bound)));
        }
    }
    Ok(())
}

/// What TLS costs, between the members and to the client, and what numbering the writes costs.
pub fn with_options(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let mut services = [
        start(bench, "without", usual())?,
        start(bench, "TLS", Setup { has_tls: true, ..usual() })?,
        start(bench, "`producer`", Setup { writes: Writes::NumberedSets(Sets::USUAL), ..usual() })?,
    ];
    for pace in [ONE, SIXTEEN, MANY] {
        let rates = race(bench, &mut services, pace)?;
        rows.extend(rates[1..].iter().map(|rate| {
            let row =
                Row::new(format!("{}, with {}", work(pace), rate.name), Unit::PerSecond, rate);
            row.against(&rates[0]).target(RatioAtLeast(0.8))
        }));
    }
    Ok(())
}

/// Each write sets a key, as etcd's does. JetStream only appends.
fn usual() -> Setup<'static> {
    Setup { flags: &[LONG_TIMEOUT], ..Setup::cluster(MEMBERS, Writes::Sets(Sets::USUAL)) }
}

fn start(bench: &Bench, name: &str, setup: Setup) -> Result<Box<dyn Service>> {
    let mut cluster = Walnode::start(bench, setup)?;
    cluster.name = name.to_owned();
    Ok(Box::new(cluster))
}

fn work(pace: Pace) -> String {
    format!("Cluster of 3, {} in flight", pace.in_flight)
}
