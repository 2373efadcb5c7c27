//! One running member. [`Member::start`] builds its parts, from the folders beside this one, and
//! spawns their tasks. Its other methods are all that the layers above can ask of it.
//!
//! - [`lifecycle`] knows whether Raft is running, and ends every task when the member stops.
//! - [`inbound`] checks other members' calls, and routes each to its part, within a memory
//!   [`budget`]. A leader's entries and snapshots go to the [`follower`].
//! - [`status`] reports on this member, and gathers an [`overview`] of the cluster.

mod budget;
mod follower;
mod inbound;
pub(super) mod lifecycle;
pub(super) mod overview;
mod status;

use crate::cluster::election::elections::Elections;
use crate::cluster::election::failure_detector::FailureDetector;
use crate::cluster::election::leadership_transfer::LeadershipTransfer;
use crate::cluster::error::ClusterError;
use crate::cluster::host::Host;
use crate::cluster::identity::binder::Binder;
use crate::cluster::machine::{Command, Replicable};
use crate::cluster::membership::administration::Administration;
use crate::cluster::membership::contact::Contact;
use crate::cluster::membership::discovery::Discovery;
use crate::cluster::membership::joining::Joining;
use crate::cluster::membership::reconfiguration::Reconfiguration;
use crate::cluster::proposals::deduplication::Deduplication;
use crate::cluster::proposals::dispatch::Dispatch;
use crate::cluster::proposals::leader::Leader;
use crate::cluster::proposals::requests::Requests;
use crate::cluster::proposals::submission::{Results, Submitter};
use crate::cluster::raft::applier::{Applier, Raft};
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::raft::network::Network;
use crate::cluster::raft::workarounds::{self, plain_cause};
use crate::cluster::recovery::MemberDir;
use crate::cluster::recovery::rejoin::Rejoin;
use crate::cluster::recovery::repair_handler::RepairHandler;
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Heading, Message};
use crate::cluster::settings::Settings;
use crate::cluster::storage::compactor::Compactor;
use crate::cluster::storage::disk_reserve::DiskReserve;
use crate::cluster::storage::{MemberEngine, Storage};
use crate::cluster::transfer::{Receiver, Sender};
use crate::error::Result;
use crate::log::Reclaim;
use crate::store::cause::Cause;
use crate::store::compaction::Compaction;
use crate::units::{Boundary, Offset};
use budget::Budget;
use budget::Permit;
use follower::Follower;
use futures_util::FutureExt;
use inbound::{Inbound, Parts};
use lifecycle::Lifecycle;
use overview::Overview;
use status::Reporter;
pub(crate) use status::{MemberState, Status};
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub(crate) struct Member<S: Replicable> {
    storage: Storage<S>,
    log: LogStore<S>,
    applier: Applier<S>,
    link: Arc<Link<S::Receipt>>,
    clients: Budget,
    lifecycle: Arc<Lifecycle<S>>,
    rejoin: Arc<Rejoin<S>>,
    leader: Arc<Leader<S>>,
    detector: Arc<FailureDetector<S>>,
    elections: Arc<Elections<S>>,
    leadership_transfer: Arc<LeadershipTransfer<S>>,
    reconfiguration: Arc<Reconfiguration<S>>,
    administration: Administration<S>,
    discovery: Arc<Discovery<S>>,
    reporter: Arc<Reporter<S>>,
    requests: Arc<Requests<S>>,
    submitter: Submitter<S>,
    inbound: Arc<Inbound<S>>,
    compactor: Arc<Compactor<S>>,
    has_ordered_a_read: AtomicBool,
}

