//! One member of a cluster: starting and stopping it, and what it knows of the others.

mod requests;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::TypeConfigExt;
use openraft::{EntryPayload, ServerState};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::budget::{Budget, Permit};
use super::forward::Forwards;
use super::link::Link;
use super::log_store::LogStore;
use super::network::Network;
use super::outbox::Outbox;
use super::rejoin::{self, Standing};
use super::settings::Settings;
use super::state_machine::StateMachine;
use super::storage::Storage;
use super::transfer::{Receiver, Sender};
use super::types::{
    self, LogId, Raft, RaftEntry, StoredMembership, Types, offset_after, our_vote, raft_vote,
};
use crate::error::Result;
use crate::log::format::metadata;
use crate::protocol::reply::{ClusterStats, FollowerStats};
use crate::state::State;
use crate::store::engine::Engine;
use crate::units::{Offset, Term};

pub(crate) struct Member {
    pub storage: Storage,
    pub(super) settings: Settings,
    pub(super) link: Arc<Link>,
    pub(super) log: LogStore,
    pub(super) machine: StateMachine,
    pub(super) sender: Arc<Sender>,
    pub(super) receiver: Receiver,
    pub(super) forwards: Mutex<Forwards>,
    /// While rejoining, the least last entry that a candidate must have to get this member's vote.
    pub(super) floor: Mutex<Option<LogId>>,
    /// When an append last came from a leader.
    pub(super) heard: Mutex<Option<Instant>>,
    pub(super) phase: watch::Sender<Phase>,
    pub(super) clients: Budget,
    pub(super) calls: Budget,
    /// Keeps writes that wait for a leader in the order in which they came.
    pub(super) turnstile: tokio::sync::Mutex<()>,
    pub(super) compacting: tokio::sync::Mutex<()>,
}

#[derive(Clone)]
pub(super) enum Phase {
    Joining,
    Running(Raft),
    /// Why this member no longer takes part. It still answers, if only with this.
    Withdrawn(Arc<str>),
    Stopped,
}

impl Member {
    /// `random` must differ from one start to the next.
    pub fn start(
        engine: Arc<Engine<State>>,
        settings: Settings,
        random: u64,
        outbox: Arc<Outbox>,
    ) -> Result<Arc<Self>> {
        let metadata = engine.log().metadata()?;
        let storage = Storage::new(engine);
        let link = Arc::new(Link::new(&metadata.owner, random, outbox));
        let member = Arc::new(Self {
            log: LogStore::new(storage.clone(), metadata.vote),
            machine: StateMachine::new(storage.clone()),
            sender: Arc::new(Sender::new(link.clone(), storage.clone(), settings)),
            receiver: Receiver::new(storage.clone()),
            forwards: Mutex::new(Forwards::after(Term(0))),
            floor: Mutex::default(),
            heard: Mutex::default(),
            phase: watch::Sender::new(Phase::Joining),
            clients: Budget::new(),
            calls: Budget::new(),
            turnstile: tokio::sync::Mutex::default(),
            compacting: tokio::sync::Mutex::default(),
            storage,
            settings,
            link,
        });
        member.spawn(member.log.clone().run_flusher());
        member.spawn(member.clone().run_upkeep());
        let this = member.clone();
        member.spawn(async move {
            let Err(cause) = this.take_part(metadata.rejoining).await;
            this.withdraw(&cause.to_string()).await;
        });
        Ok(member)
    }

    /// Room for a client's request, unless too much is in flight.
    pub fn admit(&self, size_bytes: usize) -> Option<Permit> {
        self.clients.admit(size_bytes)
    }

    /// Returns once every admitted request has been answered.
    pub async fn drained(&self) {
        self.clients.drained().await;
    }

    /// Stops voting and leading for good, because the storage cannot be trusted.
    pub async fn withdraw(&self, cause: &str) {
        if matches!(*self.phase.borrow(), Phase::Joining | Phase::Running(_)) {
            let text = format!(
                "this member no longer takes part in the cluster, until it is restarted: {cause}"
            );
            tracing::error!("{text}");
            self.enter(Phase::Withdrawn(text.into())).await;
        }
    }

    pub async fn stop(&self) {
        self.enter(Phase::Stopped).await;
    }

    pub fn stats(&self) -> ClusterStats {
        let (snapshots_installed, term) = (self.machine.installs(), self.standing().term.0);
        let idle = |role| ClusterStats {
            role,
            leader: None,
            term,
            snapshots_installed,
            followers: [].into(),
        };
        let metrics = match &*self.phase.borrow() {
            Phase::Running(raft) => raft.metrics().borrow_watched().clone(),
            Phase::Joining => return idle("joining"),
            Phase::Withdrawn(_) | Phase::Stopped => return idle("withdrawn"),
        };
        let role = match metrics.state {
            ServerState::Leader => "leader",
            ServerState::Candidate => "candidate",
            _ if self.floor.lock().is_some() => "joining",
            _ => "follower",
        };
        let followers =
            metrics.replication.iter().flatten().filter(|&(&member, _)| member != self.link.me);
        let progress = |(&member, matched): (&u64, &Option<LogId>)| {
            (
                self.link.name(member).to_owned(),
                FollowerStats { next_offset: offset_after(matched.as_ref()).0 },
            )
        };
        let leader = metrics.current_leader.map(|leader| self.link.name(leader).to_owned());
        ClusterStats { leader, followers: followers.map(progress).collect(), ..idle(role) }
    }

