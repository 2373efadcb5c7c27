//! Calls to other members, over a network that may lose, repeat, delay and reorder messages.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::gate::{Gate, Verdict};
use super::host::Transport;
use super::identity::Identity;
use super::membership::MemberId;
use super::wire::{Answer, Body, Call, Credentials, Message};
use crate::log::format::metadata::Owner;

/// A call's callee and id.
type CallKey = (MemberId, u64);

/// Every message that a member sends goes through here. `R` is the state machine's receipt.
pub(super) struct Link<R> {
    me: MemberId,
    names: Vec<String>,
    gate: Gate,
    boot: u64,
    next_id: AtomicU64,
    waiting: Mutex<HashMap<CallKey, oneshot::Sender<Answer<R>>>>,
    transport: Arc<dyn Transport<R>>,
}

/// A call that has been sent. Dropping it gives up on the answer.
pub(super) struct Sent<R> {
    link: Arc<Link<R>>,
    to: MemberId,
    id: u64,
    answer: oneshot::Receiver<Answer<R>>,
}

impl<R> Link<R> {
    pub fn new(
        owner: &Owner,
        identity: &Arc<Identity>,
        seed: u64,
        transport: Arc<dyn Transport<R>>,
    ) -> Arc<Self> {
        // Within 53 bits, which survive a transport that reads every number as a float.
        let boot = seed >> 12;
        Arc::new(Self {
            me: owner.members.iter().take_while(|&member| *member != owner.node).count() as u64,
            names: owner.members.clone(),
            gate: Gate::new(identity, &owner.members),
            boot,
            next_id: AtomicU64::new(boot),
            waiting: Mutex::default(),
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

    pub fn send(self: &Arc<Self>, to: MemberId, call: &Call) -> Sent<R> {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (sender, answer) = oneshot::channel();
        self.waiting.lock().insert((to, id), sender);
        self.transmit(self.name(to), Body::Call { id, call });
        Sent { link: self.clone(), to, id, answer }
    }

    /// Sends a call that is harmless to repeat, again after each `interval`, until it is answered.
    pub async fn insist(
        self: &Arc<Self>,
        to: MemberId,
        call: &Call,
        interval: Duration,
    ) -> Answer<R> {
        let mut sent = self.send(to, call);
        loop {
            match sent.answer_within(interval).await {
                Some(answer) => return answer,
                None => self.transmit(self.name(to), Body::Call { id: sent.id, call }),
            }
        }
    }

    pub fn answer(&self, to: MemberId, id: u64, answer: Answer<R>) {
        self.transmit(self.name(to), Body::Answer { id, answer });
    }

    /// Hands an answer to whoever waits for it. Nobody does for one that is late or repeated.
    pub fn deliver(&self, from: MemberId, id: u64, answer: Answer<R>) {
        if let Some(waiting) = self.waiting.lock().remove(&(from, id)) {
            let _ = waiting.send(answer);
        }
    }

    pub fn gate(&self) -> &Gate {
        &self.gate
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

    fn transmit(&self, to: &str, body: Body<R, &Call>) {
        self.transport.send(to, &Message { sender: self.gate.credentials(), body });
    }
}

impl<R> Sent<R> {
    /// Not to be called again once it has given an answer.
    pub async fn answer_within(&mut self, patience: Duration) -> Option<Answer<R>> {
        tokio::time::timeout(patience, &mut self.answer).await.ok()?.ok()
    }
}

impl<R> Drop for Sent<R> {
    fn drop(&mut self) {
        self.link.waiting.lock().remove(&(self.to, self.id));
    }
}