impl<S: Replicable> Member<S> {
    /// Starts the member's tasks on the tokio runtime of the caller.
    pub fn start(
        member_dir: &MemberDir<S>,
        engine: Arc<MemberEngine<S>>,
        settings: Settings,
        host: Host<S::Receipt>,
    ) -> Result<Arc<Self>> {
        let storage = Storage::new(engine, host.disk_workers);
        let metadata = storage.log().metadata()?;
        let log = LogStore::new(storage.clone(), &metadata, host.seed);
        let applier = Applier::new(storage.clone());
        let link =
            Link::new(member_dir.book(), log.identity(), settings, host.seed, host.transport);
        let sender = Sender::new(&link, &storage, settings);
        let receiver = Receiver::new(&storage);
        let network = Network::new(&link, &log, &sender);

        let clients = Budget::new();
        let lifecycle = Lifecycle::new(&storage, host.seed);
        let rejoin = Rejoin::new(&link, &storage, &log, settings);
        let detector = FailureDetector::new(&link, &log, settings);
        let elections = Elections::new(&link, &log, &rejoin, &detector, settings, host.seed);
        let compactor = Compactor::new(&storage, &applier, &lifecycle, &sender, &receiver);
        let disk_reserve = DiskReserve::new(&storage, &log, &compactor);
        let deduplication = Deduplication::new(&storage, &log, &applier, settings);
        let leader = Leader::new(&log, &applier, deduplication, &detector, &disk_reserve, settings);
        let follower = Follower::new(&link, &log, &applier, &disk_reserve, &receiver, settings);
        let requests = Requests::new(&link, &applier, &lifecycle, &leader, &detector, settings);
        let (submitter, submitted) = Submitter::new(settings);
        let dispatch = Dispatch::new(&requests, submitted, settings);
        let leadership_transfer = LeadershipTransfer::new(&link, &leader, &detector, settings);
        let reconfiguration = Reconfiguration::new(
            &link,
            log.identity(),
            &applier,
            &leader,
            &detector,
            &leadership_transfer,
            settings,
        );
        let administration =
            Administration::new(&link, &applier, &lifecycle, &detector, &reconfiguration, settings);
        let discovery = Discovery::new(&link, &log, &applier, &lifecycle, &detector, settings);
        let reporter = Reporter::new(&link, &log, &applier, &lifecycle, &rejoin, &detector);
        let binder = Binder::new(link.me(), &log, &applier);
        let parts = Parts {
            link: link.clone(),
            log: log.clone(),
            lifecycle: lifecycle.clone(),
            detector: detector.clone(),
            binder: binder.clone(),
            elections: elections.clone(),
            disk_reserve,
            leader: leader.clone(),
            follower,
            repair_handler: RepairHandler::new(
                member_dir.book(),
                &storage,
                &log,
                &lifecycle,
                settings,
            ),
            reconfiguration: reconfiguration.clone(),
            reporter: reporter.clone(),
        };
        let inbound = Inbound::new(parts, &clients, settings);
        let member = Arc::new(Self {
            storage,
            log,
            applier,
            link,
            clients,
            lifecycle,
            rejoin,
            leader,
            detector,
            elections,
            leadership_transfer,
            reconfiguration,
            administration,
            discovery,
            reporter,
            requests,
            submitter,
            inbound,
            compactor,
            has_ordered_a_read: AtomicBool::new(false),
        });

        member.spawn(member.log.clone().sync_appends());
        member.spawn(dispatch.run());
        member.spawn(member.detector.clone().report_disk());
        member.spawn(member.discovery.clone().keep_in_touch());
        member.spawn(binder.bind_once_committed());
        member.spawn(member.compactor.clone().snapshot_and_retain());
        let this = member.clone();
        member.spawn(async move {
            let Err(cause) = this.run_raft(network, settings, metadata.rejoining).await;
            this.lifecycle.withdraw(&plain_cause(&cause)).await;
        });
        Ok(member)
    }

    /// A share of the memory budget for a client's request, unless too much is in flight.
    pub fn admit(&self, size_bytes: usize) -> Option<Permit> {
        self.clients.admit(size_bytes)
    }

    /// Returns once every admitted request has been answered.
    pub async fn drained(&self) {
        self.clients.drained().await;
    }

    /// Queues `commands` behind all that this member was given before. Those that take effect do so
    /// in that order, whether or not the future is polled.
    ///
    /// It gives a result for each. A receipt says that a majority has synced the entry, and that the
    /// leader has applied it.
    pub fn write_all(
        &self,
        commands: Vec<Command>,
    ) -> impl Future<Output = Results<S::Receipt>> + use<S> {
        self.submitter.submit(commands)
    }

