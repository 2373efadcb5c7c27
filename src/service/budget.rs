//! The memory budget: one count of the bytes that requests, waiting reads and replies hold.
//!
//! There are two ways to draw on it. Work that can be refused takes a [`Charge`] from a [`Quota`]. A
//! connection can be slowed down instead, and keeps an [`Account`].
//!
//! Each account has a small allowance outside the budget, so small requests get through whatever the
//! other clients do. While the budget is used up, an account that needs more waits for its turn, in
//! which it alone may finish one message and its reply. Without turns, half-read messages could fill
//! the budget and wait for each other for ever.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, OwnedMutexGuard, OwnedSemaphorePermit, Semaphore};

const BUDGET_BYTES: usize = 256 << 20;

/// The part of the budget that is reserved for the workers. What they read, parse or encode cannot
/// be counted until they are done, and the allocator keeps some freed memory for each of their
/// threads.
const WORKERS_BYTES: usize = 128 << 20;

/// An account may always hold this much in requests, and as much again in replies.
pub(crate) const ALLOWANCE_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(crate) struct Budget {
    used_bytes: AtomicUsize,
    /// Whoever holds this lock has the turn. It is granted in the order of asking.
    turn: Arc<Mutex<()>>,
}

impl Budget {
    pub fn is_used_up(&self) -> bool {
        self.used_bytes.load(Ordering::Relaxed) >= BUDGET_BYTES - WORKERS_BYTES
    }

    fn recount(&self, old_bytes: usize, new_bytes: usize) {
        if old_bytes != new_bytes {
            self.used_bytes.fetch_add(new_bytes, Ordering::Relaxed);
            self.used_bytes.fetch_sub(old_bytes, Ordering::Relaxed);
        }
    }
}

/// The most that one kind of work may take of the budget.
pub(crate) struct Quota {
    budget: Arc<Budget>,
    free_bytes: Arc<Semaphore>,
}

/// Bytes of a quota. They are given back when this is dropped.
pub(crate) struct Charge {
    budget: Arc<Budget>,
    bytes: OwnedSemaphorePermit,
}

impl Quota {
    pub fn new(budget: &Arc<Budget>, limit_bytes: usize) -> Self {
        Self { budget: budget.clone(), free_bytes: Arc::new(Semaphore::new(limit_bytes)) }
    }

    /// `None` if that would exceed the quota.
    pub fn charge(&self, size_bytes: usize) -> Option<Charge> {
        let count = u32::try_from(size_bytes).ok()?;
        let bytes = self.free_bytes.clone().try_acquire_many_owned(count).ok()?;
        self.budget.recount(0, size_bytes);
        Some(Charge { budget: self.budget.clone(), bytes })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.recount(self.bytes.num_permits(), 0);
    }
}

/// What one connection holds. It is given back when this is dropped.
pub(crate) struct Account {
    budget: Arc<Budget>,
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

impl Account {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self { budget, request_bytes: 0, reply_bytes: 0, turn: Turn::Unwanted }
    }

    pub fn hold_requests(&mut self, size_bytes: usize) {
        let excess_bytes = size_bytes.saturating_sub(ALLOWANCE_BYTES);
        self.budget.recount(std::mem::replace(&mut self.request_bytes, excess_bytes), excess_bytes);
    }

    pub fn hold_replies(&mut self, size_bytes: usize) {
        let excess_bytes = size_bytes.saturating_sub(ALLOWANCE_BYTES);
        self.budget.recount(std::mem::replace(&mut self.reply_bytes, excess_bytes), excess_bytes);
    }

    /// Whether it holds more than its allowance.
    pub fn draws_on_budget(&self) -> bool {
        self.request_bytes + self.reply_bytes > 0
    }

    /// Whether it may take more than its allowance.
    pub fn may_grow(&self) -> bool {
        !self.budget.is_used_up() || matches!(self.turn, Turn::Held { has_replied: false, .. })
    }

    /// Queues for a turn, unless it is queued already. A turn that it holds is given up.
    pub fn ask_for_turn(&mut self) {
        if !self.awaits_turn() {
            self.turn = Turn::Awaited(Box::pin(self.budget.turn.clone().lock_owned()));
        }
    }

    pub fn awaits_turn(&self) -> bool {
        matches!(self.turn, Turn::Awaited(_))
    }

    /// Returns when a turn that was asked for has come. Dropping this keeps the place in the queue.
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
        if is_over || !self.budget.is_used_up() {
            self.give_up_turn();
        }
    }

    pub fn give_up_turn(&mut self) {
        self.turn = Turn::Unwanted;
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.budget.recount(self.request_bytes + self.reply_bytes, 0);
    }
}