    /// Runs `task` until it ends or the member stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut phase = self.phase.subscribe();
        drop(Types::spawn(async move {
            tokio::select! {
                biased;
                () = task => {}
                _ = phase.wait_for(|phase| matches!(phase, Phase::Stopped)) => {}
            }
        }));
    }

    /// Waits while the member is joining. The error says why it has no Raft.
    pub(super) async fn raft(&self) -> Result<Raft, Arc<str>> {
        let mut phase = self.phase.subscribe();
        match phase.wait_for(|phase| !matches!(phase, Phase::Joining)).await.as_deref() {
            Ok(Phase::Running(raft)) => Ok(raft.clone()),
            Ok(Phase::Withdrawn(why)) => Err(why.clone()),
            _ => Err("this member is stopping".into()),
        }
    }

    pub(super) fn standing(&self) -> Standing {
        Standing {
            term: self.log.vote().map_or(Term(0), |vote| our_vote(&vote).term),
            last: self.log.last_id(),
        }
    }

    /// The voters, as the log's first entry names them.
    pub(super) fn voters(&self) -> StoredMembership {
        let everyone = (0..self.link.members.len() as u64).collect();
        StoredMembership::new(
            Some(types::log_id(Term(0), Offset(0))),
            types::membership(&[everyone]),
        )
    }

    async fn enter(&self, phase: Phase) {
        self.storage.give_up();
        if let Phase::Running(raft) = self.phase.send_replace(phase) {
            let _ = raft.shutdown().await;
        }
    }

    /// Joins, and then watches Raft. Returns only when that fails.
    async fn take_part(self: &Arc<Self>, rejoining: bool) -> io::Result<Infallible> {
        let cluster = if rejoining { Some(self.prepare_to_rejoin().await?) } else { None };
        *self.forwards.lock() = Forwards::after(self.standing().term);
        let config =
            Arc::new(self.settings.openraft(!rejoining).validate().map_err(io::Error::other)?);
        let network = Network {
            link: self.link.clone(),
            settings: self.settings,
            snapshots: self.sender.clone(),
        };
        let raft =
            Raft::new(self.link.me, config, network, self.log.clone(), self.machine.clone()).await;
        let raft = raft.map_err(io::Error::other)?;
        self.phase.send_if_modified(|phase| {
            let joining = matches!(phase, Phase::Joining);
            if joining {
                *phase = Phase::Running(raft.clone());
            }
            joining
        });
        let rejoin = async {
            match cluster {
                Some(cluster) => self.finish_rejoining(&raft, cluster).await,
                None => Ok(()),
            }
        };
        tokio::try_join!(biased; rejoin, self.watch(&raft)).map(|((), never)| never)
    }

    async fn prepare_to_rejoin(&self) -> io::Result<Standing> {
        let (own, mut log) = (self.standing(), self.log.clone());
        let knew_a_leader = log.vote().is_some_and(|vote| vote.committed);
        let cluster = rejoin::canvass(&self.link, &self.settings, own, knew_a_leader).await;
        if cluster.term > own.term {
            // A vote for itself in that term, which it will never stand in, rules out any other.
            log.save_vote(&raft_vote(metadata::Vote {
                term: cluster.term,
                member: self.link.me,
                won: false,
            }))
            .await?;
        }
        if own.last.is_none() {
            let payload = EntryPayload::Membership(self.voters().membership().clone());
            log.append(
                [RaftEntry { log_id: types::log_id(Term(0), Offset(0)), payload }],
                IOFlushed::noop(),
            )
            .await?;
            log.flush().await?;
        }
        *self.floor.lock() = cluster.last;
        Ok(cluster)
    }

    async fn finish_rejoining(&self, raft: &Raft, cluster: Standing) -> io::Result<()> {
        let mut metrics = raft.metrics();
        while self.log.last_id() < cluster.last {
            metrics.changed().await.map_err(io::Error::other)?;
        }
        self.log.flush().await?;
        let rejoined = self
            .storage
            .run(|engine| engine.log().update_metadata(|metadata| metadata.rejoining = false));
        rejoined.await.map_err(io::Error::other)?;
        *self.floor.lock() = None;
        raft.runtime_config().elect(true);
        if cluster.has_history() {
            tracing::info!("this member has caught up, and votes again");
        } else if self.link.me == 0 {
            // A new cluster need not wait for a timeout.
            raft.trigger().elect(true).await.map_err(io::Error::other)?;
        }
        Ok(())
    }

    async fn watch(&self, raft: &Raft) -> io::Result<Infallible> {
        let (mut changes, mut told) = (raft.server_metrics(), None);
        loop {
            let (leader, term) = {
                let server = changes.borrow_watched();
                (server.current_leader, server.vote.leader_id.term)
            };
            if let Some(leader) = leader
                && told.replace(term) != Some(term)
            {
                tracing::info!("{} leads term {term}", self.link.name(leader));
            }
            // The channel closes when Raft stops.
            if changes.changed().await.is_err() {
                let state = raft.metrics().borrow_watched().running_state.clone();
                return Err(io::Error::other(
                    state.err().map_or("Raft stopped".to_owned(), |fatal| fatal.to_string()),
                ));
            }
        }
    }
}
