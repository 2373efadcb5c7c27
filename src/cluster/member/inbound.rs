//! Checks the messages of other members, and hands each to the part that it is for.
//!
//! A call that cannot be served just now is dropped, as the network might have done.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::budget::Budget;
use super::follower::Follower;
use super::lifecycle::Lifecycle;
use super::status::Reporter;
use crate::cluster::election::elections::Elections;
use crate::cluster::election::failure_detector::FailureDetector;
use crate::cluster::identity::IdBinding;
use crate::cluster::identity::binder::{Binder, Disposition};
use crate::cluster::machine::Replicable;
use crate::cluster::membership::MemberId;
use crate::cluster::membership::reconfiguration::Reconfiguration;
use crate::cluster::proposals::batch;
use crate::cluster::proposals::forward::ForwardId;
use crate::cluster::proposals::leader::{Leader, OVERLOADED};
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::recovery::repair_handler::RepairHandler;
use crate::cluster::rpc::link::{Link, Ticket};
use crate::cluster::rpc::wire::{Answer, Body, Call, Counter, Message};
use crate::cluster::settings::Settings;
use crate::cluster::storage::disk_reserve::DiskReserve;
use crate::units::{Position, Term};

pub(super) struct Inbound<S: Replicable> {
    parts: Parts<S>,
    settings: Settings,
    /// The memory budget for forwarded requests, shared with the writes of this member's own
    /// clients.
    clients: Budget,
    /// The memory budget for all other calls. It is separate, so that clients cannot crowd out
    /// Raft.
    calls: Budget,
}

/// The parts of a member that a message may be for.
pub(super) struct Parts<S: Replicable> {
    pub link: Arc<Link<S::Receipt>>,
    pub log: LogStore<S>,
    pub lifecycle: Arc<Lifecycle<S>>,
    pub detector: Arc<FailureDetector<S>>,
    pub binder: Arc<Binder<S>>,
    pub elections: Arc<Elections<S>>,
    pub disk_reserve: Arc<DiskReserve<S>>,
    pub leader: Arc<Leader<S>>,
    pub follower: Arc<Follower<S>>,
    pub repair_handler: RepairHandler<S>,
    pub reconfiguration: Arc<Reconfiguration<S>>,
    pub reporter: Arc<Reporter<S>>,
}

/// Who made a call.
#[derive(Clone, Copy)]
struct Caller {
    member: MemberId,
    binding: IdBinding,
}

impl<S: Replicable> Inbound<S> {
    pub fn new(parts: Parts<S>, clients: &Budget, settings: Settings) -> Arc<Self> {
        Arc::new(Self { parts, settings, clients: clients.clone(), calls: Budget::new() })
    }

