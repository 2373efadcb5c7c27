//! How a member that is new, wiped or repaired safely becomes a voter.
//!
//! Raft counts on a member never forgetting a vote or an entry. One that may have must first ask
//! the others. Any term that it voted in is known to that term's candidate, and any committed entry
//! that it held is on another member too. So it probes *all* of them, and then:
//! - It records the highest of their terms as one that it has voted in, so it cannot vote twice.
//! - Until its log is as new as the newest of theirs, it does not stand, and votes only for a
//!   candidate whose log is that new. So it cannot help to elect one that lacks a committed entry.
//!
//! That does not hold if a majority is wiped at once. Servers then wait for an operator.
//!
//! An empty directory may also be a new cluster's. Servers found one only once all have answered.
//! Where the members are fixed, a majority is enough if none of it has ever seen a leader.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::async_runtime::WatchReceiver;
use openraft::storage::RaftLogStorage;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::probe::RecoveryProbe;
use super::rules::{self, Decision, Facts};
use crate::cluster::machine::Replicable;
use crate::cluster::membership::{Listing, MemberId, Roster};
use crate::cluster::raft::applier::Raft;
use crate::cluster::raft::log_store::{LogStore, TermAndLastId};
use crate::cluster::raft::types::{LogId, our_vote, raft_vote};
use crate::cluster::raft::workarounds;
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Call};
use crate::cluster::settings::Settings;
use crate::cluster::storage::Storage;
use crate::log::format::metadata::{self, NOBODY};
use crate::units::Term;

pub(crate) struct Rejoin<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    storage: Storage<S>,
    log: LogStore<S>,
    settings: Settings,
    /// While catching up, the least last entry that a candidate must have to get this member's vote.
    floor: Mutex<Option<LogId>>,
}

/// Why a member does not take part yet.
#[derive(PartialEq)]
enum Wait {
    /// These members have not answered.
    ForAnswers(BTreeSet<MemberId>),
    /// These members are wiped, and are a majority.
    ForRestore(BTreeSet<MemberId>),
}

