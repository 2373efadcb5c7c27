//! The service of a lone node.
//!
//! One task commits for all connections. It runs after the connections that have input, and syncs
//! on the async thread itself. So a write never moves to another thread, and what arrives during
//! one sync shares the next. Only reads of the disk, large reads and admin requests go to other
//! threads.

use std::future::ready;
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::task::yield_now;

use super::node::LoneNode;
use crate::backup::Sessions;
use crate::cluster::{Health, RaftRole};
use crate::log::format::metadata::Owner;
use crate::protocol::reply::{ClusterStatus, MemberStatus};
use crate::protocol::request::{Admin, Query};
use crate::protocol::server::Server;
use crate::protocol::{Answer, Code, Failure, Reply, Request};
use crate::service::answers::backups;
use crate::service::answers::queries::{self, Reading};
use crate::service::answers::writes::Prepared;
use crate::service::figures::{self, ClusterFigures, Figures, Readiness, StoreFigures};
use crate::service::interface::{Later, Peek, Service, all_fail};
use crate::service::workers::{LARGE_BYTES, Pool};
use crate::state::{Json, State};
use crate::store::cause::Cause;
use crate::units::Offset;

/// How many times, at most, a commit is put off because more writes keep arriving.
const MAX_GATHERING_ROUNDS: usize = 4;

pub(crate) struct LoneService {
    node: LoneNode,
    address: String,
    submitted: Mutex<Submitted>,
    has_submitted: Notify,
    /// The state holds the entries below this.
    applied: watch::Sender<Offset>,
    reads: Pool,
    maintenance: Pool,
    backups: Arc<Sessions>,
}

#[derive(Default)]
struct Submitted {
    requests: Vec<Request<Prepared>>,
    /// For each call of `write`, in order: how many of `requests` are its own, and where their
    /// answers go.
    senders: Vec<(usize, oneshot::Sender<Vec<Answer>>)>,
}

impl LoneService {
    pub fn new(node: LoneNode, address: String) -> Arc<Self> {
        Arc::new(Self {
            applied: watch::Sender::new(node.engine().applied().offset),
            node,
            address,
            submitted: Mutex::default(),
            has_submitted: Notify::new(),
            reads: Pool::for_reads(),
            maintenance: Pool::for_maintenance(),
            backups: Arc::default(),
        })
    }

    pub fn node(&self) -> &LoneNode {
        &self.node
    }

    /// The task that commits. It never returns.
    pub async fn keep_committing(self: Arc<Self>) {
        let mut had_several_writers = false;
        loop {
            self.has_submitted.notified().await;
            if had_several_writers {
                self.gather().await;
            }
            let Submitted { mut requests, senders } = std::mem::take(&mut *self.submitted.lock());
            had_several_writers = senders.len() > 1;
            let mut answers = self.answer_all(&mut requests).into_iter();
            for (count, sender) in senders {
                let _ = sender.send(answers.by_ref().take(count).collect());
            }
            self.announce_applied();
        }
    }

    /// Answers and removes `requests`, whose writes share a sync.
    fn answer_all(&self, requests: &mut Vec<Request<Prepared>>) -> Vec<Answer> {
        let mut answers = Vec::with_capacity(requests.len());
        let no_requester = || unreachable!("no compaction stands among writes");
        while !requests.is_empty() {
            let mut group = self.node.queue(requests);
            group.commit();
            let covered = requests.drain(..group.request_count());
            answers.extend(covered.map(|it| self.node.answer(it, &mut group, no_requester)));
            self.node.notice_applied();
        }
        answers
    }

    /// Looks at the sockets again, without waiting, for as long as that brings more writes.
    async fn gather(&self) {
        let count = || self.submitted.lock().senders.len();
        for _ in 0..MAX_GATHERING_ROUNDS {
            let before = count();
            yield_now().await;
            if count() == before {
                return;
            }
        }
    }

    fn catch_up(&self) {
        self.node.catch_up();
        self.announce_applied();
    }

    fn announce_applied(&self) {
        let applied = self.node.engine().applied().offset;
        self.applied.send_if_modified(|known| std::mem::replace(known, applied) != applied);
    }

    /// Runs `job` on a thread of `pool`.
    fn run<T: Send + 'static>(
        self: &Arc<Self>,
        pool: &Pool,
        job: impl FnOnce(&LoneNode) -> Result<T, Failure> + Send + 'static,
    ) -> Later<Result<T, Failure>> {
        self.catch_up();
        let this = self.clone();
        let done = pool.clone().run(move || job(&this.node));
        done.map(|done| done.unwrap_or_else(|| Err(has_panicked()))).boxed()
    }

    fn status(&self) -> ClusterStatus {
        let (engine, name) = (self.node.engine(), &self.owner().node);
        let health = figures::check_disk(engine).map_or(Health::Stalled, |()| Health::Healthy);
        let only = MemberStatus {
            name: name.clone(),
            address: self.address.clone(),
            role: RaftRole::Leader.as_str().to_owned(),
            term: Some(0),
            first_offset: Some(engine.log().first_offset().0),
            next_offset: Some(engine.log().next_offset().0),
            applied_offset: Some(engine.applied().offset.0),
            lag: Some(0),
            health: Some(health.as_str().to_owned()),
        };
        ClusterStatus { cluster_id: None, leader: Some(name.clone()), term: 0, members: vec![only] }
    }
}

