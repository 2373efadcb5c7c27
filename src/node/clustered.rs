//! A cluster member's loop. Requests run side by side, and each is answered when it is done.
//!
//! It never stops reading, since its peers speak on the same input. With too much in flight, it
//! turns clients away instead.

use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::value::RawValue;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::inbox::{Inbox, Window, report};
use super::outbox::Outbox;
use super::waits::{Finished, Waits};
use super::writes::{self, Prepared};
use super::{admin, healing, queries, session};
use crate::cluster::{
    BlockingPool, Contact, DiskWorkers, Duty, Heading, Home, Host, Member, Permit, Replicated,
    Role, Settings, Status, Supervisor,
};
use crate::disk::Dir;
use crate::error::Result;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::protocol::reply::{ClusterStats, FollowerStats};
use crate::protocol::request::Query;
use crate::protocol::{Code, Failure, Incoming, Reply, ReplyTo, Request};
use crate::state::{Ack, Command, Json, State};
use crate::store::StoreOptions;
use crate::store::engine::{Engine, PRESENT};
use crate::store::machine::Machine;

/// Reads that are answered in one go, which bounds the memory that their replies take.
const READS_AT_ONCE: usize = 16;

/// Reads and requests about files take turns, and so never use up the threads that syncs need.
const DISK_THREADS: usize = 16;
const CLIENT_DISK_JOBS: usize = 4;

pub(crate) type MemberStore = Engine<Replicated<State>>;

#[derive(Clone)]
struct Clustered {
    member: Arc<Member<State>>,
    home: Arc<Home<State>>,
    outbox: Arc<Outbox>,
    /// Reads and admin requests each have their own turns, as the second can take minutes.
    reading: Arc<Semaphore>,
    administering: Arc<Semaphore>,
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

pub(crate) fn open(dir: Dir, mut options: StoreOptions) -> Result<Arc<Home<State>>> {
    // The limit is for clients. What a leader has taken, its followers must take too.
    options.log.max_entry_bytes = MAX_ENTRY_BYTES;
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
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().max_blocking_threads(DISK_THREADS).build()?;
    let seed = RandomState::new().hash_one(0);
    let workers = Arc::new(BlockingPool);
    let serving = serve(home, settings, seed, workers, window, inbox, outbox.clone());
    let served = runtime.block_on(serving);
    // This waits for the disk, and drops every task.
    drop(runtime);
    outbox.flush();
    served?;
    Ok(home.shut_down()?)
}

/// The async part of [`run`]. `seed` must differ from one start to the next.
pub(crate) async fn serve(
    home: &Arc<Home<State>>,
    settings: Settings,
    seed: u64,
    disk_workers: Arc<dyn DiskWorkers>,
    mut window: Window,
    inbox: &Inbox,
    outbox: Arc<Outbox>,
) -> Result<()> {
    let host = Host { transport: outbox.clone(), disk_workers, seed };
    let supervisor = Supervisor::start(home, settings, host)?;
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
    let turns = || Arc::new(Semaphore::new(CLIENT_DISK_JOBS));
    let waits = Arc::new(Waits::new());
    let node = Clustered {
        member,
        home: home.clone(),
        outbox,
        reading: turns(),
        administering: turns(),
        waits,
        is_stopping: Arc::default(),
    };
    node.member.spawn(node.clone().answer_waiting_reads());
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
        node.member.drained().await;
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
        self.member.drained().await;
        self.waits.drained().await;
    }

    /// Never returns. The input is read until all is finished, since the peers speak on it too.
    async fn stop_when_asked(&self, inbox: &Inbox) {
        let lingering = inbox.linger();
        lingering.asked().await;
        self.member.retire().await;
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
                    if let Some(_permit) = self.member.admit(size_bytes) {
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
            let (this, written) = (self.clone(), self.member.write_all(commands));
            self.member.spawn(async move {
                for (result, (ack, owed)) in written.await.into_iter().zip(writes) {
                    let receipt = result.map_err(Failure::from);
                    this.settle(owed, receipt.and_then(|it| writes::acknowledge(ack, it)));
                }
            });
        }
        if !reads.is_empty() {
            self.member.spawn(self.clone().answer_reads(reads));
        }
    }

    /// Hands the member what the node called `sender` sent. The error says what is wrong with it.
    fn take_from_peer(&self, sender: &str, rpc: &RawValue) -> Result<(), String> {
        let dropped =
            |why: &str| format!("dropped a message from {}: {why:.120}", Json::string(sender));
        let contact = Contact::named(sender);
        match serde_json::from_str(rpc.get()) {
            Ok(message) => self.member.receive(&contact, message, rpc.get().len()).map_err(dropped),
            Err(error) => {
                // Another release may send what this one cannot read.
                let heading = serde_json::from_str::<Heading>(rpc.get());
                let is_refused = heading.is_ok_and(|it| self.member.refuses(&contact, &it));
                if is_refused { Ok(()) } else { Err(dropped(&error.to_string())) }
            }
        }
    }

