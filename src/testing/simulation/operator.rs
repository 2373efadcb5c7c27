//! What an operator does to simulated servers, and what one can see of their membership.

use std::collections::BTreeSet;

use super::clock::sleep_ms;
use super::cluster::Cluster;
use super::ledger::{Verdict, ensure};
use super::servers::{HOSTS, Server, Stage};
use crate::backup::NewOwner;
use crate::cluster::ClusterError;
use crate::testing::backup::sample::restore;
use crate::testing::disk::SimDisk;

/// `None` if the member that was asked is down or healing, or stopped before it answered.
pub(super) type Outcome = Option<Result<(), ClusterError>>;

impl Cluster {
    /// Starts the server `n{number}` on `host`, with an empty directory and `--join`.
    pub fn join(&mut self, host: usize, number: usize) {
        self.wipe(host);
        let applicant = Server { number, is_founder: false, stage: Stage::Applicant };
        self.servers.by_host.insert(host, applicant);
        self.start(host).unwrap();
    }

    /// Asks the server on `via`, once, to remove the one on `host`.
    pub fn ask_to_remove(&self, via: usize, host: usize) -> impl Future<Output = Outcome> + use<> {
        let name = self.servers.contact(host).name;
        self.network.on_member(via, |member| async move { member.remove(&name).await })
    }

    /// Asks the server on `via`, once, to have the one on `host` lead.
    pub fn ask_to_lead(&self, via: usize, host: usize) -> impl Future<Output = Outcome> + use<> {
        let name = self.servers.contact(host).name;
        self.network.on_member(via, |member| async move { member.lead(&name).await })
    }

    /// Goes on asking any server, in the background, until the member on `host` is removed.
    pub fn begin_removal(&mut self, host: usize) {
        let (name, network) = (self.servers.contact(host).name, self.network.clone());
        let (leaving, mut rng) = (name.clone(), self.rng.fork());
        let task = tokio::spawn(async move {
            loop {
                let name = name.clone();
                let asked = rng.usize(..HOSTS);
                match network.on_member(asked, |it| async move { it.remove(&name).await }).await {
                    Some(Ok(()) | Err(ClusterError::NoSuchMember(_))) => return,
                    _ => sleep_ms(50).await,
                }
            }
        });
        self.servers.removal = Some((leaving, task));
    }

    /// Returns once the member on `host` is removed.
    pub async fn remove(&mut self, host: usize) {
        self.begin_removal(host);
        self.wait_until("the member is removed", |cluster| cluster.removal_is_done()).await;
        self.tend_servers().unwrap();
    }

    /// Stops the server on `from`, and takes its disk to the free host `to`. It will start with `--join`.
    pub fn carry_over(&mut self, from: usize, to: usize) {
        self.kill(from);
        self.wipe(to);
        self.disks.swap(from, to);
        let server = self.servers.by_host.remove(&from).unwrap();
        self.servers.by_host.insert(to, Server { is_founder: false, ..server });
    }

    /// Makes a new cluster of the directory on `host`. All servers are stopped, and all others are
    /// former members.
    pub fn restore_from(&mut self, host: usize) -> Verdict {
        self.hosts().for_each(|host| self.kill(host));
        let (copy, founder) = (SimDisk::new(self.rng.u64(..)), self.servers.contact(host));
        restore(&self.disks[host].dir(), &copy.dir(), NewOwner::Founder(founder))
            .map_err(|error| format!("the directory on host {host} is not restored: {error}"))?;
        self.disks[host] = copy;
        self.ledger.note_restore();
        for (&other, server) in &mut self.servers.by_host {
            server.is_founder = false;
            server.stage = if other == host { Stage::Member } else { Stage::Former };
        }
        self.start(host).map_err(|error| format!("the restored member does not start: {error}"))
    }