    /// The barrier for a linearizable read: returns once the state holds every write that any
    /// member acknowledged before this call.
    pub async fn order_read(&self) -> Result<(), ClusterError> {
        tokio::select! {
            biased;
            ordered = self.requests.order_read() => ordered,
            // A removed member is sent no more entries, and so would wait in vain to catch up.
            why = self.link.book().dismissed() => Err(ClusterError::Unavailable(why.to_string())),
        }?;
        self.has_ordered_a_read.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// For a read that passed [`Self::order_read`] earlier, and now reads again. A healing may have
    /// replaced the member meanwhile, and a new member's state starts back at its snapshot. So this
    /// repeats the barrier, unless this member has passed one itself.
    pub async fn keep_read_in_order(&self) -> Result<(), ClusterError> {
        if self.has_ordered_a_read.load(Ordering::Relaxed) {
            return Ok(());
        }
        self.order_read().await
    }

    /// Why [`Self::order_read`] has not returned by now.
    pub fn why_no_read(&self) -> String {
        self.requests.why_no_read()
    }

    /// Whether this member is a full voter: its promotion is complete, and it is not rejoining.
    /// Until then the cluster cannot count on it to replace a lost member.
    pub fn votes(&self) -> bool {
        let voters = &self.applier.membership().roster.voters;
        voters.iter().all(|set| set.contains(&self.link.me())) && !self.rejoin.is_catching_up()
    }

    /// Why the last automatic snapshot or deletion failed, or the restoring of the leader's snapshot.
    pub fn background_failure(&self) -> Option<String> {
        self.compactor.failure()
    }

    /// Waits until the committed entries below `end` are applied here, but not for ever.
    pub async fn catch_up(&self, end: Offset) -> Result<(), ClusterError> {
        self.requests.catch_up(end).await
    }

    /// Returns once the entry at `offset` is applied here.
    pub async fn applied_past(&self, offset: Offset) {
        self.applier.await_applied(offset + 1).await;
    }

    /// The entries from `start` up to `applied`, if they are few and still in memory.
    pub fn recent(&self, start: Offset, applied: Boundary) -> Option<Vec<Arc<Command>>> {
        self.log.recent(start, applied)
    }

    /// Compacts this member's log at `offset`, clamped to what is applied. Returns the old start
    /// and the new.
    pub async fn compact(&self, offset: Offset) -> Result<(Boundary, Boundary), ClusterError> {
        self.compact_for(Cause::Call, offset).await
    }

    /// As [`Self::compact`], with the `cause` that the log message names.
    pub async fn compact_for(
        &self,
        cause: Cause,
        offset: Offset,
    ) -> Result<(Boundary, Boundary), ClusterError> {
        self.compactor.compact(Compaction { offset, reclaim: Reclaim::Everything, cause }).await
    }

    /// Runs `job` where it may wait for the disk. It may read and take snapshots, but the log and
    /// the state are Raft's to change.
    pub async fn with_store<T: Send + 'static>(
        &self,
        job: impl FnOnce(&MemberEngine<S>) -> T + Send + 'static,
    ) -> T {
        self.storage.run(job).await
    }

    /// Gives up on `work` if the disk hangs, so that whoever waits for it gets an answer.
    pub async fn unless_disk_hangs<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, ClusterError> {
        tokio::select! {
            biased;
            done = work => Ok(done),
            () = self.detector.disk_hangs() => {
                Err(ClusterError::TimedOut("this member's disk does not respond".to_owned()))
            }
        }
    }

