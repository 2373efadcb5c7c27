//! Deduplicates and orders forwards on the leader. A *forward* is a numbered batch of writes from
//! one member. However often and in whatever order the network delivers them, each member's
//! forwards enter the log in their order, and at most once.
//!
//! A forward names a term, and is taken only by that term's leader. One process leads a term from
//! its start to its end, so that process's memory of the forwards it has seen is all that is needed.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use tokio::sync::{Mutex, watch};

use super::batch::{Verdict, WriteFailure};
use crate::cluster::membership::MemberId;
use crate::units::Term;

/// `R` is the state machine's receipt.
pub(crate) struct Forwards<R> {
    /// The term whose forwards are remembered. One for an earlier term may have been proposed and
    /// forgotten, so its outcome is unknown.
    term: Term,
    /// By the caller's id, and the random number that identifies its process.
    callers: HashMap<(MemberId, u64), Seen<R>>,
}

/// Which forward a call is.
#[derive(Clone, Copy)]
pub(crate) struct ForwardId {
    pub term: Term,
    pub member: MemberId,
    pub boot: u64,
    pub number: u64,
    /// The first forward whose answer the caller still waits for. If that is an earlier one, this
    /// may enter the log only straight after the one numbered before it.
    pub oldest: u64,
}

struct Seen<R> {
    /// The caller no longer waits for the forwards below this number, so their verdicts have been
    /// dropped.
    floor: u64,
    /// By number. One that is under way has no verdict yet.
    verdicts: BTreeMap<u64, Option<Verdict<R>>>,
    sequencer: Arc<Sequencer>,
}

pub(crate) enum Arrival<R> {
    /// This is the first copy, which is to be served in its turn.
    First(Arc<Sequencer>),
    Copy(Verdict<R>),
}

/// Lets one caller's forwards into the log in the order of their numbers.
#[derive(Default)]
pub(crate) struct Sequencer {
    /// The highest forward that has had its turn.
    last: watch::Sender<Option<Passed>>,
    turn: Mutex<()>,
}

#[derive(Clone, Copy, PartialEq)]
struct Passed {
    number: u64,
    was_taken: bool,
}

impl<R: Clone> Forwards<R> {
    /// For a process that starts in `term`, which an earlier process may have led.
    pub fn after(term: Term) -> Self {
        Self { term: Term(term.0 + 1), callers: HashMap::new() }
    }

    pub fn record_arrival(&mut self, id: ForwardId) -> Arrival<R> {
        let Some(seen) = self.caller(id) else {
            return Arrival::Copy(Err(WriteFailure::Uncertain(
                "the leader has changed".to_owned(),
            )));
        };
        seen.floor = seen.floor.max(id.oldest);
        while let Some(oldest) = seen.verdicts.first_entry().filter(|it| *it.key() < seen.floor) {
            oldest.remove();
        }
        if id.number < seen.floor {
            return Arrival::Copy(Err(WriteFailure::Overdue));
        }
        if let Some(verdict) = seen.verdicts.get(&id.number) {
            return Arrival::Copy(verdict.clone().unwrap_or(Err(WriteFailure::Overdue)));
        }
        seen.verdicts.insert(id.number, None);
        Arrival::First(seen.sequencer.clone())
    }

    /// Keeps the verdict for a retransmission, in case this answer is lost.
    pub fn settle(&mut self, id: ForwardId, verdict: &Verdict<R>) {
        if let Some(known) = self.caller(id).and_then(|seen| seen.verdicts.get_mut(&id.number)) {
            *known = Some(verdict.clone());
        }
    }

    fn caller(&mut self, id: ForwardId) -> Option<&mut Seen<R>> {
        if id.term < self.term {
            return None;
        }
        if id.term > self.term {
            *self = Self { term: id.term, callers: HashMap::new() };
        }
        let unseen = || Seen { floor: 0, verdicts: BTreeMap::new(), sequencer: Arc::default() };
        Some(self.callers.entry((id.member, id.boot)).or_insert_with(unseen))
    }
}