    pub fn receive(
        self: &Arc<Self>,
        from: MemberId,
        message: Message<S::Receipt>,
        size_bytes: usize,
    ) -> Result<(), &'static str> {
        let Parts { link, binder, detector, .. } = &self.parts;
        let caller = Caller { member: from, binding: message.sender.cluster };
        match &message.body {
            Body::Answer { answer, .. } => answer.check(|member| {
                link.book().policy().can_change || link.book().contact(member).is_some()
            })?,
            Body::Call { call, unheard_ms, .. } => {
                call.check(from)?;
                // Any call from the leader shows that it is alive, even a repeated one, or one that
                // a stuck disk keeps this member from serving.
                if let Some(vote) = call.leaders_vote()
                    && binder.could_follow(caller.binding)
                {
                    let unheard = Duration::from_millis(unheard_ms.unwrap_or(0));
                    detector.hear_leader(vote.into(), unheard);
                }
            }
            Body::Working
            | Body::Refusal
            | Body::Greeting
            | Body::Removed
            | Body::Directions(_)
            | Body::Duplicate { .. } => {}
        }
        if let Some((call, ticket)) = link.receive(from, message.body) {
            let size_bytes = size_bytes.max(call.bulk_bytes());
            self.start_serving(caller, call, ticket, size_bytes);
        }
        Ok(())
    }

    fn start_serving(
        self: &Arc<Self>,
        caller: Caller,
        call: Call,
        ticket: Ticket<S::Receipt>,
        size_bytes: usize,
    ) {
        let is_for_a_client = matches!(call, Call::Forward { .. } | Call::ReadIndex);
        let budget = if is_for_a_client { &self.clients } else { &self.calls };
        let permit = budget.admit(size_bytes);
        let would_pile_up = call.leaders_vote().is_some() && self.parts.detector.disk_is_stuck();
        // Raft's calls are dropped, since it resends them. A client's request goes on without a
        // permit, to be refused with a reason.
        if would_pile_up || (permit.is_none() && !is_for_a_client) {
            return;
        }
        let this = self.clone();
        self.parts.lifecycle.spawn(async move {
            if let Some(answer) = this.serve(caller, call, permit.is_some()).await {
                ticket.answer(answer);
            }
            drop(permit);
        });
    }

    async fn serve(
        &self,
        caller: Caller,
        call: Call,
        is_admitted: bool,
    ) -> Option<Answer<S::Receipt>> {
        let Parts { log, lifecycle, binder, elections, disk_reserve, leader, follower, .. } =
            &self.parts;
        // Served even without Raft, since a member that has withdrawn may hold the only intact
        // copy.
        if let Call::RepairRequest(request) = call {
            return self.parts.repair_handler.answer(request).await.map(Answer::RepairResponse);
        }
        // Rejoining members ask this of each other before their Raft starts, so it cannot wait for
        // Raft.
        if let Call::RecoveryProbe = call {
            let state = log.term_and_last_id();
            let last = state.last.map(Into::into);
            let members = (*self.parts.link.book().latest()).clone();
            return Some(Answer::TermAndLastId { term: Counter(state.term.0), last, members });
        }
        if let Call::HealthReport = call {
            return Some(Answer::HealthReport(self.parts.reporter.health_report()));
        }
        // A joiner has no cluster id yet, so this comes before the check of the id. It does not
        // wait for Raft either: a joiner waits for all whom it asks, so two that ask each other
        // would both hang.
        if let Call::Join = call {
            return Some(match lifecycle.running() {
                Some(raft) => self.parts.reconfiguration.admit(&raft, caller.member).await,
                None => Answer::Refused("a member that it asked takes no part just now".to_owned()),
            });
        }
        let raft = timeout(self.settings.lease(), lifecycle.raft()).await.ok()?.ok()?;
        match binder.check_caller(&raft, &call, caller.binding).await {
            Disposition::Serve => {}
            Disposition::Ignore => return None,
            Disposition::Answer(answer) => return Some(answer),
        }
        match call {
            // These have been answered, here or in the link.
            Call::RecoveryProbe
            | Call::RepairRequest(_)
            | Call::Fragment { .. }
            | Call::HealthReport
            | Call::Join => None,
            Call::Change(change) => Some(self.parts.reconfiguration.make(&raft, change).await),
            Call::Append(append) => follower.append(&raft, caller.member, append).await,
            Call::PreVote { last } => Some(elections.pre_vote(&raft, last)),
            Call::Vote(candidacy) => elections.vote(&raft, candidacy).await,
            Call::CanLead { free_bytes } => {
                let can_lead =
                    elections.may_stand() && disk_reserve.take(1, free_bytes.0).await.is_ok();
                Some(Answer::Willing(can_lead))
            }
            Call::MayLeave => {
                let Parts { link, detector, .. } = &self.parts;
                let leader = detector.live_leader(&raft).map(|leading| leading.member);
                let is_needed =
                    leader == Some(caller.member) || link.has_requests_at(caller.member);
                Some(Answer::Willing(!is_needed))
            }
            Call::TimeoutNow { vote, last } => elections.timeout_now(&raft, vote, last).await,
            Call::Offer { vote, snapshot } => Some(follower.offer(vote, snapshot).await),
            Call::Chunk { snapshot, position, data } => {
                Some(follower.chunk(snapshot, Position(position.0), data.0).await)
            }
            Call::Install { vote, snapshot } => Some(follower.install(&raft, vote, snapshot).await),
            Call::ReadIndex if is_admitted => Some(leader.read_index(&raft).await),
            Call::ReadIndex => Some(Answer::Refused(OVERLOADED.to_owned())),
            Call::Forward { boot, number, oldest, term, batch } => {
                let id =
                    ForwardId { term: Term(term.0), member: caller.member, boot, number, oldest };
                let batch = if is_admitted {
                    batch::decode::<S>(&batch.0).ok_or("the leader cannot read the write")
                } else {
                    Err(OVERLOADED)
                };
                Some(Answer::Written(leader.take_forward(&raft, id, batch).await))
            }
        }
    }
}
