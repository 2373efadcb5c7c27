//! Calls to other members, over a network that may lose, repeat, delay and reorder messages.
//!
//! - A call is sent again until it is answered, first after its measured [`round_trips`], and then
//!   after ever longer pauses. The callee serves one copy at a time.
//! - No message is large. Bulk goes ahead of its call in parts, which pass through a [`window`] and
//!   are put together in [`parcels`]. So a loss costs one part, and a heartbeat waits for few.

mod parcels;
mod round_trips;
mod window;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parcels::Parcels;
use parking_lot::Mutex;
use round_trips::RoundTrips;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};
use window::{MOST_PARTS, Window};

use super::contact::Contact;
use super::gate::{Gate, Verdict};
use super::host::Transport;
use super::identity::Identity;
use super::membership::MemberId;
use super::settings::Settings;
use super::wire::{Answer, Blob, Body, Call, Counter, Credentials, Message, Pace};
use crate::log::format::metadata::Owner;

/// More bulk than this goes in parts.
const INLINE_BYTES: usize = 16 << 10;

/// The same limit on a reliable transport, where parts cost a round trip and save no resending. They
/// still pace what is very large, and show that it is moving.
const RELIABLE_BYTES: usize = 256 << 10;

const PART_BYTES: usize = 64 << 10;

/// A call with no more bulk than this is cheap enough to send again before its answer is overdue.
const CHEAP_BYTES: usize = 1 << 10;

/// With more calls than this waiting for one member, a late answer more likely means load than loss.
const FEW_CALLS: usize = 64;

/// How often a parcel is sent to a member that then says that it lacks it.
const PARCEL_TRIES: usize = 3;

/// Every message that a member sends or takes goes through here. `R` is the state machine's receipt.
pub(super) struct Link<R> {
    me: MemberId,
    names: Vec<String>,
    gate: Gate,
    settings: Settings,
    boot: u64,
    started: Instant,
    next_id: AtomicU64,
    /// By member.
    peers: Vec<Mutex<Peer<R>>>,
    windows: Vec<Window>,
    transport: Arc<dyn Transport<R>>,
}

struct Peer<R> {
    /// Our calls that await its answer, by id.
    waiting: BTreeMap<u64, (Pace, oneshot::Sender<Answer<R>>)>,
    /// By pace.
    round_trips: [RoundTrips; Pace::COUNT],
    /// When it last responded to a call of ours, which shows that messages pass both ways.
    responded: Instant,
    /// The ids of its calls that are being served.
    serving: HashSet<u64>,
    parcels: Parcels,
}

/// The duty to answer a call. If it is dropped, the next copy of that call is served.
pub(super) struct Ticket<R> {
    link: Arc<Link<R>>,
    from: MemberId,
    id: u64,
    sent_us: u64,
}

/// Takes a call out of those that wait, however its future ends.
struct Waiting<'a, R> {
    peer: &'a Mutex<Peer<R>>,
    id: u64,
}

impl<R> Link<R> {
    pub fn new(
        owner: &Owner,
        identity: &Arc<Identity>,
        settings: Settings,
        seed: u64,
        transport: Arc<dyn Transport<R>>,
    ) -> Arc<Self> {
        // Within 53 bits, which survive a transport that reads every number as a float.
        let boot = seed >> 12;
        let started = Instant::now();
        let new_peer = |_| {
            Mutex::new(Peer {
                waiting: BTreeMap::new(),
                round_trips: Default::default(),
                responded: started,
                serving: HashSet::new(),
                parcels: Parcels::default(),
            })
        };
        let new_window = |_| Window::new(settings.tolerated_queueing());
        Arc::new(Self {
            me: owner.members.iter().take_while(|&member| *member != owner.node).count() as u64,
            names: owner.members.clone(),
            gate: Gate::new(identity, &owner.members),
            settings,
            boot,
            started,
            next_id: AtomicU64::new(boot),
            peers: owner.members.iter().map(new_peer).collect(),
            windows: owner.members.iter().map(new_window).collect(),
            transport,
        })
    }

    pub fn me(&self) -> MemberId {
        self.me
    }

    /// Random. Ids count up from it, so an answer to an earlier process is never taken for ours.
    pub fn boot(&self) -> u64 {
        self.boot
    }

    pub fn cluster_size(&self) -> usize {
        self.names.len()
    }

    pub fn peers(&self) -> impl Iterator<Item = MemberId> {
        (0..self.names.len() as u64).filter(|&member| member != self.me)
    }

    pub fn name(&self, member: MemberId) -> &str {
        self.names.get(member as usize).map_or("an unknown member", String::as_str)
    }

