//! What a user can set for a cluster, and all of its timeouts. Most follow from the election timeout.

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

/// Keeps replication to a follower from spinning while openraft learns that its entries are gone.
pub(super) const VANISHED_READ_PAUSE: Duration = Duration::from_millis(10);

/// How often a lasting problem is logged.
pub(super) const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// How often one sender is told that its messages are refused.
pub(super) const REFUSAL_INTERVAL: Duration = Duration::from_secs(1);

/// Added to a round trip before a call is resent, at least. The timers at both ends may each be 1
/// ms off.
pub(super) const LEAST_RESEND_MARGIN: Duration = Duration::from_millis(2);

/// A congestion window that has been idle for this long starts over.
pub(super) const WINDOW_IDLE_RESET: Duration = Duration::from_secs(1);

/// A partial payload that has not grown for this long is dropped: its call was given up or served.
pub(super) const REASSEMBLY_TIMEOUT: Duration = Duration::from_secs(10);

/// A client that has waited for an entry is expected to wait for another within this time.
pub(super) const READER_LINGER: Duration = Duration::from_secs(1);

/// How long a leader delays telling a follower of a commit, in case the next append can carry it.
pub(super) const COMMIT_NOTICE_DELAY: Duration = Duration::from_millis(5);

/// How often retention looks for expired set-aside files, which means listing the directory.
pub(super) const ASIDE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// How often a write is tried again on a full disk.
pub(super) const FULL_DISK_RETRY: Duration = Duration::from_millis(100);

/// How often snapshots and retention are considered while nothing is applied.
pub(super) const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(100);

/// How long a compaction waits for openraft to cut the log.
pub(super) const CUT_TIMEOUT: Duration = Duration::from_secs(10);

/// The first pause in that wait. It doubles, up to [`MAINTENANCE_INTERVAL`].
pub(super) const CUT_POLL: Duration = Duration::from_millis(2);

/// How long a measurement of free space is trusted. Others may be filling the disk, or it may hang.
pub(super) const FREE_SPACE_LIFETIME: Duration = Duration::from_secs(1);

/// How often a leadership transfer checks on its progress.
pub(super) const TRANSFER_POLL: Duration = Duration::from_millis(2);

/// How often a store that is to be closed is checked for remaining users.
pub(super) const RELEASE_POLL: Duration = Duration::from_millis(5);

/// A healer's waits grow from one election timeout to this many.
pub(super) const LONGEST_HEALING_WAIT: u32 = 8;

/// The first pause before asking again whether a snapshot is installed. It doubles.
pub(super) const INSTALL_POLL: Duration = Duration::from_millis(5);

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

    /// The limit on that wait while large entries are still being sent.
    pub(super) fn longest_outcome_wait(&self) -> Duration {
        self.election_timeout * 24
    }

    pub(super) fn heartbeat_interval(&self) -> Duration {
        self.election_timeout / 5
    }

    /// How long a leader counts as live without contact with a majority. No read relies on it.
    pub(super) fn lease(&self) -> Duration {
        self.election_timeout * 3 / 5
    }

    /// How long a sole founder with an empty directory listens for a cluster that it has forgotten.
    /// If it was that cluster's leader, the others call it once its lease has run out and they have
    /// dialled again.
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

    /// How long fragments may make other messages wait.
    pub(super) fn tolerated_queueing(&self) -> Duration {
        self.election_timeout / 10
    }

    /// A disk on which a synced write takes this long is worth a warning.
    pub(super) fn slow_write(&self) -> Duration {
        (self.election_timeout * 3 / 20).max(Duration::from_millis(100))
    }

    /// How long a write to a quick disk may take before the disk counts as stuck.
    pub(super) fn disk_timeout(&self) -> Duration {
        (self.election_timeout * 2).max(Duration::from_secs(1))
    }

    /// How long a call that needs no disk waits for a member that may be dead, besides round trips.
    pub(super) fn brief_call_timeout(&self) -> Duration {
        self.election_timeout / 4
    }

    /// The longest that a large call waits before it is sent again, unless its round trips take
    /// longer.
    pub(super) fn longest_bulk_resend_pause(&self) -> Duration {
        self.election_timeout / 2
    }

    /// The pause before a read, a join or a change of the members is tried again.
    pub(super) fn retry_pause(&self) -> Duration {
        self.election_timeout / 20
    }

    /// The first pause before refused writes are tried again. It doubles.
    pub(super) fn shortest_write_retry_pause(&self) -> Duration {
        self.election_timeout / 1000
    }

    /// How often a waiting read checks whether there is a leader.
    pub(super) fn leader_poll(&self) -> Duration {
        self.election_timeout / 100
    }

    /// How often a leader looks for learners to promote, and for addresses to record.
    pub(super) fn reconcile_interval(&self) -> Duration {
        self.election_timeout / 10
    }

    /// How long a member has no leader before it also tries the addresses that it was started with.
    pub(super) fn wide_search_delay(&self) -> Duration {
        self.election_timeout * 3
    }

    /// How long a joiner waits before it logs why it is not in yet.
    pub(super) fn join_warning_delay(&self) -> Duration {
        self.election_timeout * 5
    }

    /// How often a rejoining member resends its probe, and reconsiders the answers.
    pub(super) fn probe_resend_pause(&self) -> Duration {
        self.election_timeout / 10
    }

    /// How often a rejoining member probes one that has already answered, as the members may
    /// change.
    pub(super) fn probe_refresh_interval(&self) -> Duration {
        self.election_timeout / 2
    }

    /// How often a healer announces itself to the other members.
    pub(super) fn healer_greeting_interval(&self) -> Duration {
        self.election_timeout / 2
    }

    /// The pause between a healer's rounds of requests, and before it resends one.
    pub(super) fn repair_retry_pause(&self) -> Duration {
        self.election_timeout / 4
    }

    /// How long an inventory for a healer waits for queued entries to be written.
    pub(super) fn inventory_sync_wait(&self) -> Duration {
        self.election_timeout / 4
    }

    /// How often it checks whether they are.
    pub(super) fn inventory_sync_poll(&self) -> Duration {
        self.election_timeout / 200
    }
}
