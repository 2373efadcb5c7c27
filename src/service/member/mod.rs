//! The service of a cluster's member, which goes on across healings.

use std::borrow::Borrow;
use std::future::ready;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::{Semaphore, mpsc, oneshot};

use self::in_service::InService;
#[cfg(test)]
pub(crate) use self::in_service::MemberStore;
use super::answers::backups;
use super::answers::queries::{Page, Reading};
use super::answers::writes::{self, Prepared};
use super::figures::{self, ClusterFigures, Figures, Readiness, StoreFigures};
use super::interface::{Later, Peek, Service, all_fail};
use super::workers::Pool;
use crate::backup::Sessions;
use crate::cluster::{ClusterError, MemberState, Mode, Supervisor};
use crate::log::format::metadata::Owner;
use crate::protocol::request::{Admin, Query};
use crate::protocol::server::Server;
use crate::protocol::{Answer, Code, Failure, Reply, Request};
use crate::state::State;
use crate::store::cause::Cause;
use crate::units::Offset;

mod in_service;
mod status;

/// The writes that the cluster is given at a time. Others wait here, where no timeout runs for them.
const IN_FLIGHT_BYTES: usize = 16 << 20;

/// The least that one call's writes are charged. It is also the least charge in the leader's budget
/// for forwarded writes, so many small calls stay within that too.
const LEAST_CHARGE_BYTES: usize = 4 << 10;

pub(crate) struct MemberService {
    supervisor: Arc<Supervisor<State>>,
    reads: Pool,
    maintenance: Pool,
    backups: Arc<Sessions>,
    /// The memory budget bounds what waits here.
    submitted: mpsc::UnboundedSender<Writes>,
}

struct Writes {
    writes: Vec<Prepared>,
    size_bytes: usize,
    answers: oneshot::Sender<Vec<Answer>>,
}

impl MemberService {
    /// Call it within the runtime.
    pub fn start(supervisor: Arc<Supervisor<State>>) -> Arc<Self> {
        let (submitted, queue) = mpsc::unbounded_channel();
        tokio::spawn(propose_writes(supervisor.clone(), queue));
        let (reads, maintenance) = (Pool::for_reads(), Pool::for_maintenance());
        Arc::new(Self { supervisor, reads, maintenance, backups: Arc::default(), submitted })
    }

    /// Runs `work` on the current member. It fails if there is none, or if that member stops or
    /// starts to heal meanwhile.
    fn in_service<T, F>(
        self: Arc<Self>,
        work: impl FnOnce(InService) -> F + Send + 'static,
    ) -> Later<Result<T, Failure>>
    where
        F: Future<Output = Result<T, Failure>> + Send,
    {
        Box::pin(async move {
            let (member, member_dir) =
                (self.supervisor.member()?, self.supervisor.member_dir().clone());
            let (reads, maintenance) = (self.reads.clone(), self.maintenance.clone());
            let node = InService { member: member.clone(), member_dir, reads, maintenance };
            let mut done = tokio::select! {
                biased;
                done = work(node) => done,
                () = self.supervisor.replaced(&member) => Err(went_out_of_service()),
            };
            if let Err(failure) = &mut done {
                in_service::heal_if_damaged(&member, failure);
            }
            done
        })
    }

    /// Answers a scan from the newest entries, if it needs few and they are still in memory.
    ///
    /// A follower may learn of a commit while it still syncs the entry. Reading it from the files
    /// would wait for that sync, and for a worker thread.
    fn scan_in_memory(&self, query: &Query) -> Option<Reading> {
        let &Query::WalScan { offset: from, max_entries, .. } = query else { return None };
        let (member, store) =
            (self.supervisor.member().ok()?, self.supervisor.member_dir().store()?);
        let machine = store.machine_if_free()?;
        let mut page = Page::new(machine.state.borrow(), from, max_entries);
        for (offset, command) in (from.0..).map(Offset).zip(member.recent(from, machine.applied)?) {
            if page.has_room() {
                page.add(offset, command.kind, &command.payload);
            }
        }
        Some(Reading { answers: vec![Ok(page.into_reply())], seen: machine.applied.offset })
    }
}

/// The task that gives the member all clients' writes, in the order in which they came.
async fn propose_writes(
    supervisor: Arc<Supervisor<State>>,
    mut queue: mpsc::UnboundedReceiver<Writes>,
) {
    let in_flight = Arc::new(Semaphore::new(IN_FLIGHT_BYTES));
    while let Some(Writes { writes, size_bytes, answers }) = queue.recv().await {
        let charge = size_bytes.clamp(LEAST_CHARGE_BYTES, IN_FLIGHT_BYTES) as u32;
        let permit = in_flight.clone().acquire_many_owned(charge).await;
        let member = match supervisor.member() {
            Ok(member) => member,
            Err(error) => {
                let _ = answers.send(all_fail(writes.len(), &error.into()));
                continue;
            }
        };
        // This permit only makes a member that is about to heal wait for these writes. They go
        // ahead even without it, since `in_flight` already bounds them.
        let admitted = member.admit(size_bytes);
        let (commands, acks): (Vec<_>, Vec<_>) =
            writes.into_iter().map(Prepared::into_command).unzip();
        let written = member.write_all(commands);
        member.spawn(async move {
            let results = acks.into_iter().zip(written.await);
            let acknowledge =
                |(ack, result): (_, Result<_, ClusterError>)| writes::acknowledge(ack, result?);
            let _ = answers.send(results.map(acknowledge).collect());
            drop((permit, admitted));
        });
    }
}