    pub fn gate(&self) -> &Gate {
        &self.gate
    }

    /// How long ago a majority, counting this member, had last responded to it.
    pub fn majority_silence(&self) -> Duration {
        self.of_quickest_majority(|peer| peer.responded.elapsed())
    }

    /// How long a majority takes to answer, as far as that has been measured.
    pub fn majority_round_trip(&self) -> Duration {
        self.of_quickest_majority(|peer| peer.round_trip())
    }

    /// Whether some member has just taken a part of something large.
    pub fn is_moving_bulk(&self) -> bool {
        self.windows.iter().any(|window| window.has_moved_within(self.settings.election_timeout))
    }

    /// Makes a call that is harmless to repeat. `None` once the callee has fallen silent, or has
    /// taken too long. A call without bulk is sent at the first poll.
    pub async fn call(&self, to: MemberId, call: Call) -> Option<Answer<R>> {
        tokio::select! {
            biased;
            answer = self.carry(to, call) => answer,
            () = self.fallen_silent(to) => None,
        }
    }

    /// Makes a small call that is harmless to repeat, for as long as it takes.
    pub async fn insist(&self, to: MemberId, call: &Call, longest_pause: Duration) -> Answer<R> {
        self.repeat(to, self.fresh_id(), call, None, longest_pause).await
    }

    /// Whether to take a message from the node called `sender`. If not, that node is told.
    pub fn admits(&self, sender: &str, credentials: &Credentials) -> bool {
        match self.gate.judge(sender, credentials) {
            Verdict::Admit => return true,
            Verdict::Refuse => {}
            Verdict::RefuseAndTell => self.transmit(sender, Body::Refusal),
        }
        false
    }

    /// Takes a message that has been admitted. Returns the call that it asks to have served, if any.
    pub fn receive(self: &Arc<Self>, from: MemberId, body: Body<R>) -> Option<(Call, Ticket<R>)> {
        match body {
            Body::Call { id, sent_us, parcel_bytes, call, .. } => {
                if self.peer(from).lock().serving.insert(id) {
                    let ticket = Ticket { link: self.clone(), from, id, sent_us };
                    return self.unpack(call, parcel_bytes, ticket);
                }
                self.transmit(self.name(from), Body::Working);
            }
            Body::Answer { id, sent_us, answer } => {
                let took = self.started.elapsed().saturating_sub(Duration::from_micros(sent_us));
                let mut peer = self.peer(from).lock();
                peer.responded = Instant::now();
                // Nobody waits for an answer that is late or repeated.
                if let Some((pace, waiting)) = peer.waiting.remove(&id) {
                    peer.round_trips[pace as usize].note(took);
                    let _ = waiting.send(answer);
                }
            }
            Body::Working => self.peer(from).lock().responded = Instant::now(),
            // Its reason has passed, or the gate would have stopped it.
            Body::Refusal => {}
        }
        None
    }

    /// Keeps a part, or gives a call the bulk that came ahead of it.
    fn unpack(
        &self,
        mut call: Call,
        parcel_bytes: Option<u64>,
        ticket: Ticket<R>,
    ) -> Option<(Call, Ticket<R>)> {
        let peer = self.peer(ticket.from);
        peer.lock().parcels.sweep();
        if let Call::Part { of, position, data } = call {
            peer.lock().parcels.put(of, position.0, data.0);
            ticket.answer(Answer::Accepted);
            return None;
        }
        if let (Some(size_bytes), Some(bulk)) = (parcel_bytes, call.bulk_mut()) {
            let Some(parcel) = peer.lock().parcels.take(ticket.id, size_bytes) else {
                ticket.answer(Answer::Missing);
                return None;
            };
            *bulk = parcel;
        }
        Some((call, ticket))
    }

    async fn carry(&self, to: MemberId, mut call: Call) -> Option<Answer<R>> {
        let (id, longest_pause) = (self.fresh_id(), self.settings.longest_resend_pause());
        let inline_bytes = if self.transport.is_reliable() { RELIABLE_BYTES } else { INLINE_BYTES };
        let parcel = call.bulk_mut().filter(|bulk| bulk.len() > inline_bytes).map(std::mem::take);
        let parcel_bytes = parcel.as_ref().map(|parcel| parcel.len() as u64);
        let patience = match call.pace() {
            // The leader bounds these itself, and says so.
            Pace::Agreed => self.settings.longest_outcome_wait(),
            _ => self.settings.outcome_wait(),
        };
        for _ in 0..PARCEL_TRIES {
            if let Some(parcel) = &parcel {
                self.send_parts(to, id, parcel).await;
            }
            let answered = self.repeat(to, id, &call, parcel_bytes, longest_pause);
            match timeout(patience, answered).await.ok()? {
                Answer::Missing => {}
                answer => return Some(answer),
            }
        }
        None
    }

