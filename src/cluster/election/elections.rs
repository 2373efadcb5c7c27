//! When a member sends heartbeats, stands for election, and gives its vote.
//!
//! openraft counts the votes, but the timers are here, so that they can
//! [adapt](FailureDetector::adaptive_margin) to the network and the disk. A member stands only
//! after a pre-vote shows that it would win, so one that was merely cut off does not depose a
//! working leader.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::raft::TransferLeaderRequest;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::failure_detector::FailureDetector;
use super::rules::{Elector, LeaderState};
use crate::cluster::machine::Replicable;
use crate::cluster::membership::MemberId;
use crate::cluster::raft::applier::Raft;
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::raft::types::LogId;
use crate::cluster::raft::workarounds;
use crate::cluster::recovery::rejoin::Rejoin;
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Call, Candidacy, WireId, WireVote};
use crate::cluster::settings::Settings;

/// The pause after an election doubles with each that failed in a row, up to this many times.
const MOST_DOUBLINGS: u32 = 3;

pub(crate) struct Elections<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    log: LogStore<S>,
    rejoin: Arc<Rejoin<S>>,
    detector: Arc<FailureDetector<S>>,
    settings: Settings,
    ballots: Mutex<Ballots>,
    is_retired: AtomicBool,
    rng: Mutex<Rng>,
}

/// The votes that this member has cast, for itself or another, since it last knew of a leader.
#[derive(Default)]
struct Ballots {
    count: u32,
    /// When the last of them was cast.
    cast: Option<Instant>,
}

