//! Simulated servers: which runs on which host, with what flags, and how they reach each other.
//!
//! Between servers, messages have the encoding and the names and addresses that they have on a socket.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::cluster::Cluster;
use super::network::Network;
use crate::cluster::{Contact, Member, Mode, Origin, Outgoing, Transport};
use crate::node::stdin::Inbox;
use crate::state::{Receipt, State};

/// One more than a random run has members, so that there is always somewhere to move to.
pub(super) const HOSTS: usize = 6;

/// What the operator knows of the servers.
#[derive(Default)]
pub(super) struct Servers {
    pub by_host: BTreeMap<usize, Server>,
    /// What founders are given as `--cluster`.
    pub founders: Vec<Contact>,
    /// The name of the member that is being removed, and the task that asks until it is.
    pub removal: Option<(String, JoinHandle<()>)>,
}

pub(super) struct Server {
    /// Its name is `n` and this.
    pub number: usize,
    /// Whether it is started with `--cluster`. If not, `--join` gives it all members' addresses.
    pub is_founder: bool,
    pub stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stage {
    /// It has not yet been seen to be let in.
    Applicant,
    Member,
    /// It was removed, or left behind by a restore. It still has its directory.
    Former,
}

impl Servers {
    pub fn is_empty(&self) -> bool {
        self.by_host.is_empty()
    }

    /// An applicant counts.
    pub fn has_member_at(&self, host: usize) -> bool {
        self.by_host.get(&host).is_some_and(|server| server.stage != Stage::Former)
    }

    pub fn contact(&self, host: usize) -> Contact {
        Contact { name: format!("n{}", self.by_host[&host].number), address: address(host) }
    }

    pub fn origin(&self, host: usize) -> Origin {
        if self.by_host[&host].is_founder {
            return Origin::Found(self.founders.clone());
        }
        let others = (0..HOSTS).filter(|&other| other != host && self.has_member_at(other));
        Origin::Join(others.map(address).collect())
    }

    /// The host of the member that is being removed.
    pub fn leaving(&self) -> Option<usize> {
        let (name, _) = self.removal.as_ref()?;
        (0..HOSTS).find(|&host| self.has_member_at(host) && self.contact(host).name == *name)
    }

    /// Only a founder keeps its id with an empty directory. A joiner must be replaced.
    pub fn comes_back_from_a_wipe(&self, host: usize) -> bool {
        self.is_empty() || (self.by_host[&host].is_founder && self.leaving() != Some(host))
    }

    /// The index of a server's name among fixed members, and how many of those there must be.
    pub fn place_in_a_list(&self, host: usize) -> Option<(usize, usize)> {
        let number = self.by_host.get(&host)?.number;
        Some((number, self.founders.len().max(number + 1).max(2)))
    }
}

impl Cluster {
    /// Not yet started. The first `size` hosts have founders, and the others are free.
    pub fn of_servers(size: usize, seed: u64) -> Self {
        let mut cluster = Self::new(HOSTS, seed);
        let servers = &mut cluster.servers;
        for host in 0..size {
            let founder = Server { number: host, is_founder: true, stage: Stage::Member };
            servers.by_host.insert(host, founder);
            servers.founders.push(servers.contact(host));
        }
        cluster
    }
}

pub(super) fn address(host: usize) -> String {
    format!("host{host}:7470")
}

pub(super) fn host_at(address: &str) -> Option<usize> {
    address.strip_prefix("host")?.strip_suffix(":7470")?.parse().ok()
}

impl Network {
    /// The transport of the server `own` on `host`, whose process has `inbox`.
    pub fn socket(
        &self,
        host: usize,
        own: &Contact,
        inbox: &Arc<Inbox>,
    ) -> Arc<dyn Transport<Receipt>> {
        Arc::new(Socket { network: self.clone(), host, own: own.clone(), inbox: inbox.clone() })
    }

    /// Has the server on `host` begin `work` now. `None` if it is down or healing, or stops first.
    pub fn on_member<T, F, W>(
        &self,
        host: usize,
        work: W,
    ) -> impl Future<Output = Option<T>> + use<T, F, W>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
        W: FnOnce(Arc<Member<State>>) -> F,
    {
        let (sender, result) = oneshot::channel();
        let supervisor = self.0.lock().servers.get(&host).and_then(|(_, it)| it.upgrade());
        if let Some(Mode::Member(member)) = supervisor.map(|it| it.mode()) {
            let work = work(member.clone());
            member.spawn(async move { _ = sender.send(work.await) });
        }
        async { result.await.ok() }
    }
}

struct Socket {
    network: Network,
    host: usize,
    own: Contact,
    inbox: Arc<Inbox>,
}

impl Transport<Receipt> for Socket {
    fn send(&self, to: &Contact, message: &Outgoing<'_, Receipt>) {
        let Some(host) = host_at(&to.address) else {
            return;
        };
        if !self.network.is_plugged_in(self.host, &self.inbox) {
            return;
        }
        let bytes = postcard::to_io(message, Vec::new()).unwrap();
        let (sender, callee) = (self.own.clone(), to.name.clone());
        let far_end = self.network.0.lock().inboxes.get(&host).cloned();
        let (own_host, near_end) = (self.host, self.inbox.clone());
        self.network.convey(self.host, host, bytes.len(), move |network| {
            // Nothing on a connection outlasts the processes at both of its ends.
            let is_far_end_there = far_end.is_some_and(|it| network.is_plugged_in(host, &it));
            if !is_far_end_there && !network.is_plugged_in(own_host, &near_end) {
                return;
            }
            let Some((name, supervisor)) = network.0.lock().servers.get(&host).cloned() else {
                return;
            };
            // So much is checked by the handshake of a real connection.
            let is_welcome = (callee.is_empty() || callee == name) && sender.name != name;
            if let Some(supervisor) = supervisor.upgrade().filter(|_| is_welcome) {
                // A real server logs the error, which a sender that has just moved may get.
                let message = postcard::from_bytes(&bytes).unwrap();
                let _ = supervisor.receive(&sender, message, bytes.len());
            }
        });
    }

    fn is_reliable(&self) -> bool {
        true
    }
}
