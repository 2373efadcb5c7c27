//! How a member that is new, wiped or repaired takes its place without harm.
//!
//! Raft counts on a member never forgetting a vote or an entry. One that may have must first ask the
//! others. Any term that it voted in is known to that term's candidate, and any committed entry that
//! it held is on another member too. So with *all* their answers it can make up for both: it takes
//! the highest term as already voted in, and until its log is as new as the newest of theirs, it
//! stands for nothing and votes only for a candidate whose log is.
//!
//! An empty directory may also be a new cluster's, which should start without every member. So a
//! majority is enough if none of it has ever seen a leader.

use std::collections::BTreeSet;
use std::io;
use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::EntryPayload;
use openraft::async_runtime::WatchReceiver;
use openraft::storage::{IOFlushed, RaftLogStorage};
use parking_lot::Mutex;

use crate::cluster::applier::Raft;
use crate::cluster::link::Link;
use crate::cluster::log_store::{LogStore, Standing};
use crate::cluster::machine::Replicable;
use crate::cluster::membership::{MemberId, Roster};
use crate::cluster::settings::Settings;
use crate::cluster::storage::Storage;
use crate::cluster::types::{LogId, RaftEntry, log_id, raft_membership, raft_vote};
use crate::cluster::wire::{Answer, Call};
use crate::log::format::metadata;
use crate::units::{Offset, Term};

pub(super) struct Rejoin<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    storage: Storage<S>,
    log: LogStore<S>,
    settings: Settings,
    /// While catching up, the least last entry that a candidate must have to get this member's vote.
    floor: Mutex<Option<LogId>>,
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

    /// The steps before Raft starts. Returns where the cluster stands.
    pub async fn prepare(&self) -> io::Result<Standing> {
        let own = self.log.standing();
        let mut cluster = self.canvass(own).await;
        if cluster.has_history() {
            // Between two answers, a leader may have committed an entry on this member's earlier
            // word, and then lost its own copy, which it had not synced. One who answered before
            // that has the entry by now.
            cluster = self.canvass(cluster).await;
        }
        let mut log = self.log.clone();
        if cluster.term > own.term {
            // A vote for itself in that term, which it will never stand in, rules out any other.
            let vote = metadata::Vote { term: cluster.term, member: self.link.me(), won: false };
            log.save_vote(&raft_vote(vote)).await?;
        }
        if own.last.is_none() {
            let founding = Roster::founding(self.link.cluster_size());
            let first_entry = RaftEntry {
                log_id: log_id(Term(0), Offset(0)),
                payload: EntryPayload::Membership(raft_membership(&founding)),
            };
            log.append([first_entry], IOFlushed::noop()).await?;
            log.flush().await?;
        }
        *self.floor.lock() = cluster.last;
        Ok(cluster)
    }

    /// Waits until the log is as new as the `cluster`'s was. The member then counts in full.
    pub async fn finish(&self, raft: &Raft<S>, cluster: Standing) -> io::Result<()> {
        let mut metrics = raft.metrics();
        while self.log.last_id() < cluster.last {
            metrics.changed().await.map_err(io::Error::other)?;
        }
        self.log.flush().await?;
        let recorded =
            self.storage.with_log(|log| log.update_metadata(|metadata| metadata.rejoining = false));
        recorded.await.map_err(io::Error::other)?;
        *self.floor.lock() = None;
        if cluster.has_history() {
            tracing::info!("this member has caught up, and votes again");
        }
        Ok(())
    }

    /// Asks the other members until enough have answered. `own` is what this one still knows.
    async fn canvass(&self, own: Standing) -> Standing {
        let knew_a_leader = self.log.vote().is_some_and(|vote| vote.committed);
        let mut silent: BTreeSet<_> = self.link.peers().collect();
        let mut answers: FuturesUnordered<_> = silent.iter().map(|&peer| self.ask(peer)).collect();
        let mut grace = pin!(tokio::time::sleep(self.settings.election_timeout));
        let mut grace_is_over = false;
        let mut cluster = own;
        while !silent.is_empty() {
            if grace_is_over {
                let is_new_cluster = !knew_a_leader && !cluster.has_history();
                if is_new_cluster && 2 * silent.len() < self.link.cluster_size() {
                    break;
                }
                let names: Vec<_> = silent.iter().map(|&peer| self.link.name(peer)).collect();
                tracing::info!(
                    "this member is new, wiped or repaired, and waits to hear from {names:?} before it joins"
                );
            }
            tokio::select! {
                biased;
                Some((peer, theirs)) = answers.next() => {
                    silent.remove(&peer);
                    cluster.term = cluster.term.max(theirs.term);
                    cluster.last = cluster.last.max(theirs.last);
                }
                () = &mut grace, if !grace_is_over => grace_is_over = true,
            }
        }
        cluster
    }

    async fn ask(&self, peer: MemberId) -> (MemberId, Standing) {
        let interval = self.settings.election_timeout / 10;
        loop {
            let answer = self.link.insist(peer, &Call::Canvass, interval).await;
            if let Answer::Standing { term, last } = answer {
                return (peer, Standing { term: Term(term.0), last: last.map(LogId::from) });
            }
        }
    }
}
