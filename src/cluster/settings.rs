//! What a user can set for a cluster, and the timeouts that follow from it.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::log::format::record::MAX_ENTRY_BYTES;

pub(crate) const ELECTION_TIMEOUTS: RangeInclusive<Duration> =
    Duration::from_millis(20)..=Duration::from_secs(3600);

pub(crate) const MAX_CHUNK_BYTES: u64 = 4 << 20;

/// Chunks of a snapshot that may await their answers at once.
pub(super) const WINDOW_CHUNKS: usize = 16;

/// Retention waits no longer than this for a snapshot's transfer that makes no progress.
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

    /// The same, for as long as large entries are seen to be on their way.
    pub(super) fn longest_outcome_wait(&self) -> Duration {
        self.election_timeout * 24
    }

    pub(super) fn heartbeat_interval(&self) -> Duration {
        self.election_timeout / 5
    }

    /// How long a leader and its majority may hear nothing of each other, and still count on it.
    pub(super) fn lease(&self) -> Duration {
        self.election_timeout * 3 / 5
    }

    /// How long a sole founder with an empty directory listens for a cluster that it has forgotten.
    /// If it led that one, the others call it once its lease has run out and they have dialled again.
    pub(super) fn listening_time(&self) -> Duration {
        self.election_timeout * 3 / 2
    }

    /// How long an election is given to bring a leader, at least.
    pub(super) fn election_pause(&self) -> Duration {
        self.election_timeout * 3 / 10
    }

    /// The most that a slow network and a slow disk add to a timeout.
    pub(super) fn longest_adaptive_margin(&self) -> Duration {
        self.election_timeout * 8
    }

    /// The longest that a small call waits for its answer before it is sent again.
    pub(super) fn longest_resend_pause(&self) -> Duration {
        self.election_timeout / 8
    }

    /// How long bulk may make other messages wait.
    pub(super) fn tolerated_queueing(&self) -> Duration {
        self.election_timeout / 10
    }

    /// A disk on which a synced write takes this long is worth a warning.
    pub(super) fn slow_write(&self) -> Duration {
        (self.election_timeout * 3 / 20).max(Duration::from_millis(100))
    }

    /// How long a write to a quick disk may take before the member stands aside.
    pub(super) fn disk_timeout(&self) -> Duration {
        (self.election_timeout * 2).max(Duration::from_secs(1))
    }

    pub(super) fn openraft(&self) -> openraft::Config {
        let percent = |percent: u64| self.election_timeout.as_millis() as u64 * percent / 100;
        openraft::Config {
            // `member::elections` sends the heartbeats and starts the elections. openraft's timer
            // would let a wiped member stand before it has caught up.
            enable_tick: false,
            enable_elect: false,
            // These three still bound a heartbeat, a request for a vote and openraft's lease. They
            // lie far beyond the bounds that `member::elections` sets.
            heartbeat_interval: percent(2000),
            election_timeout_min: percent(2500),
            election_timeout_max: percent(3000),
            backoff: format!("{}ms ...{}ms", percent(10), percent(30)),
            // A restarted leader has forgotten which forwarded writes it took, and perhaps entries
            // that it sent before it synced them. It must not resume its term.
            enable_leader_restore: Some(false),
            // A repaired or wiped member comes back with less. `rejoin` makes that safe.
            allow_log_reversion: Some(true),
            max_payload_entries: APPEND_ENTRIES,
            // `pipeline` counts on openraft offering entries as soon as the log has them.
            broadcast_submitted_on_append: Some(true),
            // The store decides when to take snapshots, and only the user when to delete.
            snapshot_policy: openraft::SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            ..openraft::Config::default()
        }
    }
}
