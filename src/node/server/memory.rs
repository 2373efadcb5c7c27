//! Bounds the memory that requests and replies take, over all connections together.
//!
//! Each connection has a small allowance, so small requests get through whatever the others do. What
//! it holds beyond that comes out of one budget. While the budget is used up, a connection that needs
//! more waits for its *turn*, in which it alone may take one more message and its reply. So half-read
//! messages cannot wait for each other for ever.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, OwnedMutexGuard};

const BUDGET_BYTES: usize = 256 << 20;

/// A connection may always hold this much in requests, and as much again in replies.
pub(super) const ALLOWANCE_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(super) struct Memory {
    used_bytes: AtomicUsize,
    /// Whoever holds it has the turn. It is handed on in the order of asking.
    turns: Arc<Mutex<()>>,
}

impl Memory {
    /// How much of the budget is used.
    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Ordering::Relaxed)
    }

    pub fn is_short(&self) -> bool {
        self.used_bytes() >= BUDGET_BYTES
    }
}

/// One connection's part of the memory. It is given back when this is dropped.
pub(super) struct Share {
    memory: Arc<Memory>,
    /// These two count only what is beyond the allowance.
    request_bytes: usize,
    reply_bytes: usize,
    turn: Turn,
}

enum Turn {
    Unwanted,
    Awaited(BoxFuture<'static, OwnedMutexGuard<()>>),
    Held { _guard: OwnedMutexGuard<()>, has_replied: bool },
}

impl Share {
    pub fn new(memory: Arc<Memory>) -> Self {
        Self { memory, request_bytes: 0, reply_bytes: 0, turn: Turn::Unwanted }
    }

    pub fn hold_requests(&mut self, size_bytes: usize) {
        recount(&self.memory, &mut self.request_bytes, size_bytes);
    }

    pub fn hold_replies(&mut self, size_bytes: usize) {
        recount(&self.memory, &mut self.reply_bytes, size_bytes);
    }

    /// Whether it holds more than its allowance.
    pub fn draws_on_budget(&self) -> bool {
        self.request_bytes + self.reply_bytes > 0
    }

    /// Whether it may take more than its allowance.
    pub fn may_grow(&self) -> bool {
        !self.memory.is_short() || matches!(self.turn, Turn::Held { has_replied: false, .. })
    }

    /// Joins the end of the line, unless it is in it.
    pub fn ask_for_turn(&mut self) {
        if !self.awaits_turn() {
            self.turn = Turn::Awaited(Box::pin(self.memory.turns.clone().lock_owned()));
        }
    }

    pub fn awaits_turn(&self) -> bool {
        matches!(self.turn, Turn::Awaited(_))
    }

    /// Returns when a turn that was asked for has come. Dropping this keeps the place in the line.
    pub async fn turn_comes(&mut self) {
        let Turn::Awaited(turn) = &mut self.turn else { return std::future::pending().await };
        self.turn = Turn::Held { _guard: turn.await, has_replied: false };
    }

    pub fn note_reply(&mut self) {
        if let Turn::Held { has_replied, .. } = &mut self.turn {
            *has_replied = true;
        }
    }

    /// Passes the turn on if it is of no more use. A connection `is_busy` while a request is being
    /// worked on or a reply is being sent.
    pub fn review_turn(&mut self, is_busy: bool) {
        let is_over = match self.turn {
            Turn::Held { has_replied, .. } => !is_busy && (has_replied || !self.draws_on_budget()),
            Turn::Unwanted | Turn::Awaited(_) => false,
        };
        if is_over || !self.memory.is_short() {
            self.give_up_turn();
        }
    }

    pub fn give_up_turn(&mut self) {
        self.turn = Turn::Unwanted;
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.hold_requests(0);
        self.hold_replies(0);
    }
}

fn recount(memory: &Memory, counted_bytes: &mut usize, size_bytes: usize) {
    let excess_bytes = size_bytes.saturating_sub(ALLOWANCE_BYTES);
    if excess_bytes != *counted_bytes {
        memory.used_bytes.fetch_add(excess_bytes, Ordering::Relaxed);
        memory.used_bytes.fetch_sub(*counted_bytes, Ordering::Relaxed);
        *counted_bytes = excess_bytes;
    }
}
