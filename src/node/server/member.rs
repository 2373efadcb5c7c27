//! A member of a cluster behind a server.

use std::borrow::Borrow;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::backups;
use super::service::{Later, Service, all_fail};
use crate::backup::Sessions;
use crate::cluster::{Duty, MemberOverview, Overview, Role};
use crate::log::format::metadata::Owner;
use crate::node::healing;
use crate::node::metrics::{self, ClusterFigures, Figures, Readiness, StoreFigures};
use crate::node::queries::{self, Page, Reading};
use crate::node::replicated::{self, InService};
use crate::node::turns::Turns;
use crate::node::writes::Prepared;
use crate::protocol::reply::{ClusterStatus, MemberStatus};
use crate::protocol::request::{Admin, Query};
use crate::protocol::server::Server;
use crate::protocol::{Answer, Code, Failure, Reply, Request};
use crate::replica::Core;
use crate::state::State;
use crate::store::cause::Cause;
use crate::units::Offset;

/// The writes that the cluster is given at a time. Others wait here, where no timeout runs for them.
const IN_FLIGHT_BYTES: usize = 16 << 20;

/// What the writes of one call count for at least. So the leader's own limit is not reached either.
const LEAST_CHARGE_BYTES: usize = 4 << 10;

pub(super) struct Member {
    core: Arc<Core<State>>,
    turns: Turns,
    backups: Arc<Sessions>,
    /// The connections' memory bounds what waits here.
    submitted: mpsc::UnboundedSender<Writes>,
}

struct Writes {
    writes: Vec<Prepared>,
    size_bytes: usize,
    answers: oneshot::Sender<Vec<Answer>>,
}

impl Member {
    /// Call it within the runtime.
    pub fn start(core: Arc<Core<State>>) -> Arc<Self> {
        let (submitted, queue) = mpsc::unbounded_channel();
        tokio::spawn(hand_on_writes(core.clone(), queue));
        Arc::new(Self { core, turns: Turns::new(), backups: Arc::default(), submitted })
    }

    /// Has the member that is in service do `work`, which ends if that member does.
    fn in_service<T, F>(
        self: Arc<Self>,
        work: impl FnOnce(InService) -> F + Send + 'static,
    ) -> Later<Result<T, Failure>>
    where
        F: Future<Output = Result<T, Failure>> + Send,
    {
        Box::pin(async move {
            let (member, home) = (self.core.member()?, self.core.home().clone());
            let node = InService { member: member.clone(), home, turns: self.turns.clone() };
            tokio::select! {
                biased;
                done = work(node) => done,
                () = self.core.replaced(&member) => Err(went_out_of_service()),
            }
        })
    }
}

/// The task that gives the member all connections' writes, in the order in which they came.
async fn hand_on_writes(core: Arc<Core<State>>, mut queue: mpsc::UnboundedReceiver<Writes>) {
    let in_flight = Arc::new(Semaphore::new(IN_FLIGHT_BYTES));
    while let Some(Writes { writes, size_bytes, answers }) = queue.recv().await {
        let charge = size_bytes.clamp(LEAST_CHARGE_BYTES, IN_FLIGHT_BYTES) as u32;
        let room = in_flight.clone().acquire_many_owned(charge).await;
        let member = match core.member() {
            Ok(member) => member,
            Err(error) => {
                let _ = answers.send(all_fail(writes.len(), &error.into()));
                continue;
            }
        };
        // With this, a member that is about to heal waits for the answers. It is no reason to refuse.
        let admitted = member.admit(size_bytes);
        let (commands, acks): (Vec<_>, Vec<_>) =
            writes.into_iter().map(Prepared::into_command).unzip();
        let written = member.write_all(commands);
        member.spawn(async move {
            let results = acks.into_iter().zip(written.await);
            let acknowledge = |(ack, result)| replicated::acknowledge(ack, result);
            let _ = answers.send(results.map(acknowledge).collect());
            drop((room, admitted));
        });
    }
}

impl Service for Member {
    fn owner(&self) -> &Owner {
        &self.core.home().options().log.owner
    }

    fn reads_among_writes(&self, _: &Query) -> bool {
        false
    }

    fn write(
        self: Arc<Self>,
        requests: Vec<Request<Prepared>>,
        size_bytes: usize,
    ) -> Later<Vec<Answer>> {
        let prepared = |request| match request {
            Request::Write(write) => write,
            _ => unreachable!("a member takes no read among writes"),
        };
        let writes: Vec<_> = requests.into_iter().map(prepared).collect();
        let (count, (answers, answered)) = (writes.len(), oneshot::channel());
        let _ = self.submitted.send(Writes { writes, size_bytes, answers });
        answered
            .map(move |it| it.unwrap_or_else(|_| all_fail(count, &went_out_of_service())))
            .boxed()
    }

    fn order_read(self: Arc<Self>) -> Later<Result<(), Failure>> {
        self.in_service(|node| async move { Ok(node.member.order_read().await?) })
    }

    fn read(self: Arc<Self>, queries: Vec<Query>) -> Later<Result<Reading, Failure>> {
        self.in_service(|node| async move {
            node.member.keep_read_in_order().await?;
            let read = node.read(move |log, machine| queries::answer_some(&queries, log, machine));
            let mut reading = read.await?;
            reading.answers.iter_mut().for_each(|answer| node.heed_damage(answer));
            Ok(reading)
        })
    }