impl Sequencer {
    /// Returns once the forward that `id` must follow, if there is one, has had its turn.
    pub async fn reached(&self, id: ForwardId) {
        if id.oldest < id.number {
            let is_reached = |last: &Option<Passed>| {
                last.is_some_and(|last| last.number.saturating_add(1) >= id.number)
            };
            let _ = self.last.subscribe().wait_for(is_reached).await;
        }
    }

    /// Has `take` put the forward `id` into the log, unless it would be out of order there.
    pub async fn pass<T>(
        &self,
        id: ForwardId,
        take: impl Future<Output = Result<T, WriteFailure>>,
    ) -> Result<T, WriteFailure> {
        let _turn = self.turn.lock().await;
        let last = *self.last.borrow();
        let is_overtaken = last.is_some_and(|last| last.number > id.number);
        let follows = || last == Some(Passed { number: id.number - 1, was_taken: true });
        let taken = if !is_overtaken && (id.oldest >= id.number || follows()) {
            take.await
        } else {
            Err(WriteFailure::refused("the leader did not take the writes before this one"))
        };
        if !is_overtaken {
            self.last.send_replace(Some(Passed { number: id.number, was_taken: taken.is_ok() }));
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn id(number: u64, oldest: u64) -> ForwardId {
        ForwardId { term: Term(5), member: 1, boot: 7, number, oldest }
    }

    #[test]
    fn a_forward_is_first_only_once_however_late_its_copy_comes() {
        let mut forwards = Forwards::after(Term(4));
        let known = |forwards: &mut Forwards<&'static str>, id| match forwards.record_arrival(id) {
            Arrival::First(_) => None,
            Arrival::Copy(verdict) => Some(verdict),
        };
        let is_forgotten = |verdict| matches!(verdict, Some(Err(WriteFailure::Uncertain(_))));
        assert!(is_forgotten(known(&mut forwards, ForwardId { term: Term(4), ..id(0, 0) })));
        assert_eq!(known(&mut forwards, id(0, 0)), None);
        assert_eq!(known(&mut forwards, id(9, 9)), None);
        assert_eq!(known(&mut forwards, id(9, 9)), Some(Err(WriteFailure::Overdue)));
        forwards.settle(id(9, 9), &Ok(vec![Ok("receipt")]));
        assert_eq!(known(&mut forwards, id(9, 9)), Some(Ok(vec![Ok("receipt")])));
        assert_eq!(known(&mut forwards, id(0, 0)), Some(Err(WriteFailure::Overdue)));
        assert_eq!(
            known(&mut forwards, id(1, 0)),
            Some(Err(WriteFailure::Overdue)),
            "it was given up"
        );
        assert_eq!(known(&mut forwards, ForwardId { boot: 8, ..id(9, 9) }), None, "a restart");
        assert_eq!(known(&mut forwards, ForwardId { term: Term(6), ..id(9, 9) }), None);
        assert!(is_forgotten(known(&mut forwards, id(9, 9))));
    }

    #[test]
    fn a_forward_enters_the_log_neither_before_an_earlier_one_nor_after_a_later() {
        let sequencer = Sequencer::default();
        let enters = |id, has_space: bool| {
            let take = async { has_space.then_some(()).ok_or(WriteFailure::refused("no space")) };
            sequencer.pass(id, take).now_or_never().unwrap().is_ok()
        };
        assert!(sequencer.reached(id(1, 0)).now_or_never().is_none());
        assert!(enters(id(0, 0), true));
        assert!(sequencer.reached(id(1, 0)).now_or_never().is_some());
        assert!(!enters(id(1, 0), false));
        assert!(!enters(id(2, 0), true), "the one before it was refused");
        assert!(enters(id(4, 4), true), "the caller has given up on all before it");
        assert!(!enters(id(3, 3), true), "it comes late");
        assert!(enters(id(5, 4), true));
        assert!(!enters(id(7, 4), true), "the one before it is missing");
    }
}
