//! What a member tells its operator of the cluster.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;

use crate::cluster::applier::Raft;
use crate::cluster::identity::ClusterId;
use crate::cluster::link::Link;
use crate::cluster::machine::Replicable;
use crate::cluster::types::offset_after;
use crate::units::{Offset, Term};

pub(crate) struct Status {
    /// `None` until it is bound.
    pub cluster: Option<ClusterId>,
    pub role: Role,
    pub leader: Option<String>,
    pub term: Term,
    pub snapshots_installed: u64,
    /// How often this process has seen a new leader.
    pub leader_changes: u64,
    /// How many entries are known to be committed, and are not yet applied here.
    pub lag: u64,
    /// On the leader: the offset up to which each follower's log is known to match.
    pub followers: BTreeMap<String, Offset>,
}

pub(crate) enum Role {
    Leader,
    Follower,
    Candidate,
    Joining,
    /// Its disk hangs, or is full.
    Stalled,
    Withdrawn,
}

impl Status {
    /// Of a member that runs no Raft.
    pub(super) fn idle(term: Term, snapshots_installed: u64) -> Self {
        let followers = BTreeMap::new();
        Self {
            cluster: None,
            role: Role::Withdrawn,
            leader: None,
            term,
            snapshots_installed,
            leader_changes: 0,
            lag: 0,
            followers,
        }
    }

    /// Adds what Raft knows.
    pub(super) fn fill_in<S: Replicable>(
        &mut self,
        raft: &Raft<S>,
        link: &Link<S::Receipt>,
        is_catching_up: bool,
    ) {
        let metrics = raft.metrics().borrow_watched().clone();
        self.role = match metrics.state {
            ServerState::Leader => Role::Leader,
            ServerState::Candidate => Role::Candidate,
            _ if is_catching_up => Role::Joining,
            _ => Role::Follower,
        };
        self.leader = metrics.current_leader.map(|leader| link.name(leader).to_owned());
        for (member, matched) in metrics.replication.into_iter().flatten() {
            if member != link.me() {
                self.followers.insert(link.name(member).to_owned(), offset_after(matched.as_ref()));
            }
        }
    }
}

/// Logs the leader of each term until Raft stops, and then returns why it did.
pub(super) async fn report_leaders<S: Replicable>(
    raft: &Raft<S>,
    link: &Link<S::Receipt>,
) -> io::Result<Infallible> {
    let mut changes = raft.server_metrics();
    let mut reported_term = None;
    loop {
        let server = changes.borrow_watched().clone();
        let term = server.vote.leader_id.term;
        if let Some(leader) = server.current_leader
            && reported_term != Some(term)
        {
            reported_term = Some(term);
            tracing::info!("{} leads term {term}", link.name(leader));
        }
        // The channel closes when Raft stops.
        if changes.changed().await.is_err() {
            let cause = match &raft.metrics().borrow_watched().running_state {
                Ok(()) => "Raft stopped".to_owned(),
                Err(fatal) => fatal.to_string(),
            };
            return Err(io::Error::other(cause));
        }
    }
}
