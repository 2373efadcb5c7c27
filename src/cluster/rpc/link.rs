//! Sends calls to other members, and matches their answers.
//!
//! - A call is sent again until it is answered, first after its measured round trip, and then after
//!   ever longer pauses. The callee serves one copy at a time.
//! - No message is large. A large payload goes ahead of its call in fragments, which pass through a
//!   congestion window. So a loss costs one fragment, and a heartbeat waits behind few.
//! - Only one process may run under a member's id. A second one is told so, and stops sending.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::duplicates::{DuplicateDetector, Step, is_recorded_elsewhere};
use super::fragments::Reassembler;
use super::round_trips::RoundTrips;
use super::window::{MOST_FRAGMENTS, Window};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::gate::{Gate, Verdict};
use super::wire::{Answer, Blob, Body, Call, Counter, Credentials, Message, RpcClass};
use crate::cluster::host::Transport;
use crate::cluster::identity::Identity;
use crate::cluster::membership::address_book::{AddressBook, Dismissal, MOST_KNOWN, Search};
use crate::cluster::membership::contact::Contact;
use crate::cluster::membership::{Listing, MemberId};
use crate::cluster::settings::Settings;

/// A payload that is larger than this is sent in fragments.
const INLINE_BYTES: usize = 16 << 10;

/// That limit on a reliable transport, where fragments cost a round trip and save no resending.
/// They still pace a very large payload, and show that it is making progress.
const RELIABLE_BYTES: usize = 256 << 10;

const FRAGMENT_BYTES: usize = 64 << 10;

/// A call with no more payload than this is cheap enough to send again before its answer is
/// overdue.
const CHEAP_BYTES: usize = 1 << 10;

/// With more calls than this waiting for one member, a late answer more likely means load than loss.
const FEW_CALLS: usize = 64;

/// How often a fragmented payload is sent, if the callee keeps answering that some of it is
/// missing.
const PAYLOAD_TRIES: usize = 3;

/// Every message that a member sends or takes goes through here. `R` is the state machine's receipt.
pub(crate) struct Link<R> {
    book: Arc<AddressBook>,
    gate: Gate,
    duplicates: Mutex<DuplicateDetector>,
    settings: Settings,
    boot: u64,
    started: Instant,
    next_id: AtomicU64,
    peers: Mutex<BTreeMap<MemberId, Arc<Peer<R>>>>,
    transport: Arc<dyn Transport<R>>,
}

/// The link's state for one other member.
struct Peer<R> {
    state: Mutex<PeerState<R>>,
    window: Window,
}

struct PeerState<R> {
    /// Our calls that await its answer, by id.
    waiting: BTreeMap<u64, (RpcClass, oneshot::Sender<Answer<R>>)>,
    /// Indexed by [`RpcClass`].
    round_trips: [RoundTrips; RpcClass::COUNT],
    /// When it last responded to a call of ours, which shows that messages pass both ways.
    responded: Instant,
    /// The ids of its calls that are being served.
    serving: HashSet<u64>,
    reassembler: Reassembler,
}

/// The means to answer one call. While it exists, retransmissions of the call are not served again.
pub(crate) struct Ticket<R> {
    link: Arc<Link<R>>,
    from: MemberId,
    id: u64,
    sent_us: u64,
}

/// Removes a call from `waiting`, however its future ends.
struct Waiting<'a, R> {
    state: &'a Mutex<PeerState<R>>,
    id: u64,
}

impl<R> Link<R> {
    pub fn new(
        book: &Arc<AddressBook>,
        identity: &Arc<Identity>,
        settings: Settings,
        seed: u64,
        transport: Arc<dyn Transport<R>>,
    ) -> Arc<Self> {
        // Within 53 bits, which survive a transport that reads every number as a float.
        let boot = seed >> 12;
        Arc::new(Self {
            book: book.clone(),
            gate: Gate::new(identity, book, settings),
            duplicates: Mutex::new(DuplicateDetector::new(settings.longest_resend_pause())),
            settings,
            boot,
            started: Instant::now(),
            next_id: AtomicU64::new(boot),
            peers: Mutex::default(),
            transport,
        })
    }

    /// This member's id. A healer must not call this, as it may have lost its id.
    pub fn me(&self) -> MemberId {
        self.book.me().expect("the metadata of an open store has the member's id")
    }

    /// A random number that identifies this process. Call ids count up from it, so an answer to an
    /// earlier process is never mistaken for ours.
    pub fn boot(&self) -> u64 {
        self.boot
    }

    pub fn book(&self) -> &AddressBook {
        &self.book
    }

