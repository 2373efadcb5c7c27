//! Finds a server that answers, and another when that one stops.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use futures_util::future::join_all;
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Runtime;
use tokio::time::{Instant, sleep};

use super::connection::{Connection, Silence};
use super::flags::ServerFlags;
use super::replies::{Overview, Refusal};
use super::roster::Roster;
use crate::net::{Address, Tls};

/// A server that is silent for this long is taken to hang. It outlasts an election.
const FIRST_PATIENCE: Duration = Duration::from_secs(3);

/// Once every server has failed, each further try waits this much longer, up to the most.
const PAUSE_STEP: Duration = Duration::from_millis(10);
const MAX_PAUSE: Duration = Duration::from_millis(250);

/// An outage that lasts this long is no mere change of leader, and the user is told.
const WARN_AFTER: Duration = Duration::from_secs(4);

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Failover {
    roster: Arc<Mutex<Roster>>,
    tls: Option<Tls>,
    timeout: Duration,
    patience: Duration,
    last_tried: Option<Address>,
    outage: Option<Outage>,
}

/// What has gone wrong since a request was last served.
#[derive(Clone)]
struct Outage {
    /// `None` once the user has been told.
    warn_at: Option<Instant>,
    failures: usize,
    silences: usize,
    /// The latest at each address.
    causes: BTreeMap<Address, String>,
}

impl Failover {
    pub fn new(flags: &ServerFlags) -> anyhow::Result<Self> {
        Ok(Self {
            roster: Arc::new(Mutex::new(Roster::new(flags.addresses.clone()))),
            tls: flags.tls.load()?,
            timeout: flags.timeout(),
            patience: FIRST_PATIENCE.min(flags.timeout() / 3),
            last_tried: None,
            outage: None,
        })
    }

