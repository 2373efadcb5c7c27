//! Carries lines between members, as badly as it is told to. Clients' lines always arrive at once.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::clock::sleep_ms;
use crate::cluster::Supervisor;
use crate::net::Stream;
use crate::node::stdin::Inbox;
use crate::protocol::Framer;
use crate::service;
use crate::state::State;

/// A leader's refusal may take 24 s to come, and the write then waits as long for the next leader.
const LONGEST_REQUEST: Duration = Duration::from_secs(60);

/// Sees each line from one member to another, and may change it. False drops it.
type Tap = Box<dyn FnMut(usize, usize, &mut String) -> bool + Send>;

#[derive(Clone)]
pub(super) struct Network(pub Arc<Mutex<Wires>>);

pub(super) struct Wires {
    pub weather: Weather,
    /// The links that carry nothing, as (from, to).
    pub cut: BTreeSet<(usize, usize)>,
    pub tap: Option<Tap>,
    pub inboxes: BTreeMap<usize, Arc<Inbox>>,
    /// The name and the supervisor of each server that is running.
    pub servers: BTreeMap<usize, (String, Weak<Supervisor<State>>)>,
    /// Where each running server takes its connections.
    pub listeners: BTreeMap<usize, mpsc::UnboundedSender<Stream>>,
    /// Clients that wait for a reply, by `msg_id`, with the member that they asked.
    pub waiting: BTreeMap<u64, (usize, oneshot::Sender<Value>)>,
    pub next_msg_id: u64,
    /// When each member's way out is free again.
    busy_until: BTreeMap<usize, Instant>,
    rng: Rng,
}

#[derive(Clone)]
pub(super) struct Weather {
    /// Each message draws its own, so they overtake each other.
    pub delay_ms: RangeInclusive<u64>,
    /// The mean of a further delay, which is distributed exponentially.
    pub jitter_ms: u64,
    /// Of each member's way out, where its messages queue up.
    pub bytes_per_second: Option<u64>,
    pub lost_percent: u32,
    /// The copy may come seconds later.
    pub repeated_percent: u32,
}

pub(super) const CALM: Weather = Weather {
    delay_ms: 1..=2,
    jitter_ms: 0,
    bytes_per_second: None,
    lost_percent: 0,
    repeated_percent: 0,
};
pub(super) const STORMY: Weather =
    Weather { delay_ms: 1..=60, lost_percent: 10, repeated_percent: 10, ..CALM };

