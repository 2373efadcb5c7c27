//! How soon a reader that waits on a follower gets an entry that is written to the leader.
//!
//! A client cannot see the commit itself, so the writer's acknowledgement stands for it.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::process::Pid;
use serde_json::json;

use crate::bench::Bench;
use crate::payloads::{ENTRY_BYTES, text};
use crate::process::is_installed;
use crate::report::Target::RatioAtMost;
use crate::report::{Row, Series, Unit, quantile};
use crate::servers::clients::{Clients, Dialect};
use crate::servers::connection::Connection;
use crate::servers::jetstream::{self, JetStream};
use crate::servers::protocol::{self, Reply, Writes};
use crate::servers::walnode::{Setup, Walnode};
use crate::servers::{self, MEMBERS, Replicated, Service};
use crate::turns::{self, Contender, Until};

const TURN: Duration = Duration::from_millis(100);
const SAMPLES: usize = 8;

/// Time for the reader's request to be waiting, and for the cluster to come to rest.
const BEFORE_A_WRITE: Duration = Duration::from_millis(1);

/// A reader that has the entry before the writer has its reply counts as this late.
const NO_DELAY: Duration = Duration::from_micros(1);

enum Followed {
    Walnode { cluster: Walnode, reader: Connection, offset: u64 },
    JetStream { cluster: JetStream, reader: Connection },
}

/// The seconds until the reader had an entry.
struct Delay {
    from_write: f64,
    from_commit: f64,
}

pub fn run(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let mut contenders = vec![Followed::walnode(bench)?];
    if is_installed(jetstream::SERVER) {
        let mut cluster = JetStream::start(bench, MEMBERS, 1)?;
        contenders.push(Followed::JetStream { reader: cluster.follow()?, cluster });
    }
    bench.settle()?;
    let delays = turns::alternate(bench, &mut contenders, 64, |contender| {
        // The first is slowed by the processes' waking.
        contender.relay()?;
        let (start, mut delays) = (Instant::now(), Vec::new());
        while delays.is_empty() || start.elapsed() < TURN {
            delays.push(contender.relay()?);
        }
        Ok(delays)
    })?;

    let row = |since: &str, seconds: fn(&Delay) -> f64| {
        let p99 = |turns: &[Vec<Delay>]| {
            quantile(&turns.iter().flatten().map(seconds).collect::<Vec<_>>(), 0.99)
        };
        let series = contenders.iter().zip(&delays).map(|(contender, turns)| {
            Series::of(contender.name(), turns::stretches(turns, SAMPLES).map(p99))
        });
        let series: Vec<_> = series.collect();
        let work = format!("From {since} to a waiting reader on a follower, p99");
        Row::new(work, Unit::Seconds, &series[0]).against(series.get(1))
    };
    rows.push(row("a commit", |delay| delay.from_commit).target(RatioAtMost(1.0)));
    rows.push(row("sending a write", |delay| delay.from_write));
    Ok(())
}

impl Followed {
    fn walnode(bench: &Bench) -> Result<Self> {
        let mut cluster = Walnode::start(bench, Setup::cluster(MEMBERS, Writes::Appends))?;
        // After a write, the entries of the election are all behind the reader.
        cluster.write(Until::Count(1), 1)?;
        let info = servers::run(protocol::ask(&mut cluster.clients.connections[0], "wal_info"))?;
        let follower = (cluster.leader()? + 1) % MEMBERS;
        let (reader, offset) = (cluster.connect_to(follower)?, info.number("next_offset")?);
        Ok(Self::Walnode { cluster, reader, offset })
    }

    fn service(&self) -> &dyn Service {
        match self {
            Self::Walnode { cluster, .. } => cluster,
            Self::JetStream { cluster, .. } => cluster,
        }
    }

    /// Writes one entry, and has the reader wait for it.
    fn relay(&mut self) -> Result<Delay> {
        match self {
            Self::Walnode { cluster, reader, offset } => {
                let scan = json!({"type": "wal_scan", "offset": offset, "wait_ms": 30_000});
                servers::run(reader.send(format!("{scan}\n")))?;
                relay(&mut cluster.clients, async {
                    let page = Reply::read(reader).await?;
                    *offset = page.number("next_offset")?;
                    Ok(page.0["entries"][0]["payload"].as_str().unwrap_or_default().into())
                })
            }
            Self::JetStream { cluster, reader } => {
                relay(&mut cluster.clients, jetstream::next_message(reader))
            }
        }
    }
}

fn relay(
    writer: &mut Clients<impl Dialect>,
    read: impl Future<Output = Result<Vec<u8>>>,
) -> Result<Delay> {
    std::thread::sleep(BEFORE_A_WRITE);
    let (payload, start) = (text(writer.written, ENTRY_BYTES), Instant::now());
    let write = async { writer.write(Until::Count(1), 1).await.map(|_| start.elapsed()) };
    let read = async { read.await.map(|entry| (entry, start.elapsed())) };
    let (committed, (entry, arrived)) = servers::run(async { tokio::try_join!(write, read) })?;
    ensure!(entry == payload.as_bytes(), "the reader got another entry than was written");
    let from_commit = arrived.saturating_sub(committed).max(NO_DELAY).as_secs_f64();
    Ok(Delay { from_write: arrived.as_secs_f64(), from_commit })
}

impl Contender for Followed {
    fn name(&self) -> String {
        self.service().name()
    }

    fn processes(&self) -> Vec<Pid> {
        self.service().processes()
    }
}
