//! The queue of this member's writes, and the task that takes them to the leader in their order.
//!
//! The writes that are waiting go as one batch, and several batches are on their way at once. Three
//! rules keep the order among the writes that take effect:
//!
//! 1. The leader takes a member's batches only in their order; see [`forward`](super::forward).
//! 2. After a failed write, or a change of leader, nothing is sent until all batches in flight are
//!    answered.
//! 3. A refused write is proposed anew only if every write after it was refused too.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesOrdered;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::batch::{BATCH_BYTES, BATCH_COMMANDS, BATCHES_IN_FLIGHT, Verdict, WriteFailure};
use super::requests::{NoLeader, Requests};
use super::submission::Submission;
use crate::cluster::election::failure_detector::Leadership;
use crate::cluster::machine::Replicable;
use crate::cluster::settings::Settings;

const UNSETTLED: &str = "earlier writes still await their outcome; try again";

/// The pause before another try doubles with each failure in a row, up to this many times.
const MOST_DOUBLINGS: u32 = 5;

/// The submissions of a batch, and what came of it.
type Completed<R> = (Vec<Submission<R>>, Verdict<R>);

pub(crate) struct Dispatch<S: Replicable> {
    requests: Arc<Requests<S>>,
    settings: Settings,
    arrivals: mpsc::UnboundedReceiver<Submission<S::Receipt>>,
    waiting: VecDeque<Submission<S::Receipt>>,
    in_flight: FuturesOrdered<BoxFuture<'static, Completed<S::Receipt>>>,
    /// Whom the batches in flight were sent to.
    addressee: Option<Leadership>,
    next_number: u64,
    /// What was refused, and why. It is retried ahead of the waiting writes.
    refused: Vec<(Submission<S::Receipt>, WriteFailure)>,
    /// A write has failed, and others may still be in flight.
    is_set_back: bool,
    setbacks_in_a_row: u32,
    /// When to try again, while writes are held up.
    next_try: Option<Instant>,
}

impl<S: Replicable> Dispatch<S> {
    pub fn new(
        requests: &Arc<Requests<S>>,
        arrivals: mpsc::UnboundedReceiver<Submission<S::Receipt>>,
        settings: Settings,
    ) -> Self {
        Self {
            requests: requests.clone(),
            settings,
            arrivals,
            waiting: VecDeque::new(),
            in_flight: FuturesOrdered::new(),
            addressee: None,
            next_number: 0,
            refused: Vec::new(),
            is_set_back: false,
            setbacks_in_a_row: 0,
            next_try: None,
        }
    }

    pub async fn run(mut self) {
        loop {
            let next_try = self.next_try;
            let pause_ends = async move {
                match next_try {
                    Some(next_try) => sleep_until(next_try).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                Some(completed) = self.in_flight.next() => self.complete(completed),
                () = pause_ends => self.next_try = None,
                Some(arrival) = self.arrivals.recv() => self.waiting.push_back(arrival),
            }
            while let Ok(arrival) = self.arrivals.try_recv() {
                self.waiting.push_back(arrival);
            }
            if self.is_set_back && self.in_flight.is_empty() {
                self.requeue_refused();
            }
            if self.next_try.is_none() && !self.waiting.is_empty() {
                self.send_waiting();
            }
        }
    }

    /// Sends as much as may be in flight, or arranges for another try.
    fn send_waiting(&mut self) {
        let (raft, leading) = match self.requests.leader_now() {
            Ok(found) => found,
            Err(NoLeader::Yet) => return self.hold_up(&self.requests.why_no_leader()),
            Err(NoLeader::Ever(why)) => {
                return self.waiting.drain(..).for_each(|submission| submission.turn_away(&why));
            }
        };
        if !self.in_flight.is_empty() && (self.is_set_back || self.addressee != Some(leading)) {
            return self.hold_up(UNSETTLED);
        }
        self.addressee = Some(leading);
        while self.in_flight.len() < BATCHES_IN_FLIGHT && !self.waiting.is_empty() {
            let submissions = self.take_a_batch();
            let batch = submissions.iter().flat_map(Submission::commands).cloned().collect();
            let numbers = self.next_number - self.in_flight.len() as u64..=self.next_number;
            self.next_number += 1;
            let (requests, raft) = (self.requests.clone(), raft.clone());
            self.in_flight.push_back(Box::pin(async move {
                (submissions, requests.forward(&raft, leading, numbers, batch).await)
            }));
        }
    }

    fn take_a_batch(&mut self) -> Vec<Submission<S::Receipt>> {
        let (mut commands, mut size_bytes) = (0, 0);
        let fitting = self.waiting.iter().take_while(|submission| {
            commands += submission.commands().len();
            size_bytes += submission.size_bytes();
            commands <= BATCH_COMMANDS && size_bytes <= BATCH_BYTES
        });
        let count = fitting.count().max(1);
        self.waiting.drain(..count).collect()
    }

    /// Answers the submissions of the oldest batch, except for the refused writes at its end, which
    /// may be retried.
    fn complete(&mut self, (submissions, verdict): Completed<S::Receipt>) {
        let count = submissions.iter().map(|submission| submission.commands().len()).sum();
        let outcomes = verdict.unwrap_or_else(|failure| vec![Err(failure); count]);
        if outcomes.iter().all(Result::is_ok) {
            self.setbacks_in_a_row = 0;
        } else {
            self.is_set_back = true;
        }
        let mut outcomes = outcomes.into_iter();
        for mut submission in submissions {
            let own = &outcomes.as_slice()[..submission.commands().len()];
            let is_refused =
                |it: &&Result<_, WriteFailure>| it.as_ref().is_err_and(WriteFailure::is_refusal);
            let refused = own.iter().rev().take_while(is_refused).count();
            let settled = own.len() - refused;
            if settled > 0 {
                self.refused.drain(..).for_each(|(earlier, failure)| earlier.fail(&failure));
            }
            submission.settle(outcomes.by_ref().take(settled));
            match outcomes.by_ref().take(refused).filter_map(Result::err).reduce(|first, _| first) {
                Some(failure) => self.refused.push((submission, failure)),
                None => submission.finish(),
            }
        }
    }

    /// Puts back what was refused, unless it has been tried for long enough.
    fn requeue_refused(&mut self) {
        self.is_set_back = false;
        // The later ones were most likely refused only because the first was.
        let Some(cause) = self.refused.first().map(|(_, failure)| failure.clone()) else { return };
        for (submission, _) in self.refused.drain(..).rev() {
            self.waiting.push_front(submission);
        }
        if cause == WriteFailure::TransferringLeadership {
            let deadline = Instant::now() + self.settings.outcome_wait();
            self.waiting.iter_mut().for_each(|submission| submission.await_transfer(deadline));
        }
        self.hold_up(&cause.into_error().to_string());
    }

    /// Schedules the next try, and fails with `why` the writes whose deadline comes before it.
    fn hold_up(&mut self, why: &str) {
        let shortest = self.settings.shortest_write_retry_pause();
        let now = Instant::now();
        let next_try = now + shortest * (1 << self.setbacks_in_a_row.min(MOST_DOUBLINGS));
        self.setbacks_in_a_row = self.setbacks_in_a_row.saturating_add(1);
        let deadline = now + self.requests.leader_wait();
        for mut submission in std::mem::take(&mut self.waiting) {
            if submission.deadline_or(deadline) > next_try {
                self.waiting.push_back(submission);
            } else {
                submission.turn_away(why);
            }
        }
        self.next_try = Some(next_try);
    }
}