impl Network {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Wires {
            weather: CALM,
            cut: BTreeSet::new(),
            tap: None,
            inboxes: BTreeMap::new(),
            servers: BTreeMap::new(),
            listeners: BTreeMap::new(),
            waiting: BTreeMap::new(),
            next_msg_id: 0,
            busy_until: BTreeMap::new(),
            rng: Rng::with_seed(seed),
        })))
    }

    /// Connects a new process as member `index`, and returns its input and its output.
    pub fn plug_in(&self, index: usize) -> (Arc<Inbox>, impl Write + Send + use<>) {
        let inbox = Arc::new(Inbox::default());
        self.0.lock().inboxes.insert(index, inbox.clone());
        (inbox.clone(), Port { network: self.clone(), index, inbox, bytes: Vec::new() })
    }

    /// Whether the process with `inbox` is the one that runs as member `index`.
    pub fn is_plugged_in(&self, index: usize, inbox: &Arc<Inbox>) -> bool {
        self.0.lock().inboxes.get(&index).is_some_and(|present| Arc::ptr_eq(present, inbox))
    }

    pub fn set_weather(&self, weather: Weather) {
        self.0.lock().weather = weather;
    }

    pub fn tap(&self, tap: impl FnMut(usize, usize, &mut String) -> bool + Send + 'static) {
        self.0.lock().tap = Some(Box::new(tap));
    }

    /// Ends all cuts and the tap.
    pub fn heal(&self) {
        let mut wires = self.0.lock();
        wires.cut.clear();
        wires.tap = None;
    }

    /// Sends a client's request now. The reply is `null` if the member dies first.
    pub fn ask(&self, index: usize, mut body: Value) -> impl Future<Output = Value> + use<> {
        let (sender, reply) = oneshot::channel();
        let mut wires = self.0.lock();
        let (msg_id, is_running) = (wires.next_msg_id, wires.inboxes.contains_key(&index));
        wires.next_msg_id += 1;
        wires.waiting.insert(msg_id, (index, sender));
        let is_server = wires.listeners.contains_key(&index);
        drop(wires);
        body["msg_id"] = msg_id.into();
        if is_server {
            self.ask_server(index, msg_id, &body);
        } else {
            let message = json!({"src": "c1", "dest": format!("n{index}"), "body": body});
            self.deliver(index, &message.to_string());
        }
        async move {
            if !is_running {
                sleep_ms(50).await;
                return json!({"type": "error", "code": 11, "text": "the member is down"});
            }
            let reply = tokio::time::timeout(LONGEST_REQUEST, reply).await;
            reply
                .unwrap_or_else(|_| panic!("n{index} never answered {body}"))
                .unwrap_or(Value::Null)
        }
    }

    pub fn deliver(&self, to: usize, line: &str) {
        let Some(inbox) = self.0.lock().inboxes.get(&to).cloned() else { return };
        let (mut framer, mut messages) = (Framer::new(Arc::new(usize::MAX.into())), Vec::new());
        framer.feed(line.as_bytes(), &mut |message| messages.push(message));
        framer.feed(&[], &mut |message| messages.push(message));
        // The clock stands still, so that a simulation's bytes follow from its seed.
        let prepare = |write| service::prepare(write, || 0);
        inbox.push(&mut messages.into_iter().map(|message| message.map_write(prepare)).collect());
    }

    fn carry(&self, from: usize, mut line: String) {
        let mut wires = self.0.lock();
        let dest = line.split('"').nth(7).unwrap();
        let Some(to) = dest.strip_prefix('n').map(|index| index.parse().unwrap()) else {
            let body = serde_json::from_str::<Value>(&line).unwrap()["body"].take();
            let client = wires.waiting.remove(&body["in_reply_to"].as_u64().unwrap());
            let _ = client.expect("a request is answered once").1.send(body);
            return;
        };
        if wires.cut.contains(&(from, to))
            || wires.tap.as_mut().is_some_and(|tap| !tap(from, to, &mut line))
        {
            return;
        }
        drop(wires);
        self.convey(from, to, line.len(), move |network| network.deliver(to, &line));
    }

    /// Calls `arrive` whenever the weather brings a message of `size_bytes`: never, once or twice.
    pub fn convey(
        &self,
        from: usize,
        to: usize,
        size_bytes: usize,
        arrive: impl FnOnce(&Self) + Clone + Send + 'static,
    ) {
        let wires = &mut *self.0.lock();
        if wires.cut.contains(&(from, to)) {
            return;
        }
        let (weather, rng) = (&wires.weather, &mut wires.rng);
        let mut departure = Instant::now();
        if let Some(rate) = weather.bytes_per_second {
            let busy_until = wires.busy_until.entry(from).or_insert(departure);
            departure = departure.max(*busy_until)
                + Duration::from_secs_f64(size_bytes as f64 / rate as f64);
            *busy_until = departure;
        }
        let jitter_ms = (weather.jitter_ms as f64 * -(1.0 - rng.f64()).ln()) as u64;
        let delay_ms = rng.u64(weather.delay_ms.clone()) + jitter_ms;
        let first = (rng.u32(..100) >= weather.lost_percent).then_some(delay_ms);
        let copy = (rng.u32(..100) < weather.repeated_percent).then(|| 1 << rng.u32(..13));
        for delay_ms in [first, copy].into_iter().flatten() {
            let (network, arrive) = (self.clone(), arrive.clone());
            tokio::spawn(async move {
                tokio::time::sleep_until(departure + Duration::from_millis(delay_ms)).await;
                arrive(&network);
            });
        }
    }
}

struct Port {
    network: Network,
    index: usize,
    inbox: Arc<Inbox>,
    bytes: Vec<u8>,
}

impl Write for Port {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.network.is_plugged_in(self.index, &self.inbox) {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        for line in String::from_utf8(std::mem::take(&mut self.bytes)).unwrap().lines() {
            self.network.carry(self.index, line.to_owned());
        }
        Ok(())
    }
}
