//! A member's reads that found nothing to return, and wait for something.
//!
//! Such a read was ordered when it came, and the state only moves on from there through committed
//! entries. So it is linearizable whenever it is answered. One task looks at all of them each time
//! that entries are applied. They have a budget of their own, and so cannot crowd out other requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep_until};

use super::{queries, replicated};
use crate::cluster::{Member, Permit};
use crate::log::Log;
use crate::protocol::request::Query;
use crate::protocol::{Code, Failure, Reply, ReplyTo};
use crate::state::State;
use crate::store::machine::Machine;
use crate::units::Offset;

const BUDGET_BYTES: u32 = 32 << 20;

/// What a read is charged besides its texts, and what each key of a `poll` is.
const READ_BYTES: usize = 1 << 10;
const KEY_BYTES: usize = 96;

/// Answers that are made in one go, which bounds the memory that they take.
const ANSWERS_AT_ONCE: usize = 16;

pub(super) struct Waits {
    parked: Mutex<Vec<Parked>>,
    budget: Arc<Semaphore>,
    /// A read was parked, or the input has ended.
    changed: Notify,
    is_ending: AtomicBool,
}

struct Parked {
    query: Query,
    reply_to: ReplyTo,
    deadline: Instant,
    /// The entries below this hold nothing for it.
    seen: Offset,
    permit: Permit,
}

/// A read whose wait is over.
pub(super) struct Finished {
    pub answer: Result<Reply, Failure>,
    pub reply_to: ReplyTo,
    /// To be dropped once the answer is given.
    pub permit: Permit,
}

impl Waits {
    pub fn new() -> Self {
        Self {
            parked: Mutex::default(),
            budget: Arc::new(Semaphore::new(BUDGET_BYTES as usize)),
            changed: Notify::new(),
            is_ending: AtomicBool::new(false),
        }
    }

    /// Takes over a read that came at `arrival`, unless there is no room for it.
    pub fn park(&self, query: Query, reply_to: &ReplyTo, arrival: Instant) -> Result<(), Failure> {
        let charge = u32::try_from(size_bytes(&query, reply_to)).unwrap_or(u32::MAX);
        let Ok(permit) = self.budget.clone().try_acquire_many_owned(charge) else {
            return Err(Code::Unavailable.because("too many reads are waiting; try again"));
        };
        let (reply_to, deadline) = (reply_to.clone(), arrival + query.wait());
        self.parked.lock().push(Parked { query, reply_to, deadline, seen: Offset(0), permit });
        self.changed.notify_one();
        Ok(())
    }

    /// Cuts short every wait, also those still to come.
    pub fn end(&self) {
        self.is_ending.store(true, Ordering::Relaxed);
        self.changed.notify_one();
    }

    /// Returns once every read that was parked has been answered.
    pub async fn drained(&self) {
        let _ = self.budget.acquire_many(BUDGET_BYTES).await;
    }

    /// Sleeps until a read may be done, and returns some that are. Only one task may call it.
    pub async fn finished(&self, member: &Member<State>) -> Vec<Finished> {
        self.sleep(member).await;
        let parked = std::mem::take(&mut *self.parked.lock());
        let (now, is_ending) = (Instant::now(), self.is_ending.load(Ordering::Relaxed));
        let looked = member.with_store(move |store| {
            let machine = replicated::frozen(store);
            let (mut finished, mut waiting) = (Vec::new(), Vec::new());
            for mut read in parked {
                let is_late = is_ending || read.deadline <= now;
                if finished.len() < ANSWERS_AT_ONCE
                    && let Some(answer) = read.look(store.log(), &machine, is_late)
                {
                    finished.push(Finished {
                        answer,
                        reply_to: read.reply_to,
                        permit: read.permit,
                    });
                } else {
                    waiting.push(read);
                }
            }
            (finished, waiting)
        });
        let (finished, waiting) = looked.await;
        // Those that have waited longest stay first.
        self.parked.lock().splice(..0, waiting);
        finished
    }

    async fn sleep(&self, member: &Member<State>) {
        loop {
            let deadline = self.parked.lock().iter().map(|read| read.deadline).min();
            let seen = self.parked.lock().iter().map(|read| read.seen).min();
            let (Some(deadline), Some(seen)) = (deadline, seen) else {
                self.changed.notified().await;
                continue;
            };
            if self.is_ending.load(Ordering::Relaxed) {
                return;
            }
            tokio::select! {
                biased;
                () = member.applied_past(seen) => return,
                () = sleep_until(deadline) => return,
                () = self.changed.notified() => {}
            }
        }
    }
}

impl Parked {
    /// The answer, if there is something to return or no time left.
    fn look(
        &mut self,
        log: &Log,
        machine: &Machine<State>,
        is_late: bool,
    ) -> Option<Result<Reply, Failure>> {
        if !is_late && self.seen >= machine.applied.offset {
            return None;
        }
        let answer = queries::answer(&self.query, log, machine);
        if is_late || !answer.as_ref().is_ok_and(Reply::is_empty_page) {
            return Some(answer);
        }
        self.seen = machine.applied.offset;
        // What a scan has passed over is not read again, and may be compacted.
        if let Query::WalScan { offset, .. } = &mut self.query {
            *offset = self.seen.max(*offset);
        }
        None
    }
}

/// About how much memory a parked read holds.
fn size_bytes(query: &Query, reply_to: &ReplyTo) -> usize {
    let route_bytes = reply_to.route.as_ref().map_or(0, |route| route.src.len() + route.dest.len());
    let key_bytes = match query {
        Query::Poll { offsets, .. } => offsets.keys().map(|key| KEY_BYTES + key.len()).sum(),
        _ => 0,
    };
    READ_BYTES + route_bytes + key_bytes
}