    /// Takes note of who has joined or left. Servers that were dismissed end, as real ones do.
    pub fn tend_servers(&mut self) -> Verdict {
        let leaving = self.servers.leaving();
        for host in self.servers.by_host.keys().copied().collect::<Vec<_>>() {
            let dismissal = self.dismissal(host);
            let is_listed = self.member_dirs[host].as_ref().is_some_and(|member_dir| {
                member_dir
                    .book()
                    .me()
                    .is_some_and(|me| member_dir.book().latest().roster.contains(me))
            });
            let is_gone = leaving == Some(host) && self.removal_is_done();
            let stage = &mut self.servers.by_host.get_mut(&host).unwrap().stage;
            if is_gone {
                (*stage, self.servers.removal) = (Stage::Former, None);
            } else if is_listed && *stage == Stage::Applicant {
                *stage = Stage::Member;
            }
            if let Some(why) = dismissal {
                let may_go = self.servers.by_host[&host].stage != Stage::Member;
                ensure(may_go || leaving == Some(host), || format!("host {host} gave up: {why}"))?;
                tracing::info!("the server on host {host} ends: {why}");
                self.kill(host);
            }
        }
        Ok(())
    }

    /// Why the running server on `host` is no member, if it has been told.
    pub fn dismissal(&self, host: usize) -> Option<String> {
        Some(self.member_dirs[host].as_ref()?.book().dismissal()?.to_string())
    }

    /// The size of each set of voters in the last membership that the server on `host` has logged.
    pub fn voter_counts(&self, host: usize) -> Vec<usize> {
        let latest = self.member_dirs[host].as_ref().map(|member_dir| member_dir.book().latest());
        latest.iter().flat_map(|it| &it.roster.voters).map(BTreeSet::len).collect()
    }

    /// Whether some member is between one set of voters and the next.
    pub fn is_joint(&self) -> bool {
        self.members().any(|host| self.voter_counts(host).len() > 1)
    }

    /// Whether all servers know of each other, and none can commit an entry by itself.
    pub fn servers_back_each_other(&self) -> bool {
        let books =
            || self.members().map(|host| self.member_dirs[host].as_ref().map(|it| it.book()));
        let is_known_to_all = |id| books().flatten().all(|it| it.latest().roster.contains(id));
        self.servers.is_empty()
            || books().all(|book| book.and_then(|it| it.me()).is_some_and(is_known_to_all))
                && self.members().flat_map(|host| self.voter_counts(host)).all(|count| count > 1)
    }

    /// Whether every log names just the servers that the operator wants, as voters at their addresses.
    pub fn servers_are_settled(&self) -> bool {
        if self.servers.is_empty() {
            return true;
        }
        let wanted: BTreeSet<_> = self.members().map(|host| self.servers.contact(host)).collect();
        let agrees = |host: usize| {
            let Some(member_dir) = &self.member_dirs[host] else { return false };
            let recorded = member_dir.book().latest().roster.contacts.values().cloned().collect();
            wanted == recorded && self.voter_counts(host) == [wanted.len()]
        };
        self.servers.removal.is_none() && self.members().all(agrees)
    }

    /// A line for each server, for the report of a failure.
    pub fn describe_servers(&self) -> String {
        let describe = |(&host, server): (&usize, &Server)| {
            let book = self.member_dirs[host].as_ref().map(|member_dir| member_dir.book());
            let known = book.map(|book| (book.me(), book.latest()));
            format!("{} ({:?}) has {known:?}\n", self.servers.contact(host), server.stage)
        };
        self.servers.by_host.iter().map(describe).collect()
    }

    /// Looks every millisecond, so as to catch a state that soon passes.
    pub async fn wait_until(&self, what: &str, holds: impl Fn(&Self) -> bool) {
        for _ in 0..30_000 {
            if holds(self) {
                return;
            }
            sleep_ms(1).await;
        }
        panic!("waited in vain until {what}\n{}", self.describe_servers());
    }

    fn removal_is_done(&self) -> bool {
        self.servers.removal.as_ref().is_some_and(|(_, task)| task.is_finished())
    }
}
