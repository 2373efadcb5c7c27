//! What `/metrics` and `/health` say.

use std::sync::OnceLock;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::exposition::Exposition;
use super::latency::Latency;
use super::probe::Probe;
use crate::net::{Occupancy, Tls};
use crate::service::Readiness;
use crate::service::{ClusterFigures, Figures, StoreFigures};

/// How long a page waits for the server's thread. Prometheus gives a scrape 10 s by default.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Pages {
    pub syncs: Latency,
    pub commits: Latency,
    pub figures: Probe<Figures>,
    pub health: Probe<Readiness>,
    /// `None` if the file system does not say.
    pub free_bytes: Probe<Option<u64>>,
    /// Set once the server has started.
    occupancy: OnceLock<Occupancy>,
    tls: Option<Tls>,
    stopping: CancellationToken,
}

impl Pages {
    pub fn new(tls: Option<Tls>, stopping: CancellationToken) -> Self {
        Self {
            syncs: Latency::new(),
            commits: Latency::new(),
            figures: Probe::new(),
            health: Probe::new(),
            free_bytes: Probe::new(),
            occupancy: OnceLock::new(),
            tls,
            stopping,
        }
    }

    pub fn note_start(&self, occupancy: Occupancy) {
        let _ = self.occupancy.set(occupancy);
    }

    pub async fn health(&self) -> Readiness {
        if self.stopping.is_cancelled() {
            return Err("the server is stopping".to_owned());
        }
        let occupancy = self.occupancy.get().ok_or("the server is starting")?;
        if let Some(expired) = self.tls.as_ref().and_then(Tls::expired) {
            return Err(expired);
        }
        if occupancy.connections() >= occupancy.limit() {
            return Err(format!("the server holds its limit of {} connections", occupancy.limit()));
        }
        self.health.ask(PATIENCE).await.unwrap_or_else(|| {
            let seconds = PATIENCE.as_secs();
            Err(format!(
                "the server has not answered in {seconds} s; its disk or its leader may hang"
            ))
        })
    }

    pub async fn metrics(&self) -> String {
        let occupancy = self.occupancy.get();
        let patience = if occupancy.is_some() { PATIENCE } else { Duration::ZERO };
        let (fresh, free_bytes) =
            tokio::join!(self.figures.ask(patience), self.free_bytes.ask(patience));

        let mut metrics = Exposition::new();
        let version = [(env!("CARGO_PKG_VERSION"), 1)];
        metrics.gauges("build_info", "Always 1, with the release as a label", "version", version);
        let help = "1 if the server gave its figures in time; if 0, they are the last that it gave";
        metrics.gauge("responsive", help, fresh.is_some());
        metrics.histogram("sync_duration_seconds", "How long a sync of entries took", &self.syncs);
        let help = "How long writes that arrived together waited for their outcome";
        metrics.histogram("commit_duration_seconds", help, &self.commits);
        if let Some(figures) = fresh.or_else(|| self.figures.last_answer()) {
            add_figures(&mut metrics, &figures);
        }
        if let Some(free_bytes) = free_bytes.flatten() {
            metrics.gauge("disk_free_bytes", "The free space of the log's file system", free_bytes);
        }
        if let Some(occupancy) = occupancy {
            let (open, limit) = (occupancy.connections() as u64, occupancy.limit() as u64);
            metrics.gauge("connections", "The open connections of clients", open);
            metrics.gauge("connections_limit", "How many clients may be connected at once", limit);
        }
        if let Some(tls) = &self.tls {
            let help = "When this server's certificate expires, or an authority that it depends on";
            metrics.gauge("certificate_expiry_timestamp_seconds", help, tls.expiry_seconds());
        }
        metrics.text()
    }
}

fn add_figures(metrics: &mut Exposition, figures: &Figures) {
    let Figures { store, cluster, damage_found, damage_healed, entries_lost } = figures;
    add_cluster(metrics, cluster);
    if let Some(store) = store {
        add_store(metrics, store);
        let lags = cluster.followers.iter();
        let lags =
            lags.map(|(name, reached)| (&**name, store.end.offset.0.saturating_sub(reached.0)));
        let help = "On the leader: its entries that another member is not known to hold";
        metrics.gauges("replication_lag_entries", help, "member", lags);
    }
    metrics.counter("damage_found", "The damaged places found in the files", *damage_found);
    metrics.counter(
        "damage_healed",
        "The damaged places healed from other members",
        *damage_healed,
    );
    let help = "The damaged entries that a member could not heal, and went on without";
    metrics.counter("entries_lost", help, *entries_lost);
}

fn add_cluster(metrics: &mut Exposition, cluster: &ClusterFigures) {
    metrics.gauge("term", "Raft's term, which is 0 on a lone node", cluster.term.0);
    metrics.gauge("has_leader", "1 if this server knows of a leader", cluster.has_leader);
    metrics.gauge("is_leader", "1 if this server leads", cluster.is_leader);
    metrics.counter("leader_changes", "The new leaders that were seen", cluster.leader_changes);
    let help = "The entries that are known to be committed, and are not yet applied here";
    metrics.gauge("apply_lag_entries", help, cluster.lag);
    let help = "The snapshots that were taken over from a leader";
    metrics.counter("snapshots_installed", help, cluster.snapshots_installed);
}

fn add_store(metrics: &mut Exposition, store: &StoreFigures) {
    let StoreFigures { start, end, applied, snapshots, snapshots_taken } = store;
    metrics.gauge("first_offset", "The offset at which the log starts", start.offset.0);
    metrics.gauge("next_offset", "The offset that the next entry gets", end.offset.0);
    metrics.gauge("applied_offset", "The state holds the entries below this offset", applied.0);
    let size_bytes = end.bytes_before.saturating_sub(start.bytes_before);
    metrics.gauge("log_size_bytes", "The size of the entries in the log", size_bytes);

    let newest = snapshots.last().copied().unwrap_or_default();
    metrics.gauge("snapshots", "The snapshots that are kept", snapshots.len() as u64);
    metrics.gauge("snapshot_offset", "The offset of the newest snapshot", newest.at.offset.0);
    metrics.gauge("snapshot_size_bytes", "The size of the newest snapshot", newest.size_bytes);
    metrics.counter("snapshots_taken", "The snapshots that were written", *snapshots_taken);
}
