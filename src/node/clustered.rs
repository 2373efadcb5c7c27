//! A cluster member's loop. Requests run side by side, and each is answered when it is done.
//!
//! It never stops reading, since its peers speak on the same input. With too much in flight, it
//! turns clients away instead.

use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::value::RawValue;
use tokio::time::Instant;

use super::inbox::{Inbox, Window, report};
use super::outbox::Outbox;
use super::replicated::{self, InService};
use super::turns::{self, Turns};
use super::waits::{Finished, Waits};
use super::writes::Prepared;
use super::{admin, healing, queries, session};
use crate::cluster::{
    BlockingPool, Contact, Duty, Heading, Home, Host, Member, Permit, Settings, Supervisor,
};
use crate::disk::Dir;
use crate::error::Result;
use crate::protocol::request::Query;
use crate::protocol::{Answer, Code, Incoming, Reply, ReplyTo, Request};
use crate::state::{Ack, Command, Json, State};
use crate::store::StoreOptions;

/// Reads that are answered in one go, which bounds the memory that their replies take.
const READS_AT_ONCE: usize = 16;

#[derive(Clone)]
struct Clustered {
    node: InService,
    outbox: Arc<Outbox>,
    waits: Arc<Waits>,
    is_stopping: Arc<AtomicBool>,
}

/// A request that has been admitted, and is owed an answer.
struct Owed {
    reply_to: ReplyTo,
    _permit: Permit,
}

/// The requests of one window that are served together.
#[derive(Default)]
struct Gathered {
    reads: Vec<(Query, Owed)>,
    commands: Vec<Command>,
    /// One for each command.
    writes: Vec<(Ack, Owed)>,
}

pub(crate) fn open(dir: Dir, options: StoreOptions) -> Result<Arc<Home<State>>> {
    Home::open(dir, options)
}

/// Answers `window`, and then all further input, on this thread.
pub(super) fn run(
    home: &Arc<Home<State>>,
    settings: Settings,
    window: Window,
    inbox: &Inbox,
    outbox: &Arc<Outbox>,
) -> anyhow::Result<()> {
    let runtime = turns::runtime().build()?;
    let seed = RandomState::new().hash_one(0);
    let host = Host { transport: outbox.clone(), disk_workers: Arc::new(BlockingPool), seed };
    let served = runtime.block_on(async {
        let supervisor = Supervisor::start(home, settings, host)?;
        serve(home, &supervisor, window, inbox, outbox.clone()).await
    });
    // This waits for the disk, and drops every task.
    drop(runtime);
    outbox.flush();
    served?;
    Ok(home.shut_down()?)
}

/// The async part of [`run`].
pub(crate) async fn serve(
    home: &Arc<Home<State>>,
    supervisor: &Supervisor<State>,
    mut window: Window,
    inbox: &Inbox,
    outbox: Arc<Outbox>,
) -> Result<()> {
    loop {
        let done = supervisor.duty_done();
        let goes_on = match supervisor.duty() {
            Duty::Member(member) => {
                take_part(member, done, home, &mut window, inbox, outbox.clone()).await
            }
            Duty::Healer(healer) => {
                healing::serve(&healer, done, home, &mut window, inbox, &outbox).await
            }
            Duty::Closed => false,
        };
        if !goes_on {
            supervisor.stop().await;
            outbox.flush();
            return Ok(());
        }
        outbox.flush();
        supervisor.switch().await?;
    }
}

/// Answers `window` and further input. True once `member` needs healing and has answered all that it
/// took, and false if the input has ended.
async fn take_part(
    member: Arc<Member<State>>,
    needs_healing: impl Future<Output = ()>,
    home: &Arc<Home<State>>,
    window: &mut Window,
    inbox: &Inbox,
    outbox: Arc<Outbox>,
) -> bool {
    let node = InService { member: member.clone(), home: home.clone(), turns: Turns::new() };
    let node =
        Clustered { node, outbox, waits: Arc::new(Waits::new()), is_stopping: Arc::default() };
    member.spawn(node.clone().answer_waiting_reads());
    let answer_all = async {
        loop {
            node.take_window(window);
            // Under a flood the inbox is never empty, and Raft must get its turn all the same.
            tokio::task::yield_now().await;
            if !poll_fn(|context| inbox.poll_take(context, window)).await {
                return node.drain().await;
            }
        }
    };
    let leave_for_healing = async {
        needs_healing.await;
        node.drain().await;
        // Input has gone on meanwhile, as the answers of other members come with it.
        member.drained().await;
    };
    tokio::select! {
        biased;
        () = node.stop_when_asked(inbox) => false,
        () = answer_all => false,
        () = node.outbox.keep_flushing() => false,
        () = leave_for_healing => true,
    }
}

impl Clustered {
    /// Cuts all waits short, and returns once every request so far has been answered.
    async fn drain(&self) {
        self.waits.end();
        self.node.member.drained().await;
        self.waits.drained().await;
    }

    /// Never returns. The input is read until all is finished, since the peers speak on it too.
    async fn stop_when_asked(&self, inbox: &Inbox) {
        let lingering = inbox.linger();
        lingering.asked().await;
        self.node.member.retire().await;
        self.is_stopping.store(true, Ordering::Relaxed);
        self.drain().await;
        drop(lingering);
        std::future::pending().await
    }