    pub fn name(&self, member: MemberId) -> String {
        self.book.name(member)
    }

    pub fn gate(&self) -> &Gate {
        &self.gate
    }

    /// How long ago a majority, counting this member, had last responded to it.
    pub fn majority_silence(&self) -> Duration {
        self.of_quickest_majority(|state| state.responded.elapsed())
    }

    /// How long a majority takes to answer, as far as that has been measured.
    pub fn majority_round_trip(&self) -> Duration {
        self.of_quickest_majority(|state| state.round_trip())
    }

    /// Whether some member has just acknowledged a fragment, so that a large payload is still
    /// making progress.
    pub fn is_moving_bulk(&self) -> bool {
        let period = self.settings.election_timeout;
        self.peers.lock().values().any(|peer| peer.window.has_moved_within(period))
    }

    /// Whether `member` has just responded to a call.
    pub fn is_responsive(&self, member: MemberId) -> bool {
        let peer = self.peer(member);
        let state = peer.state.lock();
        state.responded.elapsed() < self.settings.lease() + state.round_trip()
    }

    /// Whether a client's request, or a fragment of one, may be waiting for an answer from
    /// `member`.
    pub fn has_requests_at(&self, member: MemberId) -> bool {
        let peer = self.peer(member);
        let state = peer.state.lock();
        state.waiting.values().any(|(class, _)| matches!(class, RpcClass::Quorum | RpcClass::Bulk))
    }

    /// Makes a call that needs no disk and no majority, and waits only briefly for a dead member.
    pub async fn call_briefly(&self, to: MemberId, call: Call) -> Option<Answer<R>> {
        let time_limit = self.settings.brief_call_timeout() + self.majority_round_trip() * 2;
        timeout(time_limit, self.call(to, call)).await.ok()?
    }

    /// Sends a greeting to every address at which another member may be. That is how a member is
    /// found after it has moved, finds others that have, and learns that it was removed.
    pub fn greet(&self) {
        self.greet_within(Search::Wide);
    }

    /// As [`Self::greet`], but only where the membership has the others, if it has them all.
    pub fn greet_members(&self) {
        self.greet_within(Search::Narrow);
    }

    fn greet_within(&self, search: Search) {
        for (contact, member) in self.book.possible_addresses(search) {
            self.transmit_to(&contact, member, Body::Greeting);
        }
    }

    pub fn tell_of_removal(&self, member: MemberId) {
        self.transmit(member, Body::Removed);
    }

    /// Makes a call that is harmless to repeat. `None` once the callee has fallen silent, or has
    /// taken too long. A call that needs no fragments is sent at the first poll.
    pub async fn call(&self, to: MemberId, call: Call) -> Option<Answer<R>> {
        tokio::select! {
            biased;
            answer = self.send_call(to, call) => answer,
            () = self.fallen_silent(to) => None,
        }
    }

    /// Makes a small call that is harmless to repeat, for as long as it takes.
    pub async fn call_until_answered(
        &self,
        to: MemberId,
        call: &Call,
        longest_pause: Duration,
    ) -> Answer<R> {
        self.repeat(to, self.fresh_id(), call, None, longest_pause).await
    }

    /// Whether `sender` is of this cluster and this release. If not, it is told.
    pub fn admits(&self, sender: &Contact, theirs: &Credentials, to: Option<MemberId>) -> bool {
        match self.gate.judge(sender, theirs, to) {
            Verdict::Admit => return true,
            Verdict::Refuse => {}
            Verdict::RefuseAndTell => self.transmit_to(sender, None, Body::Refusal),
        }
        false
    }

