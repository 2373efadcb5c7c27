//! The longest pause in writes when a cluster's leader is killed, or asked to stop.
//!
//! One client starts at the leader and one at a follower. Each makes one write at a time, and moves
//! to the next member when that fails or takes too long. The pause is the longer of theirs.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::process::Signal;
use tokio::time::{sleep, timeout};

use crate::bench::Bench;
use crate::payloads::Sets;
use crate::process::{Process, is_installed};
use crate::report::Target::{AtMost, RatioAtMost};
use crate::report::{Row, Series, Unit};
use crate::servers::etcd::{self, Etcd};
use crate::servers::protocol::Writes;
use crate::servers::walnode::{Setup, Walnode};
use crate::servers::{self, MEMBERS, Replicated};

const SIGNALS: [Signal; 2] = [Signal::KILL, Signal::TERM];

const BEFORE_THE_SIGNAL: Duration = Duration::from_millis(200);
const BETWEEN_WRITES: Duration = Duration::from_millis(1);
const WRITE_TIMEOUT: Duration = Duration::from_millis(250);

/// A leader that has handed over may linger for its clients. It is not waited for any longer.
const LINGERING: Duration = Duration::from_secs(2);

pub fn run(bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    let ours = Walnode::start(bench, Setup::cluster(MEMBERS, Writes::Sets(Sets::USUAL)))?;
    let [killed, stopped] = pauses(bench, "walnode", ours)?;
    let theirs = is_installed(etcd::SERVER).then(|| pauses(bench, etcd::NAME, Etcd::start(bench)?));
    let theirs = theirs.transpose()?;
    let [their_killed, their_stopped] = [0, 1].map(|signal| Some(&theirs.as_ref()?[signal]));

    let row =
        |cause, series| Row::new(format!("Pause in writes at {cause}"), Unit::Seconds, series);
    rows.push(row("`kill -9` of the leader", &killed).against(their_killed).target(AtMost(1.5)));
    let mut killed = killed.clone();
    killed.name = "`kill -9`".to_owned();
    let row = row("SIGTERM to the leader", &stopped).against(&killed).beside(their_stopped);
    rows.push(row.target(RatioAtMost(0.2)));
    Ok(())
}

/// The pauses for each of the signals.
fn pauses<R: Replicated>(bench: &Bench, name: &str, mut cluster: R) -> Result<[Series; 2]> {
    let (mut pauses, written) = (SIGNALS.map(|_| Series::new(name, [])), Cell::new(0));
    for _ in 0..bench.rounds(5) {
        for (signal, series) in SIGNALS.into_iter().zip(&mut pauses) {
            let (leader, addresses) = (cluster.leader()?, cluster.members().addresses());
            let (member, gone) = (&mut cluster.members().all[leader], Cell::new(false));
            let client = |first| longest_pause::<R>(&addresses, first, &written, &gone);
            let ending = end(&mut member.process, signal, &gone);
            let ((), at_leader, at_follower) = servers::run(async {
                tokio::try_join!(ending, client(leader), client(leader + 1))
            })?;
            series.push(at_leader.max(at_follower).as_secs_f64());
            member.restart()?;
            cluster.await_applied(written.get())?;
        }
    }
    Ok(pauses)
}

/// Signals the leader once the clients are under way, and notes when it is `gone`.
async fn end(leader: &mut Process, signal: Signal, gone: &Cell<bool>) -> Result<()> {
    sleep(BEFORE_THE_SIGNAL).await;
    leader.signal(signal)?;
    let signalled = Instant::now();
    while leader.is_running()? && signalled.elapsed() < LINGERING {
        sleep(BETWEEN_WRITES).await;
    }
    gone.set(true);
    Ok(())
}

/// Writes until one that began after the leader was `gone` succeeds, and returns the longest time
/// between two successes.
async fn longest_pause<R: Replicated>(
    addresses: &[SocketAddr],
    first_member: usize,
    written: &Cell<u64>,
    gone: &Cell<bool>,
) -> Result<Duration> {
    let (mut last_success, mut longest) = (Instant::now(), Duration::ZERO);
    let (mut member, mut link) = (first_member, None);
    loop {
        sleep(BETWEEN_WRITES).await;
        let is_last = gone.get();
        let write = async {
            let mut link = match link.take() {
                Some(link) => link,
                None => R::connect(addresses[member % addresses.len()]).await?,
            };
            R::put(&mut link, written.get()).await.map(|()| link)
        };
        let Ok(Ok(used)) = timeout(WRITE_TIMEOUT, write).await else {
            member += 1;
            continue;
        };
        link = Some(used);
        written.set(written.get() + 1);
        (longest, last_success) = (longest.max(last_success.elapsed()), Instant::now());
        if is_last {
            return Ok(longest);
        }
    }
}
