//! Looks for a member that still holds what a read asks for, since each member compacts for itself.

use crate::client::replies::compacted_below;
use crate::net::Address;

/// The server that a reply came from, and all that hold a copy of the log.
pub(super) struct Servers {
    pub asked: Address,
    pub holders: Vec<Address>,
}

/// The members that one read has tried, and the best reply so far.
#[derive(Default)]
pub(super) struct Search {
    lacking: Vec<Address>,
    /// The lowest [`compacted_below`] so far, and the reply that had it.
    best: Option<(u64, Box<[u8]>)>,
    has_ended: bool,
}

pub(super) enum Finding {
    /// The reply stands.
    Accept,
    AskAnother,
    /// No member that answers holds it all, and this reply comes nearest.
    Settle(Box<[u8]>),
}

impl Search {
    pub fn take(&mut self, reply: &[u8], servers: &Servers) -> Finding {
        let Some(start) = compacted_below(reply).filter(|_| !self.has_ended) else {
            return Finding::Accept;
        };
        let best = self.best.take().filter(|(best, _)| *best < start);
        let best = best.unwrap_or_else(|| (start, reply.into()));
        // Servers are tried in turn, so if one comes up again, those not yet heard are out of reach.
        let is_repeat = self.lacking.contains(&servers.asked);
        self.lacking.push(servers.asked.clone());
        let is_alone = servers.holders.len() == 1;
        if is_repeat || is_alone || servers.holders.iter().all(|it| self.lacking.contains(it)) {
            self.has_ended = true;
            return Finding::Settle(best.1);
        }
        self.best = Some(best);
        Finding::AskAnother
    }
}
