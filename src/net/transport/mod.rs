//! Carries the cluster's messages over sockets.
//!
//! A connection carries messages one way, from the member that dialled it. Each member dials each
//! other one twice, once for each [`Lane`], so that a heartbeat never waits behind bulk.
//!
//! - An [`outlet`] dials, and writes what has gathered in its [`queue`].
//! - An [`inlet`] reads a connection that the listener has accepted.
//!
//! What a broken connection or a full queue loses is not sent again here. The cluster does that.

mod inlet;
mod outlet;
mod queue;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use inlet::Recipient;
use outlet::{Dialler, Outlet};
use parking_lot::Mutex;
use queue::{Lane, Queue};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::address::Address;
use super::complaints::Complaints;
use super::frame::{self, HEADER_BYTES};
use super::listener::Connection;
use super::tls::Tls;
use crate::cluster::{Contact, Outgoing, PEER_MESSAGE_BYTES, Transport};

/// The most peers that are dialled, far more than a cluster has. Refusals are sent to unknown peers
/// too, so they could otherwise cause any number of connections.
const MOST_PEERS: usize = 256;

const FLUSH_TIME: Duration = Duration::from_millis(500);
const FLUSH_CHECK_INTERVAL: Duration = Duration::from_millis(5);

/// Dropping it closes the connections that it dialled.
pub(crate) struct TcpTransport {
    dialler: Arc<Dialler>,
    runtime: Handle,
    /// By lane.
    routes: Mutex<BTreeMap<Contact, [Option<Route>; 2]>>,
    /// Warnings about incoming connections. They are limited apart from the dialler's, so that
    /// unknown peers cannot crowd those out.
    complaints: Complaints,
    large_frames: inlet::LargeFrames,
}

/// A queue, and the task that empties it.
struct Route {
    queue: Arc<Queue>,
    outlet: AbortHandle,
}

impl TcpTransport {
    /// For the member `own`, whose certificate must bear its name. Call it within the runtime.
    ///
    /// `machine` says in words what runs the state machine. Members that differ in it refuse each other.
    pub fn new(
        own: &Contact,
        tls: Option<Tls>,
        election_timeout: Duration,
        machine: &'static str,
    ) -> io::Result<Arc<Self>> {
        if let Some(tls) = &tls {
            tls.check_member(Some(&own.name))?;
        }
        let unusable = |why: &dyn std::fmt::Display| {
            let text = format!("cannot advertise {:?} to other members: {why}", own.address);
            io::Error::new(io::ErrorKind::InvalidInput, text)
        };
        if own.address.parse::<Address>().map_err(|error| unusable(&error))?.is_wildcard() {
            return Err(unusable(&"it names no machine; advertise an address that they can dial"));
        }
        Ok(Arc::new(Self {
            dialler: Arc::new(Dialler::new(own.clone(), tls, election_timeout, machine)),
            runtime: Handle::current(),
            routes: Mutex::default(),
            complaints: Complaints::default(),
            large_frames: inlet::LargeFrames::default(),
        }))
    }

    /// Gives `recipient` the messages on a member's connection, until that ends. What is wrong with
    /// it is logged.
    pub async fn serve<R: DeserializeOwned>(
        &self,
        connection: Connection,
        recipient: &impl Recipient<R>,
    ) {
        let from = connection.from.clone();
        let mut inlet =
            match inlet::welcome(connection, &self.dialler.own, self.dialler.machine).await {
                Ok(Some(inlet)) => inlet,
                Ok(None) => return,
                Err(why) => {
                    self.complaints.warn(&format!("refused a connection from {from}: {why}"));
                    return;
                }
            };
        self.redial(inlet.sender());
        let ended = inlet.deliver(recipient, &self.large_frames, &self.complaints).await;
        if let Some(error) = ended.err().filter(|error| !super::stream::is_hang_up(error)) {
            let sender = inlet.sender();
            self.complaints.warn(&format!("closed a connection from {sender}: {error}"));
        }
    }

    /// Waits a moment at most for what was sent to arrive. For a member that is about to exit.
    pub async fn flush(&self) {
        let is_settled =
            || self.routes.lock().values().flatten().flatten().all(|it| it.queue.is_settled());
        let settling = async {
            while !is_settled() {
                sleep(FLUSH_CHECK_INTERVAL).await;
            }
        };
        let _ = timeout(FLUSH_TIME, settling).await;
    }

    /// A clause for each member whose last dialling failed.
    pub fn dial_failures(&self) -> Vec<String> {
        let routes = self.routes.lock();
        let failures = routes.iter().filter_map(|(to, lanes)| {
            // Only the prompt lane is asked: the bulk lane may have had nothing to send since it
            // failed, and so hold a stale failure.
            let route = lanes[Lane::Prompt as usize].as_ref().filter(|route| route.is_open())?;
            Some(format!("cannot reach {to}: {}", route.queue.dial_failure()?))
        });
        failures.collect()
    }

    /// `peer` has just dialled this member, so it is worth dialling without the usual pause.
    fn redial(&self, peer: &Contact) {
        if let Some(lanes) = self.routes.lock().get(peer) {
            lanes.iter().flatten().for_each(|route| route.queue.hurry());
        }
    }

    fn enqueue(&self, to: &Contact, lane: Lane, frame: Vec<u8>) {
        let mut routes = self.routes.lock();
        let route = routes.get(to).and_then(|lanes| lanes[lane as usize].as_ref());
        if let Some(route) = route.filter(|route| route.is_open()) {
            return route.queue.push(frame);
        }
        routes.retain(|_, lanes| lanes.iter().flatten().any(Route::is_open));
        if routes.len() >= MOST_PEERS && !routes.contains_key(to) {
            return;
        }
        let queue = Arc::new(Queue::new(lane));
        queue.push(frame);
        let outlet = Outlet::new(self.dialler.clone(), to.clone(), queue.clone());
        let outlet = self.runtime.spawn(outlet.run()).abort_handle();
        routes.entry(to.clone()).or_default()[lane as usize] = Some(Route { queue, outlet });
    }
}

impl<R: Serialize> Transport<R> for TcpTransport {
    fn send(&self, to: &Contact, message: &Outgoing<'_, R>) {
        let flaw = match frame::encode(message) {
            Ok(frame) if frame.len() <= HEADER_BYTES + PEER_MESSAGE_BYTES => {
                return self.enqueue(to, Lane::of(message.has_bulk(), frame.len()), frame);
            }
            Ok(_) => format!("it is longer than {PEER_MESSAGE_BYTES} bytes"),
            Err(error) => error.to_string(),
        };
        self.dialler.complaints.warn(&format!("cannot send a message to {to}: {flaw}"));
    }

    fn is_reliable(&self) -> bool {
        true
    }
}

impl Route {
    /// An outlet ends once it has been idle for long.
    fn is_open(&self) -> bool {
        !self.outlet.is_finished()
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        self.outlet.abort();
    }
}
