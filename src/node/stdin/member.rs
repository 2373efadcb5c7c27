//! A cluster member on stdin. Requests run side by side, and each is answered when it is done.
//!
//! It never stops reading, since its peers speak on the same input. With too much in flight, it
//! refuses requests instead.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::value::RawValue;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::inbox::{Inbox, Window, report};
use super::outbox::Outbox;
use crate::cluster::{BlockingPool, Contact, Heading, Host, MemberDir, Settings, Supervisor};
use crate::error::Result;
use crate::node::requester;
use crate::protocol::request::Query;
use crate::protocol::{Answer, Code, Incoming, Reply, ReplyTo, Request};
use crate::service::{self, Backend, Charge, Later, MemberService, Prepared, Quota, Reading};
use crate::state::{Json, State};
use crate::units::Offset;

const IN_FLIGHT_BYTES: usize = 64 << 20;

/// Each request is charged at least this much, so at most 16,384 are in flight. However large one is,
/// it leaves a quarter of the quota to the others.
const LEAST_CHARGE_BYTES: usize = 4 << 10;
const MOST_CHARGE_BYTES: usize = IN_FLIGHT_BYTES * 3 / 4;

struct FrontEnd {
    backend: Backend,
    supervisor: Arc<Supervisor<State>>,
    outbox: Arc<Outbox>,
    in_flight: Quota,
    /// Each answers some requests.
    tasks: parking_lot::Mutex<JoinSet<()>>,
    /// Once it is cancelled, no read waits any more.
    ending: CancellationToken,
    is_stopping: AtomicBool,
}

/// A request that was admitted, and has no reply yet.
struct Admitted {
    reply_to: ReplyTo,
    size_bytes: usize,
    charge: Charge,
}

/// Answers `window`, and then all further input, on this thread.
pub(super) fn run(
    member_dir: &Arc<MemberDir<State>>,
    settings: Settings,
    window: Window,
    inbox: &Inbox,
    outbox: &Arc<Outbox>,
) -> anyhow::Result<()> {
    let runtime = service::runtime().build()?;
    let seed = RandomState::new().hash_one(0);
    let host = Host { transport: outbox.clone(), disk_workers: Arc::new(BlockingPool), seed };
    let served = runtime.block_on(async {
        let supervisor = Arc::new(Supervisor::start(member_dir, settings, host)?);
        serve(supervisor, window, inbox, outbox.clone()).await
    });
    // This waits for the disk, and drops every task.
    drop(runtime);
    outbox.flush();
    served?;
    Ok(member_dir.shut_down()?)
}

/// The async part of [`run`].
pub(crate) async fn serve(
    supervisor: Arc<Supervisor<State>>,
    window: Window,
    inbox: &Inbox,
    outbox: Arc<Outbox>,
) -> Result<()> {
    let backend = Backend::start(MemberService::start(supervisor.clone()));
    let this = Arc::new(FrontEnd {
        in_flight: Quota::new(&backend.budget, IN_FLIGHT_BYTES),
        backend,
        supervisor,
        outbox,
        tasks: parking_lot::Mutex::default(),
        ending: CancellationToken::new(),
        is_stopping: AtomicBool::new(false),
    });
    let served = tokio::select! {
        biased;
        () = this.stop_when_asked(inbox) => Ok(()),
        () = this.answer_all(window, inbox) => Ok(()),
        () = this.outbox.keep_flushing() => Ok(()),
        error = this.supervisor.keep_in_service() => Err(error),
    };
    this.tasks.lock().abort_all();
    this.supervisor.stop().await;
    this.outbox.flush();
    served
}

impl FrontEnd {
    async fn answer_all(self: &Arc<Self>, mut window: Window, inbox: &Inbox) {
        loop {
            self.take_window(&mut window);
            // Under a flood the inbox is never empty, and Raft must get its turn all the same.
            tokio::task::yield_now().await;
            if !poll_fn(|context| inbox.poll_take(context, &mut window)).await {
                return self.drain().await;
            }
        }
    }

    /// Cuts all waits short, and returns once every request so far has been answered.
    async fn drain(&self) {
        self.ending.cancel();
        while poll_fn(|context| self.tasks.lock().poll_join_next(context)).await.is_some() {}
        if let Ok(member) = self.supervisor.member() {
            // These are the requests that other members have forwarded.
            member.drained().await;
        }
    }

    /// Never returns. The input is read until all is finished, since the peers speak on it too.
    async fn stop_when_asked(&self, inbox: &Inbox) {
        let lingering = inbox.linger();
        lingering.asked().await;
        if let Ok(member) = self.supervisor.member() {
            member.retire().await;
        }
        self.is_stopping.store(true, Ordering::Relaxed);
        self.drain().await;
        drop(lingering);
        std::future::pending().await
    }

    /// The writes of a window are proposed together, and its reads share one round to the leader.
    fn take_window(self: &Arc<Self>, window: &mut Window) {
        let service = &self.backend.service;
        let (mut writes, mut writers, mut reads) = (Vec::new(), Vec::new(), VecDeque::new());
        for incoming in window.drain(..) {
            match self.admit(incoming) {
                None => {}
                Some((write @ Request::Write(_), admitted)) => {
                    writes.push(write);
                    writers.push(admitted);
                }
                Some((Request::Query(query), admitted)) => reads.push_back((query, admitted)),
                Some((Request::Session(request), admitted)) => {
                    self.reply(admitted, &service::answer_session(request, service.owner()));
                }
                Some((Request::Admin(request), admitted)) => {
                    self.reply_later(admitted, service.clone().administer(request));
                }
                Some((Request::Compact(offset), admitted)) => {
                    let requester = requester::on_stdin(&admitted.reply_to);
                    self.reply_later(admitted, service.clone().compact(offset, requester));
                }
                Some((Request::Server(_), admitted)) => {
                    self.reply(admitted, &Err(service::not_a_server()));
                }
            }
        }
        if !writes.is_empty() {
            let size_bytes = writers.iter().map(|writer| writer.size_bytes).sum();
            let (this, answers) = (self.clone(), service.clone().write(writes, size_bytes));
            self.spawn(async move {
                for (writer, answer) in writers.into_iter().zip(answers.await) {
                    this.reply(writer, &answer);
                }
            });
        }
        if !reads.is_empty() {
            self.spawn(self.clone().answer_reads(reads));
        }
    }