    /// A follower may learn of a commit while it still syncs the entry. Its files would make the
    /// reader wait for that, and for a change of threads.
    fn read_news(&self, query: &Query) -> Option<Reading> {
        let &Query::WalScan { offset: from, max_entries, .. } = query else { return None };
        let (member, store) = (self.core.member().ok()?, self.core.home().store()?);
        let machine = store.machine_if_free()?;
        let mut page = Page::new(machine.state.borrow(), from, max_entries);
        for (offset, command) in (from.0..).map(Offset).zip(member.recent(from, machine.applied)?) {
            if page.has_room() {
                page.add(offset, command.kind, &command.payload);
            }
        }
        Some(Reading { answers: vec![Ok(page.into_reply())], seen: machine.applied.offset })
    }

    fn applied_past(self: Arc<Self>, offset: Offset) -> Later<()> {
        let applied = self.in_service(move |node| async move {
            node.member.applied_past(offset).await;
            Ok(())
        });
        applied.map(drop).boxed()
    }

    fn glance(&self, look: &mut dyn FnMut(&State, Offset)) {
        if self.core.member().is_ok()
            && let Some(store) = self.core.home().store()
            && let Some(machine) = store.machine_if_free()
        {
            look(machine.state.borrow(), machine.applied.offset);
        }
    }

    fn administer(self: Arc<Self>, request: Admin) -> Later<Answer> {
        if let Duty::Healer(healer) = self.core.duty() {
            let answer = healing::answer(Request::Admin(request), self.core.home(), &healer);
            return std::future::ready(answer).boxed();
        }
        self.in_service(|node| async move {
            let mut answer = node.administer(request).await;
            node.heed_damage(&mut answer);
            answer
        })
    }

    fn compact(self: Arc<Self>, offset: Option<Offset>, cause: Cause) -> Later<Answer> {
        self.in_service(move |node| async move {
            let mut answer = node.compact(offset, cause).await;
            node.heed_damage(&mut answer);
            answer
        })
    }

    fn operate(self: Arc<Self>, request: Server, client: Arc<str>) -> Later<Answer> {
        let sessions = self.backups.clone();
        self.in_service(|node| async move {
            Ok(match request {
                Server::ClusterStatus { is_brief: true } => {
                    let mut status = cluster_status(node.member.outline());
                    status.members.iter_mut().for_each(|member| member.health = None);
                    Reply::ClusterStatusOk(Box::new(status))
                }
                Server::ClusterStatus { is_brief: false } => {
                    Reply::ClusterStatusOk(Box::new(cluster_status(node.member.overview().await)))
                }
                Server::MemberRemove { name } => {
                    node.member.remove(&name).await?;
                    Reply::MemberRemoveOk
                }
                Server::MemberLead { name } => {
                    node.member.lead(&name).await?;
                    Reply::MemberLeadOk
                }
                Server::BackupBegin => {
                    node.member.order_read().await?;
                    let begun =
                        node.in_turn(true, move |store| backups::begin(&sessions, store, &client));
                    let mut answer = begun.await?;
                    node.heed_damage(&mut answer);
                    answer?
                }
                Server::BackupRead { backup, part } => {
                    let read = node.in_turn(true, move |_| backups::read(&sessions, backup, part));
                    let mut answer = read.await?;
                    node.heed_damage(&mut answer);
                    answer?
                }
            })
        })
    }

    fn figures(&self) -> Figures {
        let cluster = match self.core.duty() {
            Duty::Member(member) => member.status().into(),
            Duty::Healer(healer) => {
                ClusterFigures { term: healer.status().term, ..Default::default() }
            }
            Duty::Closed => ClusterFigures::default(),
        };
        let store = self.core.home().store().map(|store| StoreFigures::of(&store));
        Figures::new(store, cluster, self.core.home().findings())
    }

    /// It asks the leader as a read does, so no guess at the cluster's state decides.
    fn check_health(self: Arc<Self>) -> Later<Readiness> {
        let checked = self.in_service(|node| async move {
            if matches!(node.member.status().role, Role::Stalled) {
                return Ok(Err("this member's disk hangs, or is full".to_owned()));
            }
            // This comes first, since a member without room would never catch up for the read.
            let disk = node.in_turn(true, metrics::check_disk).await?;
            if disk.is_ok() {
                node.member.order_read().await?;
            }
            Ok(disk)
        });
        checked.map(|checked| checked.unwrap_or_else(|failure| Err(failure.text))).boxed()
    }
}

fn went_out_of_service() -> Failure {
    Code::Crash.because("this member went out of service before it had the answer; ask another")
}

fn cluster_status(overview: Overview) -> ClusterStatus {
    ClusterStatus {
        cluster_id: overview.cluster.map(String::from),
        leader: overview.leader,
        term: overview.term.0,
        members: overview.members.into_iter().map(member_status).collect(),
    }
}

fn member_status(member: MemberOverview) -> MemberStatus {
    let MemberOverview { contact, rank, health, term, offsets } = member;
    MemberStatus {
        name: contact.name,
        address: contact.address,
        role: rank.as_str(),
        term: term.map(|term| term.0),
        first_offset: offsets.map(|offsets| offsets.first.0),
        next_offset: offsets.map(|offsets| offsets.next.0),
        applied_offset: offsets.map(|offsets| offsets.applied.0),
        lag: offsets.map(|offsets| offsets.lag),
        health: Some(health.as_str()),
    }
}
