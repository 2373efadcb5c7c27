//! Finds a server that answers, and another when that one stops.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, bail};
use futures_util::FutureExt;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep};

use super::connection::{Connection, Silence, is_hang_up};
use super::dialler::{Dialler, Greeting};
use super::replies::Refusal;
use super::roster::Roster;
use crate::net::{Address, Complaints, Staggered};
use crate::protocol::reply::ClusterStatus;

/// A server that is silent for this long is taken to hang. It outlasts an election.
const FIRST_PATIENCE: Duration = Duration::from_secs(3);

/// Once every server has failed, each further try waits this much longer, up to the most.
const PAUSE_STEP: Duration = Duration::from_millis(10);
const MAX_PAUSE: Duration = Duration::from_millis(250);

/// An outage that lasts this long is no mere change of leader, and the user is told.
const WARN_AFTER: Duration = Duration::from_secs(4);

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);

/// The delay between staggered attempts grows with each server that is abandoned in one outage, up
/// to this factor. Otherwise a near server that greets and cannot serve would always outrun a
/// distant one that can.
const MOST_SLOWDOWN: u32 = 8;

/// An address, and how the server there answered a greeting.
type Greeted = (Address, Greeting);

#[derive(Clone)]
pub(crate) struct Failover {
    roster: Arc<Mutex<Roster>>,
    dialler: Arc<dyn Dialler>,
    timeout: Duration,
    patience: Duration,
    last_used: Option<Address>,
    /// Whether the next connection should be to `last_used` again.
    is_returning: bool,
    outage: Option<Outage>,
    complaints: Arc<Complaints>,
}

/// What has gone wrong since a request was last served.
#[derive(Clone)]
struct Outage {
    /// `None` once the user has been told.
    warn_at: Option<Instant>,
    failures: usize,
    silences: usize,
    /// How many connections were left after their greeting.
    departures: u32,
    /// All that has happened is that a connection ended.
    is_a_hang_up: bool,
    /// How often each address has failed, and the latest cause.
    causes: BTreeMap<Address, (usize, String)>,
}

impl Failover {
    /// Tries `addresses` in their order, and gives up after `timeout` without progress.
    pub fn new(addresses: Vec<Address>, dialler: Arc<dyn Dialler>, timeout: Duration) -> Self {
        Self {
            roster: Arc::new(Mutex::new(Roster::new(addresses))),
            dialler,
            timeout,
            patience: FIRST_PATIENCE.min(timeout / 3),
            last_used: None,
            is_returning: false,
            outage: None,
            complaints: Arc::default(),
        }
    }