    fn take_window(&self, window: &mut Window) {
        let mut gathered = Gathered::default();
        for incoming in window.drain(..) {
            match incoming {
                Incoming::Request { reply_to, .. } if self.is_stopping.load(Ordering::Relaxed) => {
                    let why = "this member is stopping; ask another";
                    self.outbox.reply(&reply_to, &Err(Code::Unavailable.because(why)));
                }
                Incoming::Request { reply_to, request: Ok(request), size_bytes } => {
                    if let Some(_permit) = self.node.member.admit(size_bytes) {
                        self.start(request, Owed { reply_to, _permit }, &mut gathered);
                    } else {
                        let why = "too many requests are in flight; try again";
                        self.outbox.reply(&reply_to, &Err(Code::Unavailable.because(why)));
                    }
                }
                Incoming::Request { reply_to, request: Err(failure), .. } => {
                    self.outbox.reply(&reply_to, &Err(failure))
                }
                Incoming::Peer(peer) => {
                    if let Err(problem) = self.take_from_peer(&peer.from.src, &peer.rpc) {
                        report(peer.line_number, &problem);
                    }
                }
                Incoming::Unanswerable { line_number, problem } => report(line_number, &problem),
            }
        }
        let Gathered { reads, commands, writes } = gathered;
        if !writes.is_empty() {
            let (this, written) = (self.clone(), self.node.member.write_all(commands));
            self.node.member.spawn(async move {
                for (result, (ack, owed)) in written.await.into_iter().zip(writes) {
                    this.settle(owed, replicated::acknowledge(ack, result));
                }
            });
        }
        if !reads.is_empty() {
            self.node.member.spawn(self.clone().answer_reads(reads));
        }
    }

    /// Hands the member what the node called `sender` sent. The error says what is wrong with it.
    fn take_from_peer(&self, sender: &str, rpc: &RawValue) -> Result<(), String> {
        let dropped =
            |why: &str| format!("dropped a message from {}: {why:.120}", Json::string(sender));
        let contact = Contact::named(sender);
        match serde_json::from_str(rpc.get()) {
            Ok(message) => {
                self.node.member.receive(&contact, message, rpc.get().len()).map_err(dropped)
            }
            Err(error) => {
                // Another release may send what this one cannot read.
                let heading = serde_json::from_str::<Heading>(rpc.get());
                let is_refused = heading.is_ok_and(|it| self.node.member.refuses(&contact, &it));
                if is_refused { Ok(()) } else { Err(dropped(&error.to_string())) }
            }
        }
    }

    fn start(&self, request: Request<Prepared>, owed: Owed, gathered: &mut Gathered) {
        match request {
            Request::Session(request) => self.outbox.reply(
                &owed.reply_to,
                &session::answer(request, &self.node.home.options().log.owner),
            ),
            Request::Query(query) => gathered.reads.push((query, owed)),
            Request::Server(_) => self.outbox.reply(&owed.reply_to, &Err(session::not_a_server())),
            Request::Write(write) => {
                let (command, ack) = write.into_command();
                gathered.commands.push(command);
                gathered.writes.push((ack, owed));
            }
            Request::Admin(request) => {
                let node = self.node.clone();
                self.answer_later(owed, async move { node.administer(request).await });
            }
            Request::Compact(offset) => {
                let (node, cause) = (self.node.clone(), admin::requested_on_stdin(&owed.reply_to));
                self.answer_later(owed, async move { node.compact(offset, cause).await });
            }
        }
    }

    /// Reads that came together share one round to the leader.
    async fn answer_reads(self, mut reads: Vec<(Query, Owed)>) {
        let arrival = Instant::now();
        if let Err(failure) = self.node.member.order_read().await {
            let failed = Err(failure.into());
            return reads.iter().for_each(|(_, owed)| self.outbox.reply(&owed.reply_to, &failed));
        }
        while !reads.is_empty() {
            let some = reads.drain(..reads.len().min(READS_AT_ONCE));
            let (queries, owed): (Vec<_>, Vec<_>) = some.unzip();
            let reading = self.node.read(|log, machine| {
                let answer = |query| (queries::answer(&query, log, machine), query);
                queries.into_iter().map(answer).collect::<Vec<_>>()
            });
            let answered = match reading.await {
                Ok(answered) => answered,
                Err(failure) => {
                    let failed = Err(failure);
                    owed.iter().for_each(|owed| self.outbox.reply(&owed.reply_to, &failed));
                    continue;
                }
            };
            for ((answer, query), owed) in answered.into_iter().zip(owed) {
                if query.wait().is_zero() || !answer.as_ref().is_ok_and(Reply::is_empty_page) {
                    self.settle(owed, answer);
                } else if let Err(failure) = self.waits.park(query, &owed.reply_to, arrival) {
                    self.settle(owed, Err(failure));
                }
            }
        }
    }

    async fn answer_waiting_reads(self) {
        loop {
            for Finished { answer, reply_to, permit } in
                self.waits.finished(&self.node.member).await
            {
                self.settle(Owed { reply_to, _permit: permit }, answer);
            }
        }
    }

    fn settle(&self, owed: Owed, mut answer: Answer) {
        self.node.heed_damage(&mut answer);
        self.outbox.reply(&owed.reply_to, &answer);
    }

    fn answer_later(&self, owed: Owed, answer: impl Future<Output = Answer> + Send + 'static) {
        let this = self.clone();
        self.node.member.spawn(async move { this.settle(owed, answer.await) });
    }
}