    async fn send_parts(&self, to: MemberId, of: u64, parcel: &[u8]) {
        let send_part = |start: usize| async move {
            let slot = self.windows[to as usize].slot().await;
            let data = Blob(parcel[start..parcel.len().min(start + PART_BYTES)].to_vec());
            let part = Call::Part { of, position: Counter(start as u64), data };
            self.insist(to, &part, self.settings.longest_resend_pause()).await;
            slot.answered();
        };
        let starts = stream::iter((0..parcel.len()).step_by(PART_BYTES));
        starts.for_each_concurrent(MOST_PARTS, send_part).await;
    }

    async fn repeat(
        &self,
        to: MemberId,
        id: u64,
        call: &Call,
        parcel_bytes: Option<u64>,
        longest_pause: Duration,
    ) -> Answer<R> {
        let (sender, mut answer) = oneshot::channel();
        self.peer(to).lock().waiting.insert(id, (call.pace(), sender));
        let _waiting = Waiting { peer: self.peer(to), id };
        let (mut pause, longest_pause) = self.pauses(to, call, longest_pause);
        loop {
            let sent_us = self.started.elapsed().as_micros() as u64;
            let unheard = call.leaders_vote().map(|_| self.majority_silence());
            let unheard_ms = unheard.map(|unheard| unheard.as_millis() as u64);
            self.transmit(
                self.name(to),
                Body::Call { id, sent_us, unheard_ms, parcel_bytes, call },
            );
            if let Ok(answer) = timeout(pause, &mut answer).await {
                return answer.expect("only an answer ends the wait");
            }
            pause = longest_pause.min(pause * 2);
        }
    }

    /// The first pause before `call` is sent again, and the longest.
    fn pauses(&self, to: MemberId, call: &Call, for_cheap_calls: Duration) -> (Duration, Duration) {
        let peer = self.peer(to).lock();
        let patience = peer.round_trips[call.pace() as usize].patience().unwrap_or(for_cheap_calls);
        let is_reliable = self.transport.is_reliable();
        let patience = if is_reliable { patience.max(for_cheap_calls) } else { patience };
        let longest = patience.max(self.settings.election_timeout / 2);
        if call.pace() == Pace::Bulk || peer.waiting.len() > FEW_CALLS {
            // Needless copies would add to the very load that delays the answers.
            (patience.max(for_cheap_calls), longest)
        } else if call.bulk_bytes() > CHEAP_BYTES {
            (patience, longest)
        } else {
            // Where delays vary widely, a second copy often overtakes the first.
            (patience.min(for_cheap_calls), for_cheap_calls)
        }
    }

    /// Returns once `member` has for long responded to nothing, counting from now.
    async fn fallen_silent(&self, member: MemberId) {
        let mut silence = Duration::ZERO;
        loop {
            let limit = self.settings.election_timeout + self.peer(member).lock().round_trip() * 2;
            if silence >= limit {
                return;
            }
            sleep(limit - silence).await;
            silence = self.peer(member).lock().responded.elapsed();
        }
    }

    /// The largest `measure` among the members with the smallest that make a majority with this one.
    fn of_quickest_majority(&self, measure: impl Fn(&Peer<R>) -> Duration) -> Duration {
        let mut measures: Vec<_> = self.peers().map(|it| measure(&self.peer(it).lock())).collect();
        measures.push(Duration::ZERO);
        measures.sort_unstable();
        measures[measures.len() / 2]
    }

    fn fresh_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    fn peer(&self, member: MemberId) -> &Mutex<Peer<R>> {
        &self.peers[member as usize]
    }

    fn transmit(&self, to: &str, body: Body<R, &Call>) {
        self.transport
            .send(&Contact::named(to), &Message { sender: self.gate.credentials(), body });
    }
}

impl<R> Peer<R> {
    /// Of the network alone, or zero.
    fn round_trip(&self) -> Duration {
        self.round_trips[Pace::Prompt as usize].mean().unwrap_or_default()
    }
}

impl<R> Ticket<R> {
    pub fn answer(self, answer: Answer<R>) {
        let body = Body::Answer { id: self.id, sent_us: self.sent_us, answer };
        self.link.transmit(self.link.name(self.from), body);
    }
}

impl<R> Drop for Ticket<R> {
    fn drop(&mut self) {
        self.link.peer(self.from).lock().serving.remove(&self.id);
    }
}

impl<R> Drop for Waiting<'_, R> {
    fn drop(&mut self) {
        self.peer.lock().waiting.remove(&self.id);
    }
}