    /// Gives a client's request if it is to be run, and deals with any other message.
    fn admit(&self, incoming: Incoming<Prepared>) -> Option<(Request<Prepared>, Admitted)> {
        match incoming {
            Incoming::Request { reply_to, request, size_bytes } => {
                let charge =
                    self.in_flight.charge(size_bytes.clamp(LEAST_CHARGE_BYTES, MOST_CHARGE_BYTES));
                let failure = match (request, charge) {
                    _ if self.is_stopping.load(Ordering::Relaxed) => {
                        Code::Unavailable.because("this member is stopping; ask another")
                    }
                    (Ok(request), Some(charge)) => {
                        return Some((request, Admitted { reply_to, size_bytes, charge }));
                    }
                    (Ok(_), None) => {
                        Code::Unavailable.because("too many requests are in flight; try again")
                    }
                    (Err(failure), _) => failure,
                };
                self.outbox.reply(&reply_to, &Err(failure));
            }
            Incoming::Peer(peer) => {
                if let Err(problem) = self.take_from_peer(&peer.from.src, &peer.rpc) {
                    report(peer.line_number, &problem);
                }
            }
            Incoming::Unanswerable { line_number, problem } => report(line_number, &problem),
        }
        None
    }

    /// Hands the member what the node called `sender` sent. The error says what is wrong with it.
    fn take_from_peer(&self, sender: &str, rpc: &RawValue) -> Result<(), String> {
        let dropped =
            |why: &str| format!("dropped a message from {}: {why:.120}", Json::string(sender));
        let contact = Contact::named(sender);
        match serde_json::from_str(rpc.get()) {
            Ok(message) => {
                self.supervisor.receive(&contact, message, rpc.get().len()).map_err(dropped)
            }
            Err(error) => {
                // Another release may send what this one cannot read.
                let heading = serde_json::from_str::<Heading>(rpc.get());
                let is_refused = heading.is_ok_and(|it| self.supervisor.refuses(&contact, &it));
                if is_refused { Ok(()) } else { Err(dropped(&error.to_string())) }
            }
        }
    }

    async fn answer_reads(self: Arc<Self>, mut reads: VecDeque<(Query, Admitted)>) {
        let (service, arrival) = (&self.backend.service, Instant::now());
        if let Err(failure) = service.clone().order_read().await {
            let failed = Err(failure);
            return reads.into_iter().for_each(|(_, reader)| self.reply(reader, &failed));
        }
        while !reads.is_empty() {
            let queries = reads.iter().take(service::READS_AT_ONCE).map(|(query, _)| query.clone());
            let Reading { answers, seen } = service.clone().read(queries.collect()).await;
            for (answer, (query, reader)) in
                answers.into_iter().zip(std::iter::from_fn(|| reads.pop_front()))
            {
                let page = match answer {
                    Ok(page) if page.is_empty_page() && !query.wait().is_zero() => page,
                    answer => {
                        self.reply(reader, &answer);
                        continue;
                    }
                };
                // A waiting read has a quota of its own, so that it crowds out no other request.
                let Admitted { reply_to, size_bytes, .. } = reader;
                let this = self.clone();
                self.spawn(async move {
                    let answer = this.wait(query, (page, seen), size_bytes, arrival).await;
                    this.outbox.reply(&reply_to, &answer);
                });
            }
        }
    }

    /// Waits until `query` has something to return, or no time left. It has had the empty `page` from
    /// the entries below `seen`.
    async fn wait(
        &self,
        mut query: Query,
        (mut page, mut seen): (Reply, Offset),
        size_bytes: usize,
        arrival: Instant,
    ) -> Answer {
        let (deadline, size_bytes) =
            (arrival + query.wait(), size_bytes.max(LEAST_CHARGE_BYTES / 2));
        loop {
            let woken = self.backend.waits.wait(&mut query, seen, size_bytes, deadline)?;
            self.ending.run_until_cancelled(woken).await;
            let is_late = self.ending.is_cancelled() || deadline <= Instant::now();
            let mut reading = self.backend.service.clone().read_again(query.clone()).await;
            (page, seen) = match reading.answers.swap_remove(0) {
                Ok(page) if page.is_empty_page() && !is_late => (page, reading.seen),
                // The member has begun to heal. The earlier empty page is still a valid answer, and
                // better than an error.
                Err(_) if self.supervisor.member().is_err() => return Ok(page),
                answer => return answer,
            };
        }
    }

    fn reply(&self, request: Admitted, answer: &Answer) {
        self.outbox.reply(&request.reply_to, answer);
        drop(request.charge);
    }

    fn reply_later(self: &Arc<Self>, request: Admitted, answer: Later<Answer>) {
        let this = self.clone();
        self.spawn(async move { this.reply(request, &answer.await) });
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(task);
    }
}
