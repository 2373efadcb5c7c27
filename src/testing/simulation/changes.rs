//! Random changes of the members. Each is only begun, so that the next fault meets it halfway.
//!
//! The operator is careless about timing, but never destroys the last copy of a committed entry.

use std::collections::BTreeMap;

use super::clock::sleep_ms;
use super::cluster::Cluster;
use super::journal;
use super::ledger::Verdict;
use super::servers::{HOSTS, Stage};
use crate::log::format::metadata::Metadata;
use crate::log::open::survey::Survey;

/// What the random runs must get to, and the text in the journal that shows it.
const MILESTONES: [(&str, &str); 14] = [
    ("learners added", "added the learner"),
    ("learners promoted", "is now a voter"),
    ("members removed", "removed the member"),
    ("removals of a live member", "removes a live member"),
    ("removals of a dead member", "removes a dead member"),
    ("former members dismissed", "ends: this member has been removed"),
    ("former members restarted", "starts a former member"),
    ("joins under a used name", "joins under a used name"),
    ("moves", "moves a member"),
    ("leaderships moved on request", "has moved the leadership"),
    ("hand-overs", "transferring the leadership"),
    ("restores", "restores the newest log"),
    ("faults in a joint membership", "a fault meets a joint membership"),
    ("changes beside a damaged or wiped member", "a change meets a damaged or wiped member"),
];

/// How often this thread's simulation has got to each milestone.
pub(super) fn count_changes() -> BTreeMap<&'static str, usize> {
    MILESTONES.into_iter().map(|(name, text)| (name, journal::count(text))).collect()
}

impl Cluster {
    pub async fn random_change(&mut self) -> Verdict {
        let members: Vec<_> = self.members().collect();
        let [member, other] = [(); 2].map(|()| members[self.rng.usize(..members.len())]);
        let free =
            self.rng.choice(self.hosts().filter(|it| !members.contains(it)).collect::<Vec<_>>());
        let free = free.expect("there is a host to spare");
        let is_short_handed = members.len() < 3 && self.rng.u32(..4) > 0;
        match if is_short_handed { 0 } else { self.rng.u32(..16) } {
            0..3 if members.len() < HOSTS - 1 => self.join_at(free).await,
            0..7 => self.remove_if_safe(member).await,
            7..9 => {
                let moved = self.ask_to_lead(other, member);
                tokio::spawn(async move {
                    if let Some(Ok(())) = moved.await {
                        tracing::info!("the operator has moved the leadership");
                    }
                });
            }
            9..11 => self.move_if_known(member, free)?,
            11..13 => self.start_former_members()?,
            13 => self.restart_gently(member).await,
            _ => self.restore_if_safe()?,
        }
        if self.is_joint() {
            tracing::info!("a fault meets a joint membership");
        } else {
            sleep_ms(self.rng.u64(..20)).await;
        }
        Ok(())
    }

    /// A joiner that is not yet let in may have been given only addresses that lead nowhere by now.
    pub fn renew_addresses_of_joiners(&mut self) {
        for host in self.members() {
            if self.servers.by_host.get(&host).is_some_and(|it| it.stage == Stage::Applicant) {
                self.kill(host);
            }
        }
    }

    /// A member without metadata cannot choose between its cluster and one from before a restore.
    pub fn stop_former_members_if_any_metadata_is_lost(&mut self) {
        let is_lost = |host: usize| Metadata::read_newer(&self.disks[host].dir()).is_err();
        if self.members().any(|host| is_lost(host) && !self.disks[host].files().is_empty()) {
            let members: Vec<_> = self.members().collect();
            self.hosts().filter(|host| !members.contains(host)).for_each(|host| self.kill(host));
        }
    }

    async fn join_at(&mut self, host: usize) {
        let taken: Vec<_> = self.members().map(|it| self.servers.by_host[&it].number).collect();
        let number = (0..HOSTS).find(|number| !taken.contains(number)).unwrap();
        if number < self.servers.founders.len() {
            tracing::info!("n{number} joins under a used name, on host {host}");
        }
        self.note_if_any_is_unsound();
        self.join(host, number);
        self.await_a_joint_membership().await;
    }

    async fn remove_if_safe(&mut self, host: usize) {
        let is_intact: BTreeMap<_, _> = self.members().map(|it| (it, self.is_intact(it))).collect();
        // Damage spares some member. That may be this one, unless it is damaged itself.
        let has_no_last_copy = self.members().all(|it| self.verifies(it))
            || !self.verifies(host) && is_intact.values().any(|&it| it);
        let is_admitted = self.servers.by_host[&host].stage == Stage::Member;
        if !has_no_last_copy
            || !is_admitted
            || is_intact.len() < 2
            || self.servers.removal.is_some()
        {
            return;
        }
        self.note_if_any_is_unsound();
        if self.rng.bool() {
            self.crash(host);
        }
        let state = if self.member_dirs[host].is_some() { "live" } else { "dead" };
        tracing::info!("the operator removes a {state} member, on host {host}");
        self.begin_removal(host);
        self.await_a_joint_membership().await;
    }

    /// A wiped founder that moved might know nobody, and be known to nobody.
    fn move_if_known(&mut self, from: usize, to: usize) -> Verdict {
        if !self.is_intact(from) {
            return Ok(());
        }
        tracing::info!("the operator moves a member from host {from} to host {to}");
        self.carry_over(from, to);
        self.start(to).map_err(|error| format!("the member that moved does not start: {error}"))
    }

    fn start_former_members(&mut self) -> Verdict {
        for host in self.hosts() {
            let server = self.servers.by_host.get(&host);
            if server.is_some_and(|it| it.stage == Stage::Former)
                && self.member_dirs[host].is_none()
            {
                tracing::info!("the operator starts a former member, on host {host}");
                self.start(host).map_err(|error| format!("host {host} does not start: {error}"))?;
            }
        }
        Ok(())
    }

    /// As with SIGTERM, but the process may be killed before it has finished.
    async fn restart_gently(&mut self, host: usize) {
        let inbox = self.network.0.lock().inboxes.get(&host).cloned();
        inbox.inspect(|inbox| inbox.ask_to_stop());
        sleep_ms(self.rng.u64(..100)).await;
        self.kill(host);
    }

    /// The newest log has every committed entry, so the clients' history must stay linearizable.
    fn restore_if_safe(&mut self) -> Verdict {
        if self.servers.removal.is_some() || !self.is_whole() {
            return Ok(());
        }
        self.hosts().for_each(|host| self.kill(host));
        let end_of = |&host: &usize| {
            let end = Survey::take(&self.disks[host].dir()).unwrap().unwrap().end;
            (end.term, end.offset)
        };
        let newest = self.members().max_by_key(end_of).unwrap();
        // It may come back. Two old members could be the old cluster's majority.
        let left_behind = self.members().find(|&host| host != newest);
        self.servers.by_host.retain(|&host, _| host == newest || Some(host) == left_behind);
        tracing::info!("the operator restores the newest log, on host {newest}");
        self.restore_from(newest)
    }

    fn note_if_any_is_unsound(&self) {
        let is_running_member = |host: &usize| {
            self.member_dirs[*host].is_some() && self.servers.by_host[host].stage == Stage::Member
        };
        if self.members().filter(is_running_member).any(|host| !self.is_intact(host)) {
            tracing::info!("a change meets a damaged or wiped member");
        }
    }

    /// It lasts only a few milliseconds, so a fault at a random time would seldom meet it.
    async fn await_a_joint_membership(&mut self) {
        for _ in 0..self.rng.u32(..1500) {
            if self.is_joint() {
                return;
            }
            sleep_ms(1).await;
        }
    }
}
