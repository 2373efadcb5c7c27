//! What a member tells its operator, of itself and of the cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::join_all;
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;

use super::lifecycle::Lifecycle;
use super::overview::{Health, MemberOverview, Offsets, Overview, RaftRole};
use crate::cluster::election::failure_detector::FailureDetector;
use crate::cluster::identity::ClusterId;
use crate::cluster::machine::Replicable;
use crate::cluster::membership::MemberId;
use crate::cluster::raft::applier::{Applier, Raft};
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::raft::types::offset_after;
use crate::cluster::recovery::rejoin::Rejoin;
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Call, Counter, HealthReport};
use crate::units::{Offset, Term};

pub(crate) struct Status {
    /// `None` until the member is bound to a cluster id.
    pub cluster: Option<ClusterId>,
    pub role: MemberState,
    pub leader: Option<String>,
    /// Whether that leader has lately been in touch, with this member and with a majority.
    pub is_led: bool,
    pub term: Term,
    pub snapshots_installed: u64,
    /// How often this member has seen a new leader, since it started or was healed.
    pub leader_changes: u64,
    /// How many entries are known to be committed, and are not yet applied here.
    pub lag: u64,
    /// On the leader: the offset up to which each follower's log is known to match.
    pub followers: BTreeMap<String, Offset>,
}

/// A member's role in Raft, or why it has none. `wal_stats` shows it as `role`.
pub(crate) enum MemberState {
    Leader,
    Follower,
    Candidate,
    /// It does not vote yet: it is a learner, or is rejoining.
    Joining,
    /// Its disk hangs, or is full.
    Stalled,
    Withdrawn,
}

pub(super) struct Reporter<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    log: LogStore<S>,
    applier: Applier<S>,
    lifecycle: Arc<Lifecycle<S>>,
    rejoin: Arc<Rejoin<S>>,
    detector: Arc<FailureDetector<S>>,
    leader_changes: AtomicU64,
}

