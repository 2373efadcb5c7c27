//! Whether a member takes part: it joins, runs Raft, perhaps withdraws, and stops.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::watch;

use crate::cluster::error::ClusterError;
use crate::cluster::machine::Replicable;
use crate::cluster::raft::applier::Raft;
use crate::cluster::raft::types::Runtime;
use crate::cluster::storage::Storage;

pub(crate) struct Lifecycle<S: Replicable> {
    storage: Storage<S>,
    phase: watch::Sender<Phase<S>>,
    next_seed: AtomicU64,
}

enum Phase<S: Replicable> {
    Joining,
    Running(Raft<S>),
    /// Why this member no longer takes part. It still answers requests, with this as the error.
    Withdrawn(String),
    /// Why it is no member at all.
    Dismissed(String),
    Stopped,
}

impl<S: Replicable> Lifecycle<S> {
    pub fn new(storage: &Storage<S>, seed: u64) -> Arc<Self> {
        Arc::new(Self {
            storage: storage.clone(),
            phase: watch::Sender::new(Phase::Joining),
            next_seed: AtomicU64::new(seed),
        })
    }

    /// Runs `task` until it ends or the member stops. It gets the seed that [`Runtime`] needs.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut phase = self.phase.subscribe();
        let seed = self.next_seed.fetch_add(1, Ordering::Relaxed);
        tokio::spawn(Runtime::scope(seed, async move {
            tokio::select! {
                biased;
                () = task => {}
                _ = phase.wait_for(|phase| matches!(phase, Phase::Stopped)) => {}
            }
        }));
    }

    pub fn is_joining(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Joining)
    }

    pub fn running(&self) -> Option<Raft<S>> {
        match &*self.phase.borrow() {
            Phase::Running(raft) => Some(raft.clone()),
            _ => None,
        }
    }

    /// Waits while the member is joining. The error says why it has no Raft.
    pub async fn raft(&self) -> Result<Raft<S>, ClusterError> {
        let mut phase = self.phase.subscribe();
        match phase.wait_for(|phase| !matches!(phase, Phase::Joining)).await.as_deref() {
            Ok(Phase::Running(raft)) => Ok(raft.clone()),
            Ok(Phase::Withdrawn(why) | Phase::Dismissed(why)) => {
                Err(ClusterError::Unavailable(why.clone()))
            }
            _ => Err(ClusterError::Unavailable("this member is stopping".to_owned())),
        }
    }

    /// Has no effect on a member that withdrew or stopped while it was joining.
    pub fn begin_running(&self, raft: &Raft<S>) {
        self.phase.send_if_modified(|phase| {
            let is_joining = matches!(phase, Phase::Joining);
            if is_joining {
                *phase = Phase::Running(raft.clone());
            }
            is_joining
        });
    }

    pub async fn withdraw(&self, cause: &str) {
        if matches!(*self.phase.borrow(), Phase::Joining | Phase::Running(_)) {
            let why = format!(
                "this member takes no part in the cluster until it is healed or restarted: {cause}"
            );
            tracing::error!("{why}");
            self.leave(Phase::Withdrawn(why)).await;
        }
    }

    pub async fn dismiss(&self, why: String) {
        if !matches!(*self.phase.borrow(), Phase::Stopped) {
            self.leave(Phase::Dismissed(why)).await;
        }
    }

    /// Returns once the member has withdrawn.
    pub async fn withdrawn(&self) {
        let _ = self.phase.subscribe().wait_for(|phase| matches!(phase, Phase::Withdrawn(_))).await;
    }

    pub async fn stop(&self) {
        self.leave(Phase::Stopped).await;
    }

    async fn leave(&self, next: Phase<S>) {
        self.storage.give_up();
        if let Phase::Running(raft) = self.phase.send_replace(next) {
            let _ = raft.shutdown().await;
        }
    }
}