    /// Takes a message from the node called `sender`, which was `size_bytes` long on the way. The
    /// error says what is wrong with it. Refusing another cluster's is no error, and is logged here.
    pub fn receive(
        &self,
        sender: &Contact,
        message: Message<S::Receipt>,
        size_bytes: usize,
    ) -> Result<(), &'static str> {
        let Some(from) = self.link.accept(sender, &message)? else { return Ok(()) };
        self.inbound.receive(from, message, size_bytes)
    }

    /// For a message of which only the `heading` can be read. True if that is reason to refuse it.
    pub fn refuses(&self, sender: &Contact, heading: &Heading) -> bool {
        heading
            .credentials()
            .is_some_and(|credentials| !self.link.admits(sender, &credentials, None))
    }

    pub fn status(&self) -> Status {
        self.reporter.status()
    }

    /// Asks every member how it is. It needs no leader, and waits only briefly for a dead member.
    pub async fn overview(&self) -> Overview {
        self.reporter.overview().await
    }

    /// The overview as it would be if no member answered, which takes no waiting.
    #[cfg(feature = "node")]
    pub fn outline(&self) -> Overview {
        self.reporter.outline()
    }

    /// Removes the member called `name`, alive or dead. Returns once that is committed.
    pub async fn remove(&self, name: &str) -> Result<(), ClusterError> {
        self.order_read().await?;
        self.administration.remove(self.administration.find(name)?).await
    }

    /// Moves the leadership to the member called `name`. Returns once that one leads.
    pub async fn lead(&self, name: &str) -> Result<(), ClusterError> {
        self.order_read().await?;
        self.administration.lead(self.administration.find(name)?).await
    }

    /// Runs `task` until it ends or the member stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.lifecycle.spawn(task);
    }

    /// Has this member healed, after a job of [`Self::with_store`] met damage.
    pub fn report_damage(&self) {
        self.storage.report_damage();
    }

    /// Returns once `member_dir`, whose store this member runs on, needs healing. The member has
    /// then withdrawn.
    pub async fn needs_healing(&self, member_dir: &MemberDir<S>) {
        // A withdrawal for any other reason may be caused by damage too, such as a deleted file, so
        // it triggers a check of the files.
        let suspect_on_withdrawal = async {
            self.lifecycle.withdrawn().await;
            member_dir.suspect();
            std::future::pending().await
        };
        tokio::select! {
            biased;
            () = self.storage.met_damage() => {}
            () = member_dir.confirmed_damage(self.storage.workers()) => {}
            () = suspect_on_withdrawal => {}
        }
        self.lifecycle.withdraw("its files are damaged").await;
    }

    /// Prepares to stop: this member stands no more, and if it leads, transfers the leadership.
    pub async fn retire(&self) {
        self.elections.retire();
        if let Some(raft) = self.lifecycle.running() {
            self.leadership_transfer.retire(&raft).await;
        }
    }

    pub async fn stop(&self) {
        self.lifecycle.stop().await;
    }

    /// The task that joins the cluster, starts Raft and watches it. It ends only when that fails.
    async fn run_raft(
        &self,
        network: Network<S>,
        settings: Settings,
        is_rejoining: bool,
    ) -> io::Result<Infallible> {
        let joining = Joining::new(&self.link, &self.log, settings);
        let mut cluster = None;
        if joining.is_due() {
            joining.join().await?;
        } else if is_rejoining {
            cluster = self.rejoin.prepare().await?;
        }
        self.leader.take_forwards_after(self.log.term_and_last_id().term);
        let config = workarounds::config(&settings).validate().map_err(io::Error::other)?;
        let (log, applier) = (self.log.clone(), self.applier.clone());
        let raft = Raft::new(self.link.me(), Arc::new(config), network, log, applier).await;
        let raft = raft.map_err(io::Error::other)?;
        self.lifecycle.begin_running(&raft);

        let taking_part = async {
            if let Some(cluster) = cluster {
                self.rejoin.finish(&raft, cluster).await?;
            }
            tokio::select! {
                biased;
                // The timers end only when Raft stops, and `report_leaders` returns the cause.
                _ = self.elections.run_timers(&raft) => Ok(()),
                () = self.leadership_transfer.transfer_when_full(&raft) => Ok(()),
                () = self.reconfiguration.reconcile(&raft), if self.link.book().policy().can_change => Ok(()),
            }
        };
        let reporting = self.reporter.report_leaders(&raft);
        let following = self.discovery.follow_membership(&raft).map(Ok);
        let ((), (), never) = tokio::try_join!(biased; following, taking_part, reporting)?;
        Ok(never)
    }
}