    fn start(&self, request: Request<Prepared>, owed: Owed, gathered: &mut Gathered) {
        match request {
            Request::Session(request) => self
                .outbox
                .reply(&owed.reply_to, &session::answer(request, &self.home.options().log.owner)),
            Request::Query(query) => gathered.reads.push((query, owed)),
            Request::Server(_) => self.outbox.reply(&owed.reply_to, &Err(session::not_a_server())),
            Request::Write((command, ack)) => {
                gathered.commands.push(command);
                gathered.writes.push((ack, owed));
            }
            Request::Admin(request) => {
                let Self { member, home, administering, .. } = self.clone();
                self.answer_later(owed, async move {
                    let stats = cluster_stats(member.status());
                    let job = move |store: &MemberStore| {
                        admin::answer(request, store, home.findings(), Some(stats))
                    };
                    in_turn(&member, &administering, job).await?
                });
            }
            Request::Compact(offset) => {
                let member = self.member.clone();
                self.answer_later(owed, async move {
                    let compacting = member.compact(offset.unwrap_or(PRESENT));
                    let (old, new) = member.unless_disk_hangs(compacting).await??;
                    Ok(admin::compacted(old, new, member.with_store(Engine::applied).await))
                });
            }
        }
    }

    /// Reads that came together share one round to the leader.
    async fn answer_reads(self, mut reads: Vec<(Query, Owed)>) {
        let arrival = Instant::now();
        if let Err(failure) = self.member.order_read().await {
            let failed = Err(failure.into());
            return reads.iter().for_each(|(_, owed)| self.outbox.reply(&owed.reply_to, &failed));
        }
        while !reads.is_empty() {
            let some = reads.drain(..reads.len().min(READS_AT_ONCE));
            let (queries, owed): (Vec<_>, Vec<_>) = some.unzip();
            let job = |store: &MemberStore| answer_each(queries, store);
            let answered = match in_turn(&self.member, &self.reading, job).await {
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
            for Finished { answer, reply_to, permit } in self.waits.finished(&self.member).await {
                self.settle(Owed { reply_to, _permit: permit }, answer);
            }
        }
    }

    /// Replies, and has the member healed if the request met damage.
    fn settle(&self, owed: Owed, mut answer: Result<Reply, Failure>) {
        match &mut answer {
            Ok(Reply::WalReadOk { checksum_valid: false, .. }) => self.member.report_damage(),
            Err(Failure { is_damage: true, text, .. }) => {
                // The store's own advice is a repair, which would give up what healing saves.
                *text = "this member met damage in its files, and heals it; try again".to_owned();
                self.member.report_damage();
            }
            _ => {}
        }
        self.outbox.reply(&owed.reply_to, &answer);
    }

    fn answer_later(
        &self,
        owed: Owed,
        answer: impl Future<Output = Result<Reply, Failure>> + Send + 'static,
    ) {
        let this = self.clone();
        self.member.spawn(async move { this.settle(owed, answer.await) });
    }
}

/// Runs `job` once it has one of the `turns`, which it keeps even if the disk hangs.
async fn in_turn<T: Send + 'static>(
    member: &Member<State>,
    turns: &Arc<Semaphore>,
    job: impl FnOnce(&MemberStore) -> T + Send + 'static,
) -> Result<T, Failure> {
    let work = async {
        let turn = turns.clone().acquire_owned().await;
        let run = move |store: &MemberStore| {
            let _turn = turn;
            job(store)
        };
        member.with_store(run).await
    };
    Ok(member.unless_disk_hangs(work).await?)
}

fn answer_each(reads: Vec<Query>, store: &MemberStore) -> Vec<(Result<Reply, Failure>, Query)> {
    // A clone, so that applying does not wait while these read the disk.
    let frozen = store.frozen();
    let machine = Machine { state: frozen.state.into_inner(), applied: frozen.applied };
    let answer = |query| (queries::answer(&query, store.log(), &machine), query);
    reads.into_iter().map(answer).collect()
}

fn cluster_stats(status: Status) -> ClusterStats {
    let role = match status.role {
        Role::Leader => "leader",
        Role::Follower => "follower",
        Role::Candidate => "candidate",
        Role::Joining => "joining",
        Role::Stalled => "stalled",
        Role::Withdrawn => "withdrawn",
    };
    let followers = status.followers.into_iter();
    let followers = followers.map(|(name, end)| (name, FollowerStats { next_offset: end.0 }));
    ClusterStats {
        cluster_id: status.cluster.map(String::from),
        role,
        leader: status.leader,
        term: status.term.0,
        snapshots_installed: status.snapshots_installed,
        followers: followers.collect(),
        missing: Vec::new(),
    }
}
