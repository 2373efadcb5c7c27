//! The members of a simulated cluster, and what a scenario can do to them.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};

use super::clock::{SimWorkers, sleep_ms};
use super::ledger::Ledger;
use super::network::Network;
use super::servers::Servers;
use crate::cluster::{Host, MemberDir, Settings, Supervisor, Transport};
use crate::error::Result;
use crate::log::format::metadata::Owner;
use crate::node::stdin::{Outbox, member};
use crate::service::MemberStore;
use crate::snapshot::CountPolicy;
use crate::state::{Receipt, State};
use crate::store::StoreOptions;
use crate::testing::disk::SimDisk;

/// An index stands for a host, which has one disk and runs at most one process.
pub(super) struct Cluster {
    pub network: Network,
    pub disks: Vec<SimDisk>,
    /// They say how fast each disk is.
    pub workers: Vec<Arc<SimWorkers>>,
    /// Of the members that are running.
    pub member_dirs: Vec<Option<Arc<MemberDir<State>>>>,
    pub options: StoreOptions,
    pub settings: Settings,
    /// Empty where the members are fixed.
    pub servers: Servers,
    pub ledger: Ledger,
    pub rng: Rng,
}

impl Cluster {
    /// Not yet started. Each member takes a snapshot and compacts every 10 entries.
    pub fn new(size: usize, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut options =
            StoreOptions::default().snapshot_policy(CountPolicy::new(10)).retain_entries(0);
        (options.log.threads, options.log.max_segment_bytes) = (false, 1024);
        let settings = Settings {
            election_timeout: Duration::from_secs(1),
            snapshot_chunk_bytes: 100,
            snapshot_rate_limit: None,
            max_entry_bytes: 16 << 20,
        };
        let (network, ledger) = (Network::new(rng.u64(..)), Ledger::default());
        let disks = (0..size).map(|_| SimDisk::new(rng.u64(..))).collect();
        let workers = (0..size).map(|_| Arc::default()).collect();
        let (member_dirs, servers) = (vec![None; size], Servers::default());
        Self { network, disks, workers, member_dirs, options, settings, servers, ledger, rng }
    }

    /// Deletes no entry unless it is asked to.
    pub fn without_retention(mut self) -> Self {
        self.options.retention.entries = None;
        self
    }

    /// Starts the members that are down.
    pub fn started(mut self) -> Self {
        self.start_all();
        self
    }

    pub fn hosts(&self) -> std::ops::Range<usize> {
        0..self.disks.len()
    }

    /// The hosts of the members, whether they run or not.
    pub fn members(&self) -> std::vec::IntoIter<usize> {
        let is_member = |host: &usize| self.servers.is_empty() || self.servers.has_member_at(*host);
        self.hosts().filter(is_member).collect::<Vec<_>>().into_iter()
    }

    pub fn first_member(&self) -> usize {
        self.members().next().expect("a cluster has a member")
    }

    pub fn start_all(&mut self) {
        for index in self.members() {
            if self.member_dirs[index].is_none() {
                self.start(index).unwrap();
            }
        }
    }

    pub fn start(&mut self, index: usize) -> Result<()> {
        if self.servers.is_empty() {
            return self.start_among(index, self.disks.len());
        }
        let (own, origin) = (self.servers.contact(index), self.servers.origin(index));
        let member_dir =
            MemberDir::open_as(self.disks[index].dir(), self.options.clone(), own.clone(), origin)?;
        let (inbox, _) = self.network.plug_in(index);
        let supervisor = self.run(index, member_dir, self.network.socket(index, &own, &inbox))?;
        self.serve_connections(index, supervisor.clone(), inbox);
        self.network.0.lock().servers.insert(index, (own.name, Arc::downgrade(&supervisor)));
        Ok(())
    }

    /// Starts a member that is told of the first `size` names only.
    pub fn start_among(&mut self, index: usize, size: usize) -> Result<()> {
        let mut options = self.options.clone();
        let members = (0..size).map(|member| format!("n{member}")).collect();
        options.log.owner = Owner::listed(format!("n{index}"), members);
        let member_dir = MemberDir::open(self.disks[index].dir(), options)?;
        let (inbox, port) = self.network.plug_in(index);
        let outbox = Arc::new(Outbox::new(port));
        outbox.identify(&format!("n{index}"));
        let supervisor = self.run(index, member_dir, outbox.clone())?;
        // It fails only if the process is killed just as it has healed.
        tokio::spawn(async move { member::serve(supervisor, Vec::new(), &inbox, outbox).await });
        Ok(())
    }