impl<S: Replicable> Reporter<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        log: &LogStore<S>,
        applier: &Applier<S>,
        lifecycle: &Arc<Lifecycle<S>>,
        rejoin: &Arc<Rejoin<S>>,
        detector: &Arc<FailureDetector<S>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            link: link.clone(),
            log: log.clone(),
            applier: applier.clone(),
            lifecycle: lifecycle.clone(),
            rejoin: rejoin.clone(),
            detector: detector.clone(),
            leader_changes: AtomicU64::new(0),
        })
    }

    pub fn status(&self) -> Status {
        let mut status = Status {
            cluster: Some(self.log.identity().binding()).filter(|it| it.is_bound).map(|it| it.id),
            role: if self.lifecycle.is_joining() {
                MemberState::Joining
            } else {
                MemberState::Withdrawn
            },
            leader: None,
            is_led: false,
            term: self.log.term_and_last_id().term,
            snapshots_installed: self.applier.installs(),
            leader_changes: self.leader_changes.load(Ordering::Relaxed),
            lag: 0,
            followers: BTreeMap::new(),
        };
        let Some(raft) = self.lifecycle.running() else { return status };
        let metrics = raft.metrics().borrow_watched().clone();
        let committed =
            offset_after(metrics.cluster_committed.max(metrics.local_committed).as_ref());
        status.lag = committed.0.saturating_sub(self.applier.applied().offset.0);
        status.is_led = self.detector.live_leader(&raft).is_some();
        if self.detector.disk_is_stuck() {
            // Raft is held up, and what it last reported may be long past.
            status.role = MemberState::Stalled;
            status.leader = self.detector.live_leader(&raft).map(|it| self.link.name(it.member));
            return status;
        }
        status.role = match metrics.state {
            ServerState::Leader => MemberState::Leader,
            ServerState::Candidate => MemberState::Candidate,
            ServerState::Learner => MemberState::Joining,
            _ if self.rejoin.is_catching_up() => MemberState::Joining,
            _ => MemberState::Follower,
        };
        status.leader = metrics.current_leader.map(|leader| self.link.name(leader));
        for (member, matched) in metrics.replication.into_iter().flatten() {
            if member != self.link.me() {
                status.followers.insert(self.link.name(member), offset_after(matched.as_ref()));
            }
        }
        status
    }

    /// This member's line in an overview.
    pub fn health_report(&self) -> HealthReport {
        let status = self.status();
        let health = match status.role {
            MemberState::Withdrawn => Health::Withdrawn,
            _ if self.log.is_full() => Health::Stalled,
            MemberState::Leader | MemberState::Follower | MemberState::Candidate => Health::Healthy,
            MemberState::Joining => Health::Joining,
            MemberState::Stalled => Health::Stalled,
        };
        let next = offset_after(self.log.last_id().as_ref());
        let offsets = [self.log.first_offset(), next, self.applier.applied().offset];
        let offsets = Some(offsets.map(|offset| Counter(offset.0)));
        HealthReport { health, term: Counter(status.term.0), offsets }
    }

    pub async fn overview(&self) -> Overview {
        let ask = async |member| (member, self.health_report_of(member).await);
        self.overview_of(join_all(self.members().into_iter().map(ask)).await)
    }

    #[cfg(feature = "node")]
    pub fn outline(&self) -> Overview {
        self.overview_of(self.members().into_iter().map(|member| (member, None)).collect())
    }

    fn members(&self) -> BTreeSet<MemberId> {
        let mut members = self.link.book().latest().roster.members();
        // A joiner's log may not name it yet.
        if self.link.book().dismissal().is_none() {
            members.insert(self.link.me());
        }
        members
    }

    fn overview_of(&self, answers: Vec<(MemberId, Option<HealthReport>)>) -> Overview {
        let roster = self.link.book().latest().roster.clone();
        let leading = self.lifecycle.running().and_then(|raft| self.detector.live_leader(&raft));
        let leader = leading.map(|leading| leading.member);
        let all_offsets = answers.iter().filter_map(|(_, report)| report.as_ref()?.offsets);
        let most_applied = all_offsets.map(|[.., applied]| applied.0).max().unwrap_or(0);
        let leaders_report = answers.iter().find(|(member, _)| leader == Some(*member));
        let leaders_offsets = leaders_report.and_then(|(_, report)| report.as_ref()?.offsets);
        let leaders_first = leaders_offsets.map_or(0, |[first, ..]| first.0);
        let health_of = |report: HealthReport| match (report.health, report.offsets) {
            (Health::Healthy, Some([_, next, _])) if next.0 < leaders_first => Health::Lagging,
            (health, _) => health,
        };
        let describe = |(member, report): (MemberId, Option<HealthReport>)| MemberOverview {
            contact: self.link.book().contact(member).unwrap_or_default(),
            role: match roster.is_voter(member) {
                _ if leader == Some(member) => RaftRole::Leader,
                // A joiner shows as a learner until its promotion is applied, since an operator
                // will count on a follower to replace a lost member. Without a leader nothing is
                // applied, so then the latest membership in the log decides.
                true if leader.is_some() && self.link.book().awaits_promotion(member) => {
                    RaftRole::Learner
                }
                true => RaftRole::Follower,
                false => RaftRole::Learner,
            },
            health: report.map_or(Health::Unreachable, health_of),
            term: report.map(|report| Term(report.term.0)),
            offsets: report.and_then(|it| it.offsets).map(|[first, next, applied]| Offsets {
                first: Offset(first.0),
                next: Offset(next.0),
                applied: Offset(applied.0),
                lag: most_applied - applied.0,
            }),
        };
        let mut members: Vec<_> = answers.into_iter().map(describe).collect();
        members.sort_by(|one, other| one.contact.cmp(&other.contact));
        let Status { cluster, term, .. } = self.status();
        Overview { cluster, leader: leader.map(|leader| self.link.name(leader)), term, members }
    }

    /// Logs the leader of each term until Raft stops, and then returns why it did.
    pub async fn report_leaders(&self, raft: &Raft<S>) -> io::Result<Infallible> {
        let mut changes = raft.server_metrics();
        let mut reported_term = None;
        loop {
            let server = changes.borrow_watched().clone();
            let term = server.vote.leader_id.term;
            if let Some(leader) = server.current_leader
                && reported_term != Some(term)
            {
                reported_term = Some(term);
                self.leader_changes.fetch_add(1, Ordering::Relaxed);
                tracing::info!("{} leads term {term}", self.link.name(leader));
            }
            // The channel closes when Raft stops.
            if changes.changed().await.is_err() {
                let cause = match &raft.metrics().borrow_watched().running_state {
                    Ok(()) => "Raft stopped".to_owned(),
                    Err(fatal) => fatal.to_string(),
                };
                return Err(io::Error::other(cause));
            }
        }
    }

    async fn health_report_of(&self, member: MemberId) -> Option<HealthReport> {
        if member == self.link.me() {
            return Some(self.health_report());
        }
        match self.link.call_briefly(member, Call::HealthReport).await {
            Some(Answer::HealthReport(report)) => Some(report),
            _ => None,
        }
    }
}
