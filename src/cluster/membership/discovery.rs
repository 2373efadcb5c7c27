//! Keeps a member's address book up to date, and the member in touch with its cluster.

use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;
use tokio::time::{Instant, sleep};

use super::address_book::Dismissal;
use crate::cluster::election::failure_detector::FailureDetector;
use crate::cluster::machine::Replicable;
use crate::cluster::member::lifecycle::Lifecycle;
use crate::cluster::raft::applier::{Applier, Raft};
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::raft::types::listing_of;
use crate::cluster::rpc::link::Link;
use crate::cluster::settings::Settings;

pub(crate) struct Discovery<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    log: LogStore<S>,
    applier: Applier<S>,
    lifecycle: Arc<Lifecycle<S>>,
    detector: Arc<FailureDetector<S>>,
    settings: Settings,
}

impl<S: Replicable> Discovery<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        log: &LogStore<S>,
        applier: &Applier<S>,
        lifecycle: &Arc<Lifecycle<S>>,
        detector: &Arc<FailureDetector<S>>,
        settings: Settings,
    ) -> Arc<Self> {
        Arc::new(Self {
            link: link.clone(),
            log: log.clone(),
            applier: applier.clone(),
            lifecycle: lifecycle.clone(),
            detector: detector.clone(),
            settings,
        })
    }

    /// Notes each membership that enters the log, and each that is applied, until Raft stops.
    pub async fn follow_membership(&self, raft: &Raft<S>) {
        let (mut server, mut applied) = (raft.server_metrics(), self.applier.watch_membership());
        loop {
            let latest = listing_of(&server.borrow_watched().membership_config);
            self.link.book().set_latest(latest);
            self.link.book().set_applied(applied.borrow_and_update().clone());
            tokio::select! {
                biased;
                changed = server.changed() => if changed.is_err() {
                    return;
                },
                _ = applied.changed() => {}
            }
        }
    }

    /// The task that greets the others whenever no leader calls, and shuts Raft down once this
    /// process is told that it is no member.
    pub async fn keep_in_touch(self: Arc<Self>) {
        let greeting = async {
            let time_limit = self.settings.wide_search_delay();
            let mut last_led = Instant::now();
            loop {
                let raft = self.lifecycle.running();
                if raft.is_some_and(|raft| self.detector.live_leader(&raft).is_some()) {
                    last_led = Instant::now();
                } else if last_led.elapsed() < time_limit {
                    self.link.greet_members();
                } else {
                    self.link.greet();
                }
                sleep(self.settings.heartbeat_interval()).await;
            }
        };
        let dismissal = tokio::select! {
            biased;
            dismissal = self.link.book().dismissed() => dismissal,
            never = greeting => never,
        };
        // The removal is recorded, since by the next start all members that could tell this one
        // again may be gone.
        let record_removal = async {
            if dismissal == Dismissal::Removed
                && self.log.identity().binding().is_bound
                && let Err(error) = self.log.save_removal().await
            {
                tracing::warn!("cannot record that this member was removed: {error}");
            }
        };
        // The write must not wait for Raft to shut down. A dismissed member is stopped at once,
        // which ends this task, and only a write that has begun by then is finished.
        tokio::join!(biased; record_removal, self.lifecycle.dismiss(dismissal.to_string()));
    }
}