impl<S: Replicable> Elections<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        log: &LogStore<S>,
        rejoin: &Arc<Rejoin<S>>,
        detector: &Arc<FailureDetector<S>>,
        settings: Settings,
        seed: u64,
    ) -> Arc<Self> {
        Arc::new(Self {
            link: link.clone(),
            log: log.clone(),
            rejoin: rejoin.clone(),
            detector: detector.clone(),
            settings,
            ballots: Mutex::default(),
            is_retired: AtomicBool::new(false),
            rng: Mutex::new(Rng::with_seed(seed)),
        })
    }

    /// Keeps this member from standing for election again.
    pub fn retire(&self) {
        self.is_retired.store(true, Ordering::Relaxed);
    }

    pub fn may_stand(&self) -> bool {
        self.elector().may_stand()
    }

    /// Sends heartbeats while this member leads, and stands for election when no leader is heard.
    /// It returns only when Raft stops.
    pub async fn run_timers(&self, raft: &Raft<S>) -> io::Result<Infallible> {
        let tick = self.settings.heartbeat_interval();
        // The first election is delayed, to give an existing leader time to call. The first founder
        // of a new cluster does not wait, nor does a sole voter.
        let me = self.link.me();
        let founds = me == 0 && !self.log.term_and_last_id().has_history();
        let is_alone = self.link.book().latest().roster.is_majority(|voter| voter == me);
        let mut not_before = Instant::now();
        if !founds && !is_alone {
            not_before += self.settings.election_pause().mul_f64(1.0 + self.jitter());
        }
        let mut jitter = self.jitter();
        loop {
            if self.detector.term_led(raft).is_some() {
                *self.ballots.lock() = Ballots::default();
                not_before = Instant::now() + self.leader_timeout(jitter);
                // A leader whose disk is stuck sends no heartbeats, so that the others elect one
                // that can write.
                if !self.detector.disk_is_stuck() {
                    raft.trigger().heartbeat().await.map_err(io::Error::other)?;
                }
                sleep(tick).await;
                continue;
            }
            let due = self.due(jitter).map_or(not_before, |due| due.max(not_before));
            if Instant::now() < due {
                sleep_until(due.min(Instant::now() + tick)).await;
            } else if !self.may_stand() {
                sleep(tick).await;
            } else if self.would_win(raft, jitter).await {
                self.note_ballot();
                jitter = self.jitter();
                raft.trigger().elect(false).await.map_err(io::Error::other)?;
            }
        }
    }

    /// Whether this member would vote for a candidate whose log ends with `last`.
    pub fn pre_vote(&self, raft: &Raft<S>, last: Option<WireId>) -> Answer<S::Receipt> {
        let leader = if Some(Instant::now()) < self.ballot_settled(0.0) {
            LeaderState::BeingElected
        } else if self.detector.live_leader(raft).is_some() {
            LeaderState::Live
        } else {
            LeaderState::Missing
        };
        Answer::Willing(self.elector().grants_pre_vote(last.map(LogId::from), leader))
    }

    pub async fn vote(&self, raft: &Raft<S>, asked: Candidacy) -> Option<Answer<S::Receipt>> {
        let last = asked.last.map(LogId::from);
        let has_leader = self.detector.live_leader(raft).is_some();
        if !self.elector().considers_vote(last, has_leader, asked.is_transfer) {
            return None;
        }

        let voted_before = self.log.vote();
        let response = workarounds::vote_ignoring_lease(raft, asked.vote.into(), last).await?;
        if response.vote_granted && voted_before != Some(response.vote) {
            self.note_ballot();
        }
        let last = response.last_log_id.map(Into::into);
        Some(Answer::Voted { vote: response.vote.into(), granted: response.vote_granted, last })
    }

    /// Raft's TimeoutNow: stands at once, as the transferee of the leader with `vote`, whose log
    /// ends with `last`.
    pub async fn timeout_now(
        &self,
        raft: &Raft<S>,
        vote: WireVote,
        last: Option<WireId>,
    ) -> Option<Answer<S::Receipt>> {
        if !self.may_stand() {
            return None;
        }
        let request = TransferLeaderRequest::new(vote.into(), self.link.me(), last.map(Into::into));
        raft.handle_transfer_leader(request).await.ok()?.ok()?;
        self.note_ballot();
        Some(Answer::Accepted)
    }

    fn elector(&self) -> Elector {
        Elector {
            last: self.log.last_id(),
            catching_up_to: self.rejoin.catching_up_to(),
            is_voter: self.link.book().latest().roster.is_voter(self.link.me()),
            is_stopping: self.is_retired.load(Ordering::Relaxed),
            disk_is_stuck: self.detector.disk_is_stuck(),
            knows_of_a_cluster: self.link.gate().knows_of_a_cluster(),
        }
    }

    /// The pre-vote: asks the other voters until a majority is willing. False if there is no longer
    /// a reason to stand, as when a leader is heard.
    async fn would_win(&self, raft: &Raft<S>, jitter: f64) -> bool {
        let is_due = || {
            Some(Instant::now()) >= self.due(jitter)
                && self.detector.term_led(raft).is_none()
                && self.may_stand()
        };
        let majority = async {
            let (me, latest) = (self.link.me(), self.link.book().latest());
            let others = latest.roster.members().into_iter();
            let voters = others.filter(|&member| member != me && latest.roster.is_voter(member));
            let mut asking: FuturesUnordered<_> =
                voters.map(|it| self.await_pre_vote(it)).collect();
            let mut willing = BTreeSet::from([me]);
            while !latest.roster.is_majority(|voter| willing.contains(&voter))
                && let Some(voter) = asking.next().await
            {
                willing.insert(voter);
            }
        };
        let called_off = async {
            while is_due() {
                sleep(self.settings.heartbeat_interval()).await;
            }
        };
        tokio::select! {
            biased;
            () = majority => is_due(),
            () = called_off => false,
        }
    }

    async fn await_pre_vote(&self, voter: MemberId) -> MemberId {
        let pause = self.settings.heartbeat_interval();
        loop {
            let call = Call::PreVote { last: self.log.last_id().map(Into::into) };
            if let Answer::Willing(true) = self.link.call_until_answered(voter, &call, pause).await
            {
                return voter;
            }
            sleep(pause.mul_f64(self.jitter())).await;
        }
    }

    /// The earliest time at which this member may stand. `None` if it has neither heard a leader
    /// nor voted.
    fn due(&self, jitter: f64) -> Option<Instant> {
        let timed_out = self.detector.leader_heard().map(|it| it + self.leader_timeout(jitter));
        timed_out.max(self.ballot_settled(jitter))
    }

    fn leader_timeout(&self, jitter: f64) -> Duration {
        (self.settings.election_timeout + self.detector.adaptive_margin())
            .mul_f64(1.0 + jitter / 4.0)
    }

    /// When the last election in which this member voted counts as failed. The wait doubles with
    /// repeated failures.
    fn ballot_settled(&self, jitter: f64) -> Option<Instant> {
        let mut ballots = self.ballots.lock();
        if self.detector.leader_heard() > ballots.cast {
            *ballots = Ballots::default();
        }
        let pause = self.settings.election_pause() + self.detector.adaptive_margin();
        let doublings = MOST_DOUBLINGS.min(ballots.count.saturating_sub(2));
        Some(ballots.cast? + (pause * (1 << doublings)).mul_f64(1.0 + jitter))
    }

    /// A random number from 0 to 1. It lengthens a wait, so that two members seldom stand together.
    fn jitter(&self) -> f64 {
        self.rng.lock().f64()
    }

    fn note_ballot(&self) {
        let mut ballots = self.ballots.lock();
        *ballots = Ballots { count: ballots.count + 1, cast: Some(Instant::now()) };
    }
}