    /// The id of `sender`, if its `message` is to be taken. The error says what is wrong with it.
    pub fn accept(
        &self,
        sender: &Contact,
        message: &Message<R>,
    ) -> Result<Option<MemberId>, &'static str> {
        if self.book.is_duplicate() || !self.admits(sender, &message.sender, message.to) {
            return Ok(None);
        }
        // A joiner has no cluster id to compare yet. So it accepts only messages that are addressed
        // to its id, which only those whom it has called can know.
        if message.to.is_none() && self.gate.is_an_unbound_joiner() {
            return Ok(None);
        }
        self.look_for_duplicate(sender, message);
        let from = self.gate.identify(sender, message.sender.member)?;
        // Only a message for this member's id may dismiss it. Any other may be meant for an earlier
        // member of the same name.
        let is_for_this_member = message.to.is_some() && message.to == self.book.me();
        let may_dismiss =
            is_for_this_member && message.sender.cluster.is_bound && self.book.policy().can_change;
        let is_removed = self.book.is_removed(from);
        match &message.body {
            Body::Removed if may_dismiss => self.book.dismiss(Dismissal::Removed),
            Body::Duplicate { call, members }
                if may_dismiss && self.is_shown_duplicate(*call, members) =>
            {
                self.book.dismiss(Dismissal::Duplicate);
            }
            Body::Greeting | Body::Call { .. } if is_removed => self.tell_of_removal(from),
            Body::Greeting if message.to.is_none() => self.transmit(from, Body::Greeting),
            _ => {}
        }
        // A removed member's forwards are still answered: one may have entered the log just before
        // the removal, and its client must learn the outcome.
        let is_a_write = matches!(
            message.body,
            Body::Call { call: Call::Forward { .. } | Call::Fragment { .. }, .. }
        );
        Ok((!is_removed || is_a_write).then_some(from))
    }

    /// Takes a message that has been accepted. Returns the call that it asks to have served, if any.
    pub fn receive(self: &Arc<Self>, from: MemberId, body: Body<R>) -> Option<(Call, Ticket<R>)> {
        let peer = self.peer(from);
        match body {
            Body::Call { id, sent_us, fragmented_bytes, call, .. } => {
                if peer.state.lock().serving.insert(id) {
                    let ticket = Ticket { link: self.clone(), from, id, sent_us };
                    return self.unpack(call, fragmented_bytes, ticket);
                }
                self.transmit(from, Body::Working);
            }
            Body::Answer { id, sent_us, answer } => {
                let took = self.started.elapsed().saturating_sub(Duration::from_micros(sent_us));
                let mut state = peer.state.lock();
                state.responded = Instant::now();
                // Nobody waits for an answer that is late or repeated.
                if let Some((class, waiting)) = state.waiting.remove(&id) {
                    state.round_trips[class as usize].note(took);
                    let _ = waiting.send(answer);
                }
            }
            Body::Working => peer.state.lock().responded = Instant::now(),
            // The gate admitted this sender, so it does not really refuse us. It suspects a
            // duplicate, and wants a call from this process; see `duplicates`.
            Body::Refusal => self.transmit(from, self.probe(self.fresh_id())),
            Body::Greeting => self.give_directions(from),
            Body::Directions(contacts) => self.follow_directions(&contacts),
            Body::Removed | Body::Duplicate { .. } => {}
        }
        None
    }

    /// Looks for a second process under the sender's id. It runs before the gate, which would drop
    /// the messages of one of the two.
    fn look_for_duplicate(&self, sender: &Contact, message: &Message<R>) {
        let latest = self.book.latest();
        let Some(member) = message.sender.member.filter(|&it| Some(it) != self.book.me()) else {
            return;
        };
        let Some(recorded) = latest.roster.contacts.get(&member) else { return };
        let fresh_id = || self.fresh_id();
        let step =
            self.duplicates.lock().observe(member, recorded, sender, &message.body, fresh_id);
        match step {
            None => {}
            Some(Step::PromptCall) => self.transmit_to(sender, Some(member), Body::Refusal),
            Some(Step::Probe(id)) => self.transmit_to(recorded, Some(member), self.probe(id)),
            Some(Step::Tell { duplicate, call }) => {
                self.duplicates.lock().warn_of(&duplicate, recorded);
                // A follower seldom hears another, and so may have taken the duplicate for it.
                self.book.note_heard(member, recorded);
                let members = (*latest).clone();
                self.transmit_to(&duplicate, Some(member), Body::Duplicate { call, members });
            }
        }
    }

    /// Whether a notice proves this process to be a duplicate: it quotes a `call` that this process
    /// made, and the newer of `members` and our own membership has our id at another address.
    fn is_shown_duplicate(&self, call: u64, members: &Listing) -> bool {
        let is_own_call = (self.boot..self.next_id.load(Ordering::Relaxed)).contains(&call);
        let (address, ours) = (&self.book.own().address, self.book.latest());
        is_own_call
            && self.book.me().is_some_and(|me| is_recorded_elsewhere(me, address, &ours, members))
    }

    /// A call that members and healers answer at once, and for whose answer nobody waits.
    fn probe(&self, id: u64) -> Body<R, &'static Call> {
        let sent_us = self.started.elapsed().as_micros() as u64;
        Body::Call {
            id,
            sent_us,
            unheard_ms: None,
            fragmented_bytes: None,
            call: &Call::HealthReport,
        }
    }

    /// Tells `to` where the other members were last heard. Two members that have both moved find
    /// each other only through a third.
    fn give_directions(&self, to: MemberId) {
        let mut members = self.book.latest().roster.members();
        if !members.remove(&to) {
            return;
        }
        let period = self.settings.election_timeout;
        let heard = |member| Some((member, self.book.heard_within(member, period)?));
        let contacts: BTreeMap<_, _> = members.into_iter().filter_map(heard).collect();
        if !contacts.is_empty() {
            self.transmit(to, Body::Directions(contacts));
        }
    }

    /// Greets each member whose address in `contacts` differs from the known one. If it is there,
    /// it learns this member's address.
    fn follow_directions(&self, contacts: &BTreeMap<MemberId, Contact>) {
        for (&member, contact) in contacts.iter().take(MOST_KNOWN) {
            if self.book.contact(member).as_ref() != Some(contact)
                && self.book.policy().has_addresses
            {
                self.transmit_to(contact, Some(member), Body::Greeting);
            }
        }
    }

    /// Stores a fragment, or puts the reassembled payload back into its call.
    fn unpack(
        &self,
        mut call: Call,
        fragmented_bytes: Option<u64>,
        ticket: Ticket<R>,
    ) -> Option<(Call, Ticket<R>)> {
        let state = &self.peer(ticket.from).state;
        state.lock().reassembler.sweep();
        if let Call::Fragment { of, position, data } = call {
            state.lock().reassembler.put(of, position.0, data.0);
            ticket.answer(Answer::Accepted);
            return None;
        }
        if let (Some(size_bytes), Some(bulk)) = (fragmented_bytes, call.bulk_mut()) {
            let Some(payload) = state.lock().reassembler.take(ticket.id, size_bytes) else {
                ticket.answer(Answer::Missing);
                return None;
            };
            *bulk = payload;
        }
        Some((call, ticket))
    }

    async fn send_call(&self, to: MemberId, mut call: Call) -> Option<Answer<R>> {
        let (id, longest_pause) = (self.fresh_id(), self.settings.longest_resend_pause());
        let inline_bytes = if self.transport.is_reliable() { RELIABLE_BYTES } else { INLINE_BYTES };
        let payload = call.bulk_mut().filter(|bulk| bulk.len() > inline_bytes).map(std::mem::take);
        let fragmented_bytes = payload.as_ref().map(|payload| payload.len() as u64);
        let time_limit = match call.class() {
            // The leader has its own timeout for these, and answers when that expires.
            RpcClass::Quorum => self.settings.longest_outcome_wait(),
            _ => self.settings.outcome_wait(),
        };
        for _ in 0..PAYLOAD_TRIES {
            if let Some(payload) = &payload {
                self.send_fragments(to, id, payload).await;
            }
            let answered = self.repeat(to, id, &call, fragmented_bytes, longest_pause);
            match timeout(time_limit, answered).await.ok()? {
                Answer::Missing => {}
                answer => return Some(answer),
            }
        }
        None
    }

    async fn send_fragments(&self, to: MemberId, of: u64, payload: &[u8]) {
        let window = &self.peer(to).window;
        let send_fragment = |start: usize| async move {
            let slot = window.slot().await;
            let data = Blob(payload[start..payload.len().min(start + FRAGMENT_BYTES)].to_vec());
            let fragment = Call::Fragment { of, position: Counter(start as u64), data };
            self.call_until_answered(to, &fragment, self.settings.longest_resend_pause()).await;
            slot.answered();
        };
        let starts = stream::iter((0..payload.len()).step_by(FRAGMENT_BYTES));
        starts.for_each_concurrent(MOST_FRAGMENTS, send_fragment).await;
    }

    async fn repeat(
        &self,
        to: MemberId,
        id: u64,
        call: &Call,
        fragmented_bytes: Option<u64>,
        longest_pause: Duration,
    ) -> Answer<R> {
        let (sender, mut answer) = oneshot::channel();
        let state = &self.peer(to).state;
        state.lock().waiting.insert(id, (call.class(), sender));
        let _waiting = Waiting { state, id };
        let (mut pause, longest_pause) = self.pauses(&state.lock(), call, longest_pause);
        loop {
            let sent_us = self.started.elapsed().as_micros() as u64;
            let unheard = call.leaders_vote().map(|_| self.majority_silence());
            let unheard_ms = unheard.map(|unheard| unheard.as_millis() as u64);
            self.transmit(to, Body::Call { id, sent_us, unheard_ms, fragmented_bytes, call });
            if let Ok(answer) = timeout(pause, &mut answer).await {
                return answer.expect("only an answer ends the wait");
            }
            pause = longest_pause.min(pause * 2);
        }
    }

    /// The first pause before `call` is sent again, and the longest.
    fn pauses(
        &self,
        state: &PeerState<R>,
        call: &Call,
        for_cheap_calls: Duration,
    ) -> (Duration, Duration) {
        let time_limit = state.round_trips[call.class() as usize]
            .retransmit_timeout()
            .unwrap_or(for_cheap_calls);
        let is_reliable = self.transport.is_reliable();
        let time_limit = if is_reliable { time_limit.max(for_cheap_calls) } else { time_limit };
        let longest = time_limit.max(self.settings.longest_bulk_resend_pause());
        if call.class() == RpcClass::Bulk || state.waiting.len() > FEW_CALLS {
            // Needless copies would add to the very load that delays the answers.
            (time_limit.max(for_cheap_calls), longest)
        } else if call.bulk_bytes() > CHEAP_BYTES {
            (time_limit, longest)
        } else {
            // Where delays vary widely, a second copy often overtakes the first.
            (time_limit.min(for_cheap_calls), for_cheap_calls)
        }
    }

    /// Returns once `member` has for long responded to nothing, counting from now.
    async fn fallen_silent(&self, member: MemberId) {
        let state = &self.peer(member).state;
        let mut silence = Duration::ZERO;
        loop {
            let limit = self.settings.election_timeout + state.lock().round_trip() * 2;
            if silence >= limit {
                return;
            }
            sleep(limit - silence).await;
            silence = state.lock().responded.elapsed();
        }
    }

    /// The `measure` of the slowest voter in the fastest majority. This member's own is 0.
    fn of_quickest_majority(&self, measure: impl Fn(&PeerState<R>) -> Duration) -> Duration {
        let me = self.book.me();
        let of_voter = |&voter: &MemberId| {
            if Some(voter) == me { Duration::ZERO } else { measure(&self.peer(voter).state.lock()) }
        };
        let of_set = |set: &BTreeSet<MemberId>| {
            let mut measures: Vec<_> = set.iter().map(of_voter).collect();
            measures.sort_unstable();
            measures.get(measures.len() / 2).copied()
        };
        self.book.latest().roster.voters.iter().filter_map(of_set).max().unwrap_or_default()
    }

    fn fresh_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    fn peer(&self, member: MemberId) -> Arc<Peer<R>> {
        let mut peers = self.peers.lock();
        if peers.len() > MOST_KNOWN {
            let latest = self.book.latest();
            peers.retain(|&id, peer| latest.roster.contains(id) || Arc::strong_count(peer) > 1);
        }
        let unused = || {
            let state = Mutex::new(PeerState {
                waiting: BTreeMap::new(),
                round_trips: Default::default(),
                responded: self.started,
                serving: HashSet::new(),
                reassembler: Reassembler::default(),
            });
            Arc::new(Peer { state, window: Window::new(self.settings.tolerated_queueing()) })
        };
        peers.entry(member).or_insert_with(unused).clone()
    }

    /// A message for a member whose address is not known is lost, as any may be.
    fn transmit(&self, to: MemberId, body: Body<R, &Call>) {
        let is_reachable =
            |it: &Contact| !self.book.policy().has_addresses || !it.address.is_empty();
        if let Some(contact) = self.book.contact(to).filter(is_reachable) {
            self.transmit_to(&contact, Some(to), body);
        }
    }

    fn transmit_to(&self, contact: &Contact, to: Option<MemberId>, body: Body<R, &Call>) {
        // A duplicate sends nothing. If the original were down, one message would look like a move,
        // and the duplicate would take its place.
        if !self.book.is_duplicate() {
            self.transport.send(contact, &Message { sender: self.gate.credentials(), to, body });
        }
    }
}

impl<R> PeerState<R> {
    /// The mean round trip of calls that need no disk, or zero before the first.
    fn round_trip(&self) -> Duration {
        self.round_trips[RpcClass::Network as usize].mean().unwrap_or_default()
    }
}

impl<R> Ticket<R> {
    pub fn answer(self, answer: Answer<R>) {
        let body = Body::Answer { id: self.id, sent_us: self.sent_us, answer };
        self.link.transmit(self.from, body);
    }
}

impl<R> Drop for Ticket<R> {
    fn drop(&mut self) {
        self.link.peer(self.from).state.lock().serving.remove(&self.id);
    }
}

impl<R> Drop for Waiting<'_, R> {
    fn drop(&mut self) {
        self.state.lock().waiting.remove(&self.id);
    }
}