impl Service for MemberService {
    fn owner(&self) -> &Owner {
        &self.supervisor.member_dir().options().log.owner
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

    fn reads_among_writes(&self, _: &Query) -> bool {
        false
    }

    fn order_read(self: Arc<Self>) -> Later<Result<(), Failure>> {
        self.in_service(|node| async move { Ok(node.member.order_read().await?) })
    }

    fn read(self: Arc<Self>, queries: Vec<Query>) -> Later<Reading> {
        let count = queries.len();
        let read = self.in_service(|node| async move { node.read(queries).await });
        read.map(move |it| it.unwrap_or_else(|failure| Reading::of(all_fail(count, &failure))))
            .boxed()
    }

    fn read_again(self: Arc<Self>, query: Query) -> Later<Reading> {
        match self.scan_in_memory(&query) {
            Some(reading) => ready(reading).boxed(),
            None => self.read(vec![query]),
        }
    }

    fn administer(self: Arc<Self>, request: Admin) -> Later<Answer> {
        if let (Admin::Stats, Mode::Healer(healer)) = (&request, self.supervisor.mode()) {
            let stats = status::stats_while_healing(
                healer.status(),
                self.supervisor.member_dir().findings(),
            );
            return ready(Ok(stats)).boxed();
        }
        self.in_service(|node| async move { node.administer(request).await })
    }

    fn compact(self: Arc<Self>, offset: Option<Offset>, cause: Cause) -> Later<Answer> {
        self.in_service(move |node| async move { node.compact(offset, cause).await })
    }

    fn operate(self: Arc<Self>, request: Server, requester: Arc<str>) -> Later<Answer> {
        let sessions = self.backups.clone();
        self.in_service(|node| async move {
            match request {
                Server::ClusterStatus { is_brief: true } => {
                    let mut status = status::cluster_status(node.member.outline());
                    status.members.iter_mut().for_each(|member| member.health = None);
                    Ok(Reply::ClusterStatusOk(Box::new(status)))
                }
                Server::ClusterStatus { is_brief: false } => {
                    let status = status::cluster_status(node.member.overview().await);
                    Ok(Reply::ClusterStatusOk(Box::new(status)))
                }
                Server::MemberRemove { name } => {
                    node.member.remove(&name).await?;
                    Ok(Reply::MemberRemoveOk)
                }
                Server::MemberLead { name } => {
                    node.member.lead(&name).await?;
                    Ok(Reply::MemberLeadOk)
                }
                Server::BackupBegin => {
                    node.member.order_read().await?;
                    node.run(&node.reads, move |store| backups::begin(&sessions, store, &requester))
                        .await?
                }
                Server::BackupRead { backup, part } => {
                    node.run(&node.reads, move |_| backups::read(&sessions, backup, part)).await?
                }
            }
        })
    }

    fn applied_past(self: Arc<Self>, offset: Offset) -> Later<()> {
        let applied = self.in_service(move |node| async move {
            node.member.applied_past(offset).await;
            Ok(())
        });
        applied.map(drop).boxed()
    }

    fn peek(&self, look: &mut dyn FnMut(&State, Offset)) -> Peek {
        let store = self.supervisor.member().ok().and(self.supervisor.member_dir().store());
        let Some(store) = store else { return Peek::NoState };
        let Some(machine) = store.machine_if_free() else { return Peek::Busy };
        look(machine.state.borrow(), machine.applied.offset);
        Peek::Seen
    }

    fn figures(&self) -> Figures {
        let cluster = match self.supervisor.mode() {
            Mode::Member(member) => member.status().into(),
            Mode::Healer(healer) => {
                ClusterFigures { term: healer.status().term, ..Default::default() }
            }
            Mode::Closed => ClusterFigures::default(),
        };
        let member_dir = self.supervisor.member_dir();
        Figures::new(
            member_dir.store().map(|store| StoreFigures::of(&store)),
            cluster,
            member_dir.findings(),
        )
    }

    /// Asks the leader for a read index, so the answer shows whether a read would really be served.
    fn check_health(self: Arc<Self>) -> Later<Readiness> {
        let checked = self.in_service(|node| async move {
            if matches!(node.member.status().role, MemberState::Stalled) {
                return Ok(Err("this member's disk hangs, or is full".to_owned()));
            }
            // This comes first, since a member with a full disk would never catch up for the read.
            let disk = node.run(&node.reads, figures::check_disk).await?;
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
