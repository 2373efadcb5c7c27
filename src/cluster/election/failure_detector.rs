//! The failure detector: whether there is a live leader, and whether this member's network and disk
//! work. Its timeouts adapt to the measured round trips and disk writes.
//!
//! All of this serves availability alone. No clock decides what is committed, or what a read sees.

use std::sync::Arc;
use std::time::Duration;

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::cluster::machine::Replicable;
use crate::cluster::membership::MemberId;
use crate::cluster::raft::applier::Raft;
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::raft::types::{Vote, our_vote};
use crate::cluster::rpc::link::Link;
use crate::cluster::settings::Settings;
use crate::cluster::throttle::LogThrottle;
use crate::units::Term;

pub(crate) struct FailureDetector<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    log: LogStore<S>,
    settings: Settings,
    /// The newest leader that has called, and when it was last known to have a majority.
    contact: Mutex<Option<(Leadership, Instant)>>,
    /// When a leader last answered that a write's outcome is unknown, as it does when it loses
    /// office.
    doubted: Mutex<Option<Instant>>,
}

/// Who leads which term.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Leadership {
    pub member: MemberId,
    pub term: Term,
}

impl<S: Replicable> FailureDetector<S> {
    pub fn new(link: &Arc<Link<S::Receipt>>, log: &LogStore<S>, settings: Settings) -> Arc<Self> {
        Arc::new(Self {
            link: link.clone(),
            log: log.clone(),
            settings,
            contact: Mutex::default(),
            doubted: Mutex::default(),
        })
    }

    /// What a slow network and a slow disk add to each timeout. An election takes two round trips,
    /// and four writes one after another.
    pub fn adaptive_margin(&self) -> Duration {
        let measured = self.link.majority_round_trip() * 2 + self.log.disk_watch().typical() * 4;
        measured.min(self.settings.longest_adaptive_margin())
    }

    /// Waits for the `outcome` of a write for as long as it may reasonably take.
    pub async fn await_outcome<T>(&self, outcome: impl Future<Output = T>) -> Option<T> {
        let overdue = async {
            sleep(self.settings.outcome_wait()).await;
            sleep(self.adaptive_margin()).await;
            while self.link.is_moving_bulk() {
                sleep(self.settings.heartbeat_interval()).await;
            }
        };
        tokio::select! {
            biased;
            outcome = timeout(self.settings.longest_outcome_wait(), outcome) => outcome.ok(),
            () = overdue => None,
        }
    }

    /// Records a call from the leader with `vote`, which has had no response from a majority for
    /// `unheard`.
    ///
    /// The election timeout runs from that response, and not from this call. So a leader that can
    /// send but not receive is replaced as soon as a dead one would be.
    pub fn hear_leader(&self, vote: Vote, unheard: Duration) {
        if self.log.vote().is_some_and(|own| own.partial_cmp(&vote).is_none_or(|it| it.is_gt())) {
            return;
        }
        let vote = our_vote(&vote);
        let leadership = Leadership { member: vote.member, term: vote.term };
        let overdue = unheard.saturating_sub(self.settings.heartbeat_interval());
        let Some(confirmed) = Instant::now().checked_sub(overdue) else { return };
        let mut contact = self.contact.lock();
        if contact.is_none_or(|(known, at)| (known.term, at) < (leadership.term, confirmed)) {
            *contact = Some((leadership, confirmed));
        }
    }

    /// Treats the leader as failed until it is heard again, so that no more writes are sent to it
    /// and end with an unknown outcome.
    pub fn doubt_leader(&self) {
        *self.doubted.lock() = Some(Instant::now());
    }

    /// When another member was last known to lead a majority.
    pub fn leader_heard(&self) -> Option<Instant> {
        self.contact.lock().map(|(_, at)| at)
    }

    /// The leader, unless it has not been heard for a while or cannot do its job.
    pub fn live_leader(&self, raft: &Raft<S>) -> Option<Leadership> {
        if let Some(term) = self.term_led(raft) {
            return self
                .leaders_trouble()
                .is_none()
                .then(|| Leadership { member: self.link.me(), term });
        }
        let (leadership, at) = (*self.contact.lock())?;
        let is_live = at.elapsed() < self.settings.lease() + self.adaptive_margin()
            && Some(at) > *self.doubted.lock();
        (is_live && leadership.term >= self.log.term_and_last_id().term).then_some(leadership)
    }

    /// The term that this member leads, if any. Raft may be blocked on the disk and still think
    /// that it leads, so a call from a later leader overrules it.
    pub fn term_led(&self, raft: &Raft<S>) -> Option<Term> {
        let metrics = raft.metrics();
        let metrics = metrics.borrow_watched();
        let term = Term(metrics.current_term);
        let is_superseded = self.contact.lock().is_some_and(|(other, _)| other.term > term);
        (metrics.state == ServerState::Leader && !is_superseded).then_some(term)
    }

    /// Why this member cannot serve requests as a leader, if it cannot.
    pub fn leaders_trouble(&self) -> Option<&'static str> {
        if self.disk_is_stuck() {
            return Some("the leader cannot write to its disk");
        }
        let silence = self.link.majority_silence();
        // The first comparison is a shortcut, which saves computing the margin for every request.
        let is_cut_off = silence >= self.settings.lease()
            && silence >= self.settings.lease() + self.adaptive_margin();
        is_cut_off.then_some("the leader cannot reach a majority")
    }

    /// Whether a write is long overdue, because the disk hangs or is full. Anything passed to Raft
    /// then would only queue up in memory.
    pub fn disk_is_stuck(&self) -> bool {
        let watch = self.log.disk_watch();
        watch.longest_wait() > self.settings.disk_timeout().max(watch.typical() * 4)
    }

    /// Returns once the disk hangs. A full disk does not count, since it answers with an error.
    pub async fn disk_hangs(&self) {
        loop {
            // Sleep first, to give the caller's work a chance: what needs no sync may still finish.
            sleep(self.settings.heartbeat_interval()).await;
            if self.disk_is_stuck() && !self.log.is_stalled() {
                return;
            }
        }
    }

    /// The task that tells the operator of a disk that is slow or stuck.
    pub async fn report_disk(self: Arc<Self>) {
        let mut was_stuck = false;
        let slow_disk_warning = LogThrottle::default();
        loop {
            sleep(self.settings.heartbeat_interval()).await;
            let is_stuck = self.disk_is_stuck();
            if is_stuck && !was_stuck {
                tracing::error!(
                    "a write has waited {:.1?} for the disk; this member neither leads nor follows \
                     until it goes through",
                    self.log.disk_watch().longest_wait()
                );
            } else if was_stuck && !is_stuck {
                tracing::info!("the disk takes writes again");
            }
            was_stuck = is_stuck;

            let typical = self.log.disk_watch().typical();
            if typical >= self.settings.slow_write() && slow_disk_warning.allows() {
                tracing::warn!(
                    "the disk is slow: a synced write takes {typical:.0?}, and elections wait \
                     longer to allow for it"
                );
            }
        }
    }
}