    pub fn roster(&self) -> MutexGuard<'_, Roster> {
        self.roster.lock()
    }

    /// How long the command goes on without progress.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// How long one server may be silent.
    pub fn patience(&self) -> Duration {
        self.patience
    }

    /// Connects to `address`, whichever log it serves.
    pub async fn greet(&self, address: &Address) -> anyhow::Result<(Connection, Overview)> {
        Connection::open(address, self.tls.as_ref(), self.patience).await
    }

    /// As [`Roster::admit`]. But a list of addresses is meant for a cluster, and a lone node in it is
    /// most likely a wiped member that was started without its flags, so a member is preferred.
    pub async fn admit(&self, address: &Address, overview: &Overview) -> anyhow::Result<()> {
        let others = self.roster().alternatives_to(address);
        if overview.is_of_a_lone_node() && !others.is_empty() {
            let greetings = join_all(others.iter().map(|other| self.greet(other))).await;
            let mut answers = others
                .iter()
                .zip(greetings)
                .filter_map(|(other, greeting)| Some((other, greeting.ok()?.1)));
            if let Some((member, its_view)) = answers.find(|(_, it)| !it.is_of_a_lone_node()) {
                tracing::warn!(
                    "leaving out {address}: it is a lone node, and {member} is a cluster's member"
                );
                // One that has yet to found or join its cluster is admitted at a later try.
                let _ = self.roster().admit(member, &its_view);
                bail!("it is a lone node");
            }
            tracing::warn!(
                "using {address}, which is a lone node; no other address answers as a cluster's member"
            );
        }
        self.roster().admit(address, overview)
    }

    /// Tries each address in turn, from the one after the last, until a server of our log answers.
    /// Fails only if trying on is of no use.
    pub async fn connect(&mut self) -> anyhow::Result<Connection> {
        let mut lasting_failures = 0;
        loop {
            self.warn_of_long_outage();
            let addresses = self.roster().addresses();
            match self.try_next(&addresses).await {
                Ok(connection) => return Ok(connection),
                Err(cause) if is_lasting(&cause) => lasting_failures += 1,
                Err(_) => lasting_failures = 0,
            }
            if lasting_failures >= addresses.len() {
                bail!("{}", self.causes());
            }
        }
    }

    async fn try_next(&mut self, addresses: &[Address]) -> anyhow::Result<Connection> {
        if let Some(extra_tries) = self.failures().checked_sub(addresses.len()) {
            let steps = u32::try_from(extra_tries + 1).unwrap_or(u32::MAX);
            sleep(PAUSE_STEP.saturating_mul(steps).min(MAX_PAUSE)).await;
        }
        if let (Some(tls), Some(_)) = (&self.tls, &self.outage) {
            // The files may have been renewed since the command began. If not, the old ones stay.
            let _ = tls.reload();
        }
        let last = addresses.iter().position(|address| Some(address) == self.last_tried.as_ref());
        let address = &addresses[last.map_or(0, |index| (index + 1) % addresses.len())];
        let admitted = match self.greet(address).await {
            Ok((connection, overview)) => self.admit(address, &overview).await.map(|()| connection),
            Err(cause) => Err(cause),
        };
        self.last_tried = Some(address.clone());
        admitted.inspect_err(|cause| self.note_failure(address, cause))
    }

    pub fn note_progress(&mut self) {
        self.outage = None;
    }

    pub fn note_failure(&mut self, address: &Address, cause: &anyhow::Error) {
        let servers = self.roster().addresses().len();
        let outage = self.outage.get_or_insert_with(|| Outage {
            warn_at: Some(Instant::now() + WARN_AFTER),
            failures: 0,
            silences: 0,
            causes: BTreeMap::new(),
        });
        outage.failures += 1;
        let mut text = format!("{cause:#}");
        if !text.contains(&address.to_string()) {
            text = format!("{address}: {text}");
        }
        outage.causes.insert(address.clone(), text);
        if cause.is::<Silence>() {
            outage.silences += 1;
            // If all seem to hang, the network or the disks are more likely just slow. Half of the
            // timeout is kept for the next server, in case only one hangs later.
            if outage.silences.is_multiple_of(servers) {
                self.patience = (2 * self.patience).min(self.timeout / 2);
            }
        }
    }

    /// Each address that has failed since the last progress, and why.
    pub fn causes(&self) -> String {
        let Some(outage) = &self.outage else { return "the server does not answer".to_owned() };
        outage.causes.values().cloned().collect::<Vec<_>>().join("; ")
    }

    pub fn timed_out(&self) -> anyhow::Error {
        anyhow!("no progress in {}: {}", humantime::format_duration(self.timeout), self.causes())
    }

    /// Follows the cluster's membership from now on, so that the command outlives all the members
    /// that it began with. That takes a thread, since the command may be blocked on its output, and a
    /// connection, since a request would end a `wait_ms`.
    pub fn keep_roster_fresh(&self) -> anyhow::Result<()> {
        let (mut failover, runtime) = (self.clone(), runtime()?);
        let refresh = move || runtime.block_on(failover.refresh_roster());
        let thread = std::thread::Builder::new().name("walnode-roster".to_owned());
        thread.spawn(refresh).map(drop).context("cannot start a thread")
    }

    async fn refresh_roster(&mut self) {
        loop {
            sleep(REFRESH_INTERVAL).await;
            let addresses = self.roster().addresses();
            for _ in &addresses {
                if let Ok(connection) = self.try_next(&addresses).await {
                    self.note_progress();
                    // Whatever ends it, the next server is asked.
                    let _ = self.refresh_roster_from(connection).await;
                    break;
                }
            }
        }
    }

    /// Goes on for as long as this server is in touch with a leader.
    async fn refresh_roster_from(&self, mut connection: Connection) -> anyhow::Result<()> {
        loop {
            sleep(REFRESH_INTERVAL).await;
            let overview = connection.outline(self.patience).await?;
            self.roster().admit(connection.address(), &overview)?;
            if overview.leader.is_none() {
                return Ok(());
            }
        }
    }

    fn failures(&self) -> usize {
        self.outage.as_ref().map_or(0, |outage| outage.failures)
    }

    fn warn_of_long_outage(&mut self) {
        let Some(outage) = &mut self.outage else { return };
        if outage.warn_at.take_if(|time| *time <= Instant::now()).is_some() {
            tracing::warn!("still trying: {}", self.causes());
        }
    }
}

/// Whether trying this server again is of no use, as when one side refuses the other's certificate.
fn is_lasting(cause: &anyhow::Error) -> bool {
    let kind = cause.downcast_ref::<io::Error>().map(io::Error::kind);
    kind == Some(io::ErrorKind::PermissionDenied)
        || cause.downcast_ref::<Refusal>().is_some_and(|refusal| !refusal.may_pass())
}

pub(super) fn runtime() -> anyhow::Result<Runtime> {
    let built = tokio::runtime::Builder::new_current_thread().enable_all().build();
    built.context("cannot start the async runtime")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::client::connection::silence;

    #[test]
    fn after_a_long_silence_there_is_still_time_to_leave_a_server_that_hangs() {
        let address: Address = "127.0.0.1:7470".parse().unwrap();
        let mut failover = Failover {
            roster: Arc::new(Mutex::new(Roster::new(vec![address.clone()]))),
            tls: None,
            timeout: Duration::from_secs(30),
            patience: FIRST_PATIENCE,
            last_tried: None,
            outage: None,
        };
        for seconds in [6, 12, 15, 15] {
            let cause = silence(failover.patience());
            failover.note_failure(&address, &cause);
            assert_eq!(failover.patience(), Duration::from_secs(seconds));
        }
    }
}