    pub fn roster(&self) -> MutexGuard<'_, Roster> {
        self.roster.lock()
    }

    /// How long the client goes on without progress.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// How long one server may be silent.
    pub fn patience(&self) -> Duration {
        self.patience
    }

    /// Connects to `address`, whichever log it serves.
    pub async fn greet(&self, address: &Address) -> Greeting {
        self.greet_if(address, |_| true).await
    }

    /// As [`Self::greet`], but passes over those of the name's servers whose answer is not wanted.
    pub async fn greet_if(
        &self,
        address: &Address,
        is_wanted: fn(&ClusterStatus) -> bool,
    ) -> Greeting {
        // Another record of a lone node's name could be another log.
        let may_change_record = !self.roster().is_of_a_lone_node();
        let failed = self.outage.as_ref().and_then(|outage| outage.causes.get(address));
        let turn = failed.filter(|_| may_change_record).map_or(0, |(count, _)| *count);
        let greet =
            |stream| Connection::greet(stream, address, self.patience, is_wanted).boxed_local();
        self.dialler.dial(address, self.patience, turn, &greet).await
    }

    /// As [`Roster::admit`]. But a list of addresses is meant for a cluster, and a lone node in it is
    /// most likely a wiped member that was started without its flags, so a member is preferred.
    pub async fn admit(&self, address: &Address, status: &ClusterStatus) -> anyhow::Result<()> {
        let others = self.roster().alternatives_to(address);
        if status.is_of_a_lone_node() && !others.is_empty() {
            let greet =
                async |other| (other, self.greet_if(other, |it| !it.is_of_a_lone_node()).await);
            let mut greetings = Staggered::new(others.iter().map(&greet));
            while let Some((member, greeting)) = greetings.next().await {
                let Ok((_, its_view)) = greeting else { continue };
                self.complaints.warn(&format!(
                    "leaving out {address}: it is a lone node, and {member} is a cluster's member"
                ));
                // One that has yet to found or join its cluster is admitted at a later try.
                let _ = self.roster().admit(member, &its_view);
                bail!("it is a lone node");
            }
            tracing::warn!(
                "using {address}, which is a lone node; no other address answers as a cluster's member"
            );
        }
        self.roster().admit(address, status)
    }

    /// Tries all addresses, staggered, until a server of our log answers. An address that fails is
    /// tried again while others still hang. Fails only if trying on is of no use.
    pub async fn connect(&mut self) -> anyhow::Result<Connection> {
        let addresses = self.in_turn();
        let mut pending = BTreeSet::from_iter(addresses.clone());
        let mut hopeless = BTreeSet::new();
        let departures = self.outage.as_ref().map_or(0, |outage| outage.departures);
        let slowdown =
            if self.is_returning { MOST_SLOWDOWN } else { departures.clamp(1, MOST_SLOWDOWN) };
        let mut attempts =
            Staggered::new(addresses.into_iter().map(|it| self.attempt(it))).slowed_by(slowdown);
        loop {
            self.warn_of_long_outage();
            let greeted = attempts.next().await.expect("each address has an attempt pending");
            let address = greeted.0.clone();
            pending.remove(&address);
            match self.take(greeted).await {
                Ok(connection) => return Ok(connection),
                Err(cause) if is_lasting(&cause) => hopeless.insert(address),
                Err(_) => hopeless.remove(&address),
            };
            // The roster may have learnt of more members meanwhile.
            let addresses = self.in_turn();
            if addresses.iter().all(|address| hopeless.contains(address)) {
                bail!("{}", self.causes());
            }
            for address in addresses.into_iter().filter(|it| pending.insert(it.clone())) {
                attempts.push(self.attempt(address));
            }
        }
    }

    /// All addresses, from the one after that last used. After a mere hang-up that one comes first,
    /// since it may be a load balancer, and the only way to the members.
    fn in_turn(&self) -> Vec<Address> {
        let mut addresses = self.roster().addresses();
        if let Some(last) = addresses.iter().position(|it| Some(it) == self.last_used.as_ref()) {
            let stays = self.is_returning || self.outage.as_ref().is_some_and(|it| it.is_a_hang_up);
            addresses.rotate_left(if stays { last } else { last + 1 });
        }
        addresses
    }

    /// Greets `address`, after a pause if there have been as many failures as there are servers.
    fn attempt(&self, address: Address) -> impl Future<Output = Greeted> + use<> {
        let this = self.clone();
        async move {
            let servers = this.roster().addresses().len();
            if let Some(extra_tries) = this.failures().checked_sub(servers) {
                let steps = u32::try_from(extra_tries + 1).unwrap_or(u32::MAX);
                sleep(PAUSE_STEP.saturating_mul(steps).min(MAX_PAUSE)).await;
            }
            if this.outage.is_some() {
                this.dialler.reload();
            }
            let greeting = this.greet(&address).await;
            (address, greeting)
        }
    }

    /// The connection, if it is to a server of our log. Otherwise the failure is noted.
    async fn take(&mut self, (address, greeting): Greeted) -> anyhow::Result<Connection> {
        let admitted = match greeting {
            Ok((connection, status)) => self.admit(&address, &status).await.map(|()| connection),
            Err(cause) => Err(cause),
        };
        match &admitted {
            Ok(_) => (self.last_used, self.is_returning) = (Some(address), false),
            Err(cause) => _ = self.record_failure(&address, cause),
        }
        admitted
    }

    /// Has the next connection be to `address`. The others are tried only if that one is slow or fails.
    pub fn return_to(&mut self, address: Address) {
        (self.last_used, self.is_returning) = (Some(address), true);
    }

    pub fn note_progress(&mut self) {
        self.outage = None;
    }

    /// For a connection that was left because of `cause`.
    pub fn note_failure(&mut self, address: &Address, cause: &anyhow::Error) {
        let outage = self.record_failure(address, cause);
        outage.departures = outage.departures.saturating_add(1);
        outage.is_a_hang_up = outage.failures == 1 && is_hang_up(cause);
    }

    fn record_failure(&mut self, address: &Address, cause: &anyhow::Error) -> &mut Outage {
        let servers = self.roster().addresses().len();
        let outage = self.outage.get_or_insert_with(|| Outage {
            warn_at: Some(Instant::now() + WARN_AFTER),
            failures: 0,
            silences: 0,
            departures: 0,
            is_a_hang_up: false,
            causes: BTreeMap::new(),
        });
        outage.failures += 1;
        outage.is_a_hang_up = false;
        let mut text = format!("{cause:#}");
        if !text.contains(&address.to_string()) {
            text = format!("{address}: {text}");
        }
        let (count, latest) = outage.causes.entry(address.clone()).or_default();
        (*count, *latest) = (*count + 1, text);
        if cause.is::<Silence>() {
            outage.silences += 1;
            // If all seem to hang, the network or the disks are more likely just slow. Half of the
            // timeout is kept for the next server, in case only one hangs later.
            if outage.silences.is_multiple_of(servers) {
                self.patience = (2 * self.patience).min(self.timeout / 2);
            }
        }
        outage
    }

    /// Each address that has failed since the last progress, and why.
    pub fn causes(&self) -> String {
        let Some(outage) = &self.outage else { return "the server does not answer".to_owned() };
        outage.causes.values().map(|(_, cause)| cause.as_str()).collect::<Vec<_>>().join("; ")
    }

    pub fn timed_out(&self) -> anyhow::Error {
        anyhow!("no progress in {}: {}", humantime::format_duration(self.timeout), self.causes())
    }

    /// Follows the cluster's membership, so that a client outlives all the members that it began
    /// with. It never returns. Call it on a clone, which shares the roster and makes its own
    /// connection, since a request on the client's would end a `wait_ms`.
    pub async fn keep_roster_fresh(mut self) {
        loop {
            sleep(REFRESH_INTERVAL).await;
            let mut attempts =
                Staggered::new(self.in_turn().into_iter().map(|it| self.attempt(it)));
            while let Some(greeted) = attempts.next().await {
                if let Ok(connection) = self.take(greeted).await {
                    drop(attempts);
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
            let status = connection.outline(self.patience).await?;
            self.roster().admit(connection.address(), &status)?;
            if status.leader.is_none() {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::Sockets;
    use crate::client::connection::silence;

    #[test]
    fn after_a_long_silence_there_is_still_time_to_leave_a_server_that_hangs() {
        let address: Address = "127.0.0.1:7470".parse().unwrap();
        let sockets = Arc::new(Sockets { tls: None });
        let mut failover = Failover::new(vec![address.clone()], sockets, Duration::from_secs(30));
        for seconds in [6, 12, 15, 15] {
            let cause = silence(failover.patience());
            failover.note_failure(&address, &cause);
            assert_eq!(failover.patience(), Duration::from_secs(seconds));
        }
    }
}