impl Service for LoneService {
    fn owner(&self) -> &Owner {
        self.node.engine().owner()
    }

    /// A group's answers are all made at once, outside the budget. That is safe only for reads of
    /// the state, whose answers point into it and copy no value.
    fn reads_among_writes(&self, query: &Query) -> bool {
        !may_be_slow(query)
    }

    fn write(self: Arc<Self>, requests: Vec<Request<Prepared>>, _: usize) -> Later<Vec<Answer>> {
        let (count, (sender, answers)) = (requests.len(), oneshot::channel());
        let mut submitted = self.submitted.lock();
        submitted.requests.extend(requests);
        submitted.senders.push((count, sender));
        self.has_submitted.notify_one();
        answers.map(move |it| it.unwrap_or_else(|_| all_fail(count, &has_panicked()))).boxed()
    }

    fn order_read(self: Arc<Self>) -> Later<Result<(), Failure>> {
        ready(Ok(())).boxed()
    }

    fn read(self: Arc<Self>, queries: Vec<Query>) -> Later<Reading> {
        if !queries.iter().any(may_be_slow) {
            self.catch_up();
            let engine = self.node.engine();
            return ready(queries::answer_some(&queries, engine.log(), &engine.machine())).boxed();
        }
        let count = queries.len();
        let read = self.run(&self.reads, move |node| {
            // A clone of the state, so that applying does not wait while a read is at the disk.
            Ok(queries::answer_some(&queries, node.engine().log(), &node.engine().frozen()))
        });
        read.map(move |it| it.unwrap_or_else(|failure| Reading::of(all_fail(count, &failure))))
            .boxed()
    }

    fn applied_past(self: Arc<Self>, offset: Offset) -> Later<()> {
        let mut applied = self.applied.subscribe();
        Box::pin(async move { _ = applied.wait_for(|&applied| applied > offset).await })
    }

    fn peek(&self, look: &mut dyn FnMut(&State, Offset)) -> Peek {
        let machine = self.node.engine().machine();
        look(&machine.state, machine.applied.offset);
        Peek::Seen
    }

    fn administer(self: Arc<Self>, request: Admin) -> Later<Answer> {
        let pool = if request.is_quick() { &self.reads } else { &self.maintenance };
        self.run(pool, |node| node.administer(request))
    }

    fn compact(self: Arc<Self>, offset: Option<Offset>, cause: Cause) -> Later<Answer> {
        self.run(&self.maintenance, move |node| node.compact(offset, cause))
    }

    fn operate(self: Arc<Self>, request: Server, client: Arc<str>) -> Later<Answer> {
        let (own_name, sessions) = (&self.owner().node, self.backups.clone());
        let answer = match request {
            Server::ClusterStatus { .. } => Ok(Reply::ClusterStatusOk(Box::new(self.status()))),
            Server::MemberLead { name } | Server::MemberRemove { name } if name != *own_name => {
                let (name, own_name) = (Json::excerpt(&name), Json::excerpt(own_name));
                let text = format!("there is no member {name}; this is the lone node {own_name}");
                Err(Code::NotFound.because(text))
            }
            Server::MemberLead { .. } => Ok(Reply::MemberLeadOk),
            Server::MemberRemove { .. } => {
                Err(Code::PreconditionFailed.because("a lone node cannot be removed"))
            }
            Server::BackupBegin => {
                return self.run(&self.reads, move |node| {
                    backups::begin(&sessions, node.engine(), &client)
                });
            }
            Server::BackupRead { backup, part } => {
                return self.run(&self.reads, move |_| backups::read(&sessions, backup, part));
            }
        };
        ready(answer).boxed()
    }

    fn figures(&self) -> Figures {
        let cluster = ClusterFigures { has_leader: true, is_leader: true, ..Default::default() };
        Figures::new(Some(StoreFigures::of(self.node.engine())), cluster, self.node.findings())
    }

    fn check_health(self: Arc<Self>) -> Later<Readiness> {
        ready(figures::check_disk(self.node.engine())).boxed()
    }
}

/// Whether answering `query` could hold up the async thread.
fn may_be_slow(query: &Query) -> bool {
    query.reads_entries() || query.size_bytes() >= LARGE_BYTES
}

fn has_panicked() -> Failure {
    Code::Crash.because("the server has panicked while it worked on this request")
}