    /// Starts a member on `member_dir`, which reaches the other members by its `transport`.
    fn run(
        &mut self,
        index: usize,
        member_dir: Arc<MemberDir<State>>,
        transport: Arc<dyn Transport<Receipt>>,
    ) -> Result<Arc<Supervisor<State>>> {
        self.member_dirs[index] = Some(member_dir.clone());
        let (disk_workers, seed) = (self.workers[index].clone(), self.rng.u64(..));
        disk_workers.time(&self.disks[index]);
        let host = Host { transport, disk_workers, seed };
        Ok(Arc::new(Supervisor::start(&member_dir, self.settings, host)?))
    }

    /// Ends the process, and leaves the page cache.
    pub fn kill(&mut self, index: usize) {
        self.disks[index].call_off();
        self.disks[index].kill();
        self.member_dirs[index] = None;
        let mut wires = self.network.0.lock();
        wires.waiting.retain(|_, (asked, _)| *asked != index);
        wires.servers.remove(&index);
        wires.listeners.remove(&index);
        if let Some(inbox) = wires.inboxes.remove(&index) {
            inbox.stop();
        }
    }

    pub fn crash(&mut self, index: usize) {
        self.kill(index);
        self.disks[index].lose_power();
    }

    pub fn wipe(&mut self, index: usize) {
        self.kill(index);
        self.disks[index] = SimDisk::new(self.rng.u64(..));
    }

    /// Cuts `side` off from the rest, both ways.
    pub fn partition(&self, side: &[usize]) {
        let others = || self.hosts().filter(|host| !side.contains(host));
        let links = side
            .iter()
            .flat_map(|&one| others().flat_map(move |other| [(one, other), (other, one)]));
        self.network.0.lock().cut.extend(links);
    }

    /// `None` while the member is down or healing. It cannot begin to heal while this is held.
    pub fn open_engine(&self, index: usize) -> Option<Arc<MemberStore>> {
        self.member_dirs[index].as_ref()?.store()
    }

    pub fn engine(&self, index: usize) -> Arc<MemberStore> {
        self.open_engine(index).expect("the member is running")
    }

    pub fn ask(&self, index: usize, body: Value) -> impl Future<Output = Value> + use<> {
        self.network.ask(index, body)
    }

    pub async fn stat(&self, index: usize, name: &str) -> Value {
        self.ask(index, json!({"type": "wal_stats"})).await[name].take()
    }

    /// Waits for one of `candidates` to lead, and to be able to answer a read.
    pub async fn leader_among(&self, candidates: &[usize]) -> usize {
        for _ in 0..300 {
            for &index in candidates.iter().filter(|&&index| self.member_dirs[index].is_some()) {
                if self.stat(index, "role").await == "leader"
                    && self.ask(index, json!({"type": "read", "key": "unset"})).await["code"] == 20
                {
                    return index;
                }
            }
            sleep_ms(200).await;
        }
        panic!("none of {candidates:?} became the leader");
    }

    /// The leader, then the others.
    pub async fn by_role(&self) -> [usize; 3] {
        let leader = self.leader_among(&[0, 1, 2]).await;
        [leader, (leader + 1) % 3, (leader + 2) % 3]
    }

    /// Has `count` new keys set through `index`, trying each with a new key until one is acknowledged.
    pub async fn set_keys(&mut self, index: usize, count: usize) {
        let mut remaining = count;
        for _ in 0..count + 100 {
            let payload = format!("set key{0}=value{0}", self.ledger.fresh_number());
            let reply = self.ask(index, json!({"type": "wal_append", "payload": payload})).await;
            self.ledger.note_append(payload, &reply);
            remaining -= usize::from(reply["type"] == "wal_append_ok");
            if remaining == 0 {
                return;
            }
            // A member that is healing refuses at once, and needs time to pass.
            if reply["code"] == 11 {
                sleep_ms(100).await;
            }
        }
        panic!("n{index} acknowledges no writes");
    }
}