impl<S: Replicable> Rejoin<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        storage: &Storage<S>,
        log: &LogStore<S>,
        settings: Settings,
    ) -> Arc<Self> {
        let (link, storage, log) = (link.clone(), storage.clone(), log.clone());
        Arc::new(Self { link, storage, log, settings, floor: Mutex::default() })
    }

    pub fn is_catching_up(&self) -> bool {
        self.floor.lock().is_some()
    }

    pub fn catching_up_to(&self) -> Option<LogId> {
        *self.floor.lock()
    }

    /// The steps before Raft starts. Returns the highest term and last entry among all members, or
    /// `None` if the cluster is new.
    pub async fn prepare(&self) -> io::Result<Option<TermAndLastId>> {
        let own = self.log.term_and_last_id();
        let mut cluster = self.probe_cluster(own).await;
        if cluster.has_history() {
            // Probe twice. During the first round, a leader may have committed an entry by counting
            // an acknowledgement that this member gave before it was wiped, and then lost its own
            // unsynced copy in a crash. The member that still holds that entry may have answered
            // before it had it.
            cluster = self.probe_cluster(cluster).await;
        }
        let mut log = self.log.clone();
        if cluster.term > own.term {
            // A stored vote in that term, for a member that will not stand in it, rules out any
            // other.
            let is_own = self.link.book().policy().placeholder_vote_is_own;
            let member = if is_own { self.link.me() } else { NOBODY };
            let vote = metadata::Vote { term: cluster.term, member, won: false };
            log.save_vote(&raft_vote(vote)).await?;
        }
        if cluster.has_history() {
            *self.floor.lock() = cluster.last;
            return Ok(Some(cluster));
        }
        if own.last.is_none() {
            let founding = Roster::founding(self.link.book().founders().len());
            workarounds::write_founding_entry(&mut log, &founding).await?;
        }
        // The `rejoining` flag is cleared before the first election. Founders that crashed during
        // that election with the flag still set could mistake each other for a wiped majority.
        self.clear_rejoining_flag().await?;
        Ok(None)
    }

    /// Waits until the log is as new as the `cluster`'s was. The member may then stand, and vote
    /// freely.
    pub async fn finish(&self, raft: &Raft<S>, cluster: TermAndLastId) -> io::Result<()> {
        let mut metrics = raft.metrics();
        while self.log.last_id() < cluster.last {
            metrics.changed().await.map_err(io::Error::other)?;
        }
        self.clear_rejoining_flag().await?;
        *self.floor.lock() = None;
        tracing::info!("this member has caught up, and votes again");
        Ok(())
    }

    /// Clears the `rejoining` flag in the metadata, after making the log durable.
    async fn clear_rejoining_flag(&self) -> io::Result<()> {
        self.log.flush().await?;
        let recorded =
            self.storage.with_log(|log| log.update_metadata(|metadata| metadata.rejoining = false));
        recorded.await.map_err(io::Error::other)
    }

    /// Asks the other members until enough have answered. `own` is what this one still knows.
    async fn probe_cluster(&self, own: TermAndLastId) -> TermAndLastId {
        let (book, started) = (self.link.book(), Instant::now());
        let mut probe = RecoveryProbe::new(book.me(), (*book.latest()).clone());
        let mut states = BTreeMap::<MemberId, TermAndLastId>::new();
        let (mut asked, mut answers) = (BTreeSet::new(), FuturesUnordered::new());
        let mut reported = None;
        loop {
            let needed = probe.needed();
            let counted = states.iter().filter(|(member, _)| needed.contains(member));
            let cluster = counted.fold(own, |highest, (_, theirs)| TermAndLastId {
                term: highest.term.max(theirs.term),
                last: highest.last.max(theirs.last),
            });
            let wiped = self.wiped(&states);
            let facts = self.facts(&probe, cluster, &wiped, started.elapsed());
            let wait = match rules::decide(facts, book.policy()) {
                Decision::WaitForAnswers => Wait::ForAnswers(probe.silent()),
                Decision::WaitForRestore => Wait::ForRestore(wiped),
                Decision::Rejoin | Decision::Found => return cluster,
            };
            if started.elapsed() >= self.settings.election_timeout
                && reported.as_ref() != Some(&wait)
            {
                self.report(&wait);
                reported = Some(wait);
            }

            // Whoever calls this member may know of members that it does not.
            for peer in needed.into_iter().chain(book.others(self.settings.election_timeout)) {
                if asked.insert(peer) {
                    answers.push(self.ask(peer, states.contains_key(&peer)));
                }
            }
            tokio::select! {
                biased;
                Some((peer, answer)) = answers.next() => {
                    asked.remove(&peer);
                    if let Some((theirs, members)) = answer {
                        book.note_gossip(&members.roster.contacts);
                        probe.note(peer, members);
                        states.insert(peer, theirs);
                    }
                }
                () = sleep(self.settings.probe_resend_pause()) => {}
            }
        }
    }

    fn report(&self, wait: &Wait) {
        let (Wait::ForAnswers(members) | Wait::ForRestore(members)) = wait;
        let names: Vec<_> = members.iter().map(|&member| self.link.name(member)).collect();
        if let Wait::ForRestore(_) = wait {
            return tracing::error!(
                "{names:?} have empty logs and are a majority, so writes that they acknowledged may \
                 be on no other member, and the cluster stays down; put their directories back, or \
                 make a new cluster from a member that is left (`walnode restore`)"
            );
        }
        let whom = if names.is_empty() { "its cluster".to_owned() } else { format!("{names:?}") };
        tracing::info!(
            "this member is new, wiped or repaired, and waits to hear from {whom} before it joins"
        );
    }

    /// The members with empty logs, among this one and those that have answered with `states`.
    fn wiped(&self, states: &BTreeMap<MemberId, TermAndLastId>) -> BTreeSet<MemberId> {
        let mut all = states.clone();
        all.insert(self.link.me(), self.log.term_and_last_id());
        all.into_iter().filter(|(_, it)| !it.has_history()).map(|(member, _)| member).collect()
    }

    fn facts(
        &self,
        probe: &RecoveryProbe,
        cluster: TermAndLastId,
        wiped: &BTreeSet<MemberId>,
        waited: Duration,
    ) -> Facts {
        let vote = self.log.vote().map(|vote| our_vote(&vote));
        let is_a_majority = 2 * probe.silent().len() < self.link.book().founders().len();
        Facts {
            all_answered: probe.is_complete(),
            majority_answered: is_a_majority && waited >= self.settings.election_timeout,
            has_history: cluster.has_history(),
            knew_a_leader: vote.is_some_and(|vote| vote.won),
            knows_of_a_cluster: self.link.gate().knows_of_a_cluster(),
            majority_is_wiped: probe.may_have_held_alone(wiped),
            is_sole_voter: probe.is_sole_voter(),
            voted_for_another: vote.is_some_and(|vote| vote.member != self.link.me()),
            has_listened: waited >= self.settings.listening_time(),
        }
    }

    /// Probes `peer`. If it `has_answered` before, this waits first, and is only to learn of
    /// membership changes.
    async fn ask(
        &self,
        peer: MemberId,
        has_answered: bool,
    ) -> (MemberId, Option<(TermAndLastId, Listing)>) {
        if has_answered && !self.link.book().policy().can_change {
            std::future::pending::<()>().await;
        } else if has_answered {
            sleep(self.settings.probe_refresh_interval()).await;
        }
        let asking = self.link.call_until_answered(
            peer,
            &Call::RecoveryProbe,
            self.settings.probe_resend_pause(),
        );
        match timeout(self.settings.longest_outcome_wait(), asking).await {
            Ok(Answer::TermAndLastId { term, last, members }) => {
                let state = TermAndLastId { term: Term(term.0), last: last.map(LogId::from) };
                (peer, Some((state, members)))
            }
            _ => (peer, None),
        }
    }
}
