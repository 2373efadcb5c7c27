//! How a member that is new, wiped or repaired takes its place without harm.
//!
//! Raft counts on a member never forgetting a vote or an entry. One that may have must first ask the
//! others. Any term that it voted in is known to that term's candidate, and any committed entry that
//! it held is on another member too. So with *all* their answers it can make up for both: it takes
//! the highest term as already voted in, and until its log is as new as the newest of theirs, it
//! stands for nothing and votes only for a candidate whose log is.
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
use openraft::EntryPayload;
use openraft::async_runtime::WatchReceiver;
use openraft::storage::{IOFlushed, RaftLogStorage};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::probe::RecoveryProbe;
use crate::cluster::machine::Replicable;
use crate::cluster::membership::{Listing, MemberId, Roster};
use crate::cluster::raft::applier::Raft;
use crate::cluster::raft::log_store::{LogStore, TermAndLastId};
use crate::cluster::raft::types::{LogId, RaftEntry, log_id, our_vote, raft_membership, raft_vote};
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Call};
use crate::cluster::settings::Settings;
use crate::cluster::storage::Storage;
use crate::log::format::metadata::{self, NOBODY};
use crate::units::{Offset, Term};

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

    pub fn may_vote_for(&self, candidates_last: Option<LogId>) -> bool {
        candidates_last >= *self.floor.lock()
    }

    /// The steps before Raft starts. Returns where the cluster stands, unless it is new.
    pub async fn prepare(&self) -> io::Result<Option<TermAndLastId>> {
        let own = self.log.term_and_last_id();
        let mut cluster = self.probe_cluster(own).await;
        if cluster.has_history() {
            // Between two answers, a leader may have committed an entry on this member's earlier
            // word, and then lost its own copy, which it had not synced. One who answered before
            // that has the entry by now.
            cluster = self.probe_cluster(cluster).await;
        }
        let mut log = self.log.clone();
        if cluster.term > own.term {
            // A vote for one who never stands in that term rules out any other vote in it. Fixed
            // members drop an answer that names an unknown id, so such a member names itself. A
            // server must not, since `may_go_on_alone` takes that for the vote of a sole voter.
            let member = if self.link.book().is_fixed() { self.link.me() } else { NOBODY };
            let vote = metadata::Vote { term: cluster.term, member, won: false };
            log.save_vote(&raft_vote(vote)).await?;
        }
        if cluster.has_history() {
            *self.floor.lock() = cluster.last;
            return Ok(Some(cluster));
        }
        if own.last.is_none() {
            let founding = Roster::founding(self.link.book().founders().len());
            let first_entry = RaftEntry {
                log_id: log_id(Term(0), Offset(0)),
                payload: EntryPayload::Membership(raft_membership(&founding)),
            };
            log.append([first_entry], IOFlushed::noop()).await?;
        }
        // The mark goes before the first election. Founders that crashed during that election with
        // their marks still set could take each other for a wiped majority.
        self.clear_mark().await?;
        Ok(None)
    }

    /// Waits until the log is as new as the `cluster`'s was. The member then counts in full.
    pub async fn finish(&self, raft: &Raft<S>, cluster: TermAndLastId) -> io::Result<()> {
        let mut metrics = raft.metrics();
        while self.log.last_id() < cluster.last {
            metrics.changed().await.map_err(io::Error::other)?;
        }
        self.clear_mark().await?;
        *self.floor.lock() = None;
        tracing::info!("this member has caught up, and votes again");
        Ok(())
    }

    /// Records that this member lacks nothing, once what it holds is durable.
    async fn clear_mark(&self) -> io::Result<()> {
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
            let wait = if !self.has_heard_enough(&probe, cluster, started.elapsed()) {
                Wait::ForAnswers(probe.silent())
            } else if cluster.has_history()
                && let Some(wiped) = self.wiped_majority(&probe, &states)
            {
                Wait::ForRestore(wiped)
            } else {
                return cluster;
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
                () = sleep(self.settings.election_timeout / 10) => {}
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

    /// The members with empty logs, if they are a majority. Fixed members cannot be restored, and
    /// go on with what is left.
    fn wiped_majority(
        &self,
        probe: &RecoveryProbe,
        states: &BTreeMap<MemberId, TermAndLastId>,
    ) -> Option<BTreeSet<MemberId>> {
        let mut all = states.clone();
        all.insert(self.link.me(), self.log.term_and_last_id());
        let wiped = all.into_iter().filter(|(_, it)| !it.has_history()).map(|(member, _)| member);
        Some(wiped.collect())
            .filter(|wiped| !self.link.book().is_fixed() && probe.may_have_held_alone(wiped))
    }

    fn has_heard_enough(
        &self,
        probe: &RecoveryProbe,
        cluster: TermAndLastId,
        waited: Duration,
    ) -> bool {
        if probe.is_sole_voter() && !self.may_go_on_alone(waited) {
            return false;
        }
        let book = self.link.book();
        let knew_a_leader = self.log.vote().is_some_and(|vote| vote.committed);
        if knew_a_leader || cluster.has_history() {
            return probe.is_complete();
        }
        if book.is_fixed() {
            let is_a_majority = 2 * probe.silent().len() < book.founders().len();
            return probe.is_complete()
                || is_a_majority && waited >= self.settings.election_timeout;
        }
        probe.is_complete() && !self.link.gate().knows_of_a_cluster()
    }

    /// Whether this member may believe a log that names it as the only voter.
    ///
    /// A wiped founder that is sent the log anew passes through the time when it was alone, and may
    /// be restarted just there. A healing or a repair can leave it there too. Its vote gives that
    /// away: a true sole voter's is its own, and none of the three leaves such a vote to another. With
    /// an empty directory it can only listen for a while, as those who joined it would be calling.
    fn may_go_on_alone(&self, waited: Duration) -> bool {
        let vote = self.log.vote().map(|vote| our_vote(&vote));
        vote.is_none_or(|vote| vote.member == self.link.me())
            && waited >= self.settings.listening_time()
    }

    /// One that `has_answered` is asked again after a while, since the members may change meanwhile.
    async fn ask(
        &self,
        peer: MemberId,
        has_answered: bool,
    ) -> (MemberId, Option<(TermAndLastId, Listing)>) {
        if has_answered && self.link.book().is_fixed() {
            std::future::pending::<()>().await;
        } else if has_answered {
            sleep(self.settings.election_timeout / 2).await;
        }
        let asking = self.link.call_until_answered(
            peer,
            &Call::RecoveryProbe,
            self.settings.election_timeout / 10,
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
