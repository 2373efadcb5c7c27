//! What a user can set for a cluster, and the timeouts that follow from it.

use std::time::Duration;

use crate::log::format::record::MAX_ENTRY_BYTES;

pub(crate) const MAX_CHUNK_BYTES: u64 = 4 << 20;

/// Chunks of a snapshot that may await their answers at once.
pub(super) const WINDOW_CHUNKS: usize = 16;

/// A snapshot's transfer that makes no progress for this long is given up.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(10);

/// One append to a follower holds at most this much, unless a single entry is larger.
pub(super) const APPEND_BYTES: usize = 1 << 20;
pub(super) const APPEND_ENTRIES: u64 = 4096;

/// A member takes messages of at least this size. It fits the largest entry that any leader, whatever
/// its flags, can have taken.
pub(crate) const PEER_MESSAGE_BYTES: usize = MAX_ENTRY_BYTES / 3 * 4 + (1 << 20);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    /// How long a follower hears nothing from its leader before it stands for election, at least.
    pub election_timeout: Duration,
    pub snapshot_chunk_bytes: u64,
    /// In bytes a second, for each follower.
    pub snapshot_rate_limit: Option<u64>,
    pub max_entry_bytes: usize,
}

impl Settings {
    /// How long a request waits for there to be a leader. By default, less than the second that a
    /// client commonly waits, so that it learns that the request had no effect.
    pub(super) fn leader_wait(&self) -> Duration {
        self.election_timeout * 4 / 5
    }

    /// How long a request waits for its outcome once a leader may have it.
    pub(super) fn outcome_wait(&self) -> Duration {
        self.election_timeout * 4
    }

    /// How long a call goes unanswered before it, or its answer, is taken for lost.
    pub(super) fn round_trip(&self) -> Duration {
        self.election_timeout / 2
    }

    pub(super) fn openraft(&self, may_stand: bool) -> openraft::Config {
        let percent = |percent: u64| self.election_timeout.as_millis() as u64 * percent / 100;
        openraft::Config {
            // A follower waits out the leader's lease, which is the maximum, and then a random time
            // between the two: from 100% to 124% in all.
            election_timeout_min: percent(38),
            election_timeout_max: percent(62),
            // A heartbeat that takes longer than the interval does not count, so this is also the
            // longest round trip that a cluster can live with.
            heartbeat_interval: percent(30),
            backoff: format!("{}ms", percent(10)),
            enable_elect: may_stand,
            enable_pre_vote: Some(true),
            // A restarted leader has forgotten which forwarded writes it took, and perhaps entries
            // that it sent before it synced them. It must not resume its term.
            enable_leader_restore: Some(false),
            // A repaired or wiped member comes back with less. `rejoin` makes that safe.
            allow_log_reversion: Some(true),
            // Lets a leader that has lost its majority fall silent, so that followers who still hear
            // it can help elect another.
            quorum_loss_probe_interval: Some(percent(62) * 2),
            max_payload_entries: APPEND_ENTRIES,
            // The store decides when to take snapshots, and only the user when to delete.
            snapshot_policy: openraft::SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            ..openraft::Config::default()
        }
    }
}
