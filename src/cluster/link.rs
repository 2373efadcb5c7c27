//! Calls to other members, over a network that may lose, repeat, delay and reorder messages.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::outbox::Outbox;
use super::wire::{Answer, Call, Rpc};
use crate::log::format::metadata::Owner;

pub(super) struct Link {
    /// This member's index in `members`.
    pub me: u64,
    pub members: Vec<String>,
    /// Random. Ids count up from it, so an answer to an earlier process is never taken for ours.
    pub boot: u64,
    next_id: AtomicU64,
    waiting: Mutex<HashMap<(u64, u64), oneshot::Sender<Answer>>>,
    outbox: Arc<Outbox>,
}

/// A call that has been sent. Dropping it gives up on the answer.
pub(super) struct Sent {
    link: Arc<Link>,
    to: u64,
    id: u64,
    answer: oneshot::Receiver<Answer>,
}

impl Link {
    pub fn new(owner: &Owner, random: u64, outbox: Arc<Outbox>) -> Self {
        // Within the 53 bits that every JSON library keeps exactly.
        let boot = random >> 12;
        Self {
            me: owner.members.iter().take_while(|&member| *member != owner.node).count() as u64,
            members: owner.members.clone(),
            boot,
            next_id: AtomicU64::new(boot),
            waiting: Mutex::default(),
            outbox,
        }
    }

    pub fn peers(&self) -> impl Iterator<Item = u64> + use<> {
        let me = self.me;
        (0..self.members.len() as u64).filter(move |&member| member != me)
    }

    pub fn name(&self, member: u64) -> &str {
        self.members.get(member as usize).map_or("an unknown member", String::as_str)
    }

    pub fn send(self: &Arc<Self>, to: u64, call: &Call) -> Sent {
        let (id, (sender, answer)) =
            (self.next_id.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        self.waiting.lock().insert((to, id), sender);
        self.transmit(to, &Rpc::Call { id, call });
        Sent { link: self.clone(), to, id, answer }
    }

    /// Sends a call that is harmless to repeat, again after each `interval`, until it is answered.
    pub async fn insist(self: &Arc<Self>, to: u64, call: &Call, interval: Duration) -> Answer {
        let mut sent = self.send(to, call);
        loop {
            match sent.answer_within(interval).await {
                Some(answer) => return answer,
                None => self.transmit(to, &Rpc::Call { id: sent.id, call }),
            }
        }
    }

    pub fn answer(&self, to: u64, id: u64, answer: Answer) {
        self.transmit(to, &Rpc::Answer { id, answer });
    }

    /// Hands an answer to whoever waits for it. Nobody does for one that is late or repeated.
    pub fn deliver(&self, from: u64, id: u64, answer: Answer) {
        if let Some(waiting) = self.waiting.lock().remove(&(from, id)) {
            let _ = waiting.send(answer);
        }
    }

    fn transmit(&self, to: u64, rpc: &Rpc<&Call>) {
        self.outbox.with(|output| output.send_to_peer(self.name(to), rpc));
    }
}

impl Sent {
    /// Not to be called again once it has given an answer.
    pub async fn answer_within(&mut self, patience: Duration) -> Option<Answer> {
        tokio::time::timeout(patience, &mut self.answer).await.ok()?.ok()
    }
}

impl Drop for Sent {
    fn drop(&mut self) {
        self.link.waiting.lock().remove(&(self.to, self.id));
    }
}
