//! How a store is set up.

use std::sync::Arc;
use std::time::Duration;

use super::retention::Retention;
use crate::log::Options;
use crate::snapshot::{SizePolicy, SnapshotPolicy};

/// Settings for a [`Store`](crate::Store). By default it takes snapshots, and deletes no entry.
///
/// ```
/// use walnode::{CountPolicy, StoreOptions};
///
/// let options =
///     StoreOptions::default().snapshot_policy(CountPolicy::new(10_000)).retain_entries(100_000);
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StoreOptions {
    pub(crate) log: Options,
    pub(crate) policy: Arc<dyn SnapshotPolicy>,
    pub(crate) keep_snapshots: usize,
    pub(crate) retention: Retention,
}

impl Default for StoreOptions {
    fn default() -> Self {
        Self {
            log: Options::default(),
            policy: Arc::new(SizePolicy::default()),
            keep_snapshots: 2,
            retention: Retention::default(),
        }
    }
}

impl StoreOptions {
    /// The settings of the log underneath.
    #[must_use]
    pub fn log(self, log: Options) -> Self {
        Self { log, ..self }
    }

    /// When snapshots are taken in the background. The default is [`SizePolicy::default`].
    #[must_use]
    pub fn snapshot_policy(self, policy: impl SnapshotPolicy) -> Self {
        Self { policy: Arc::new(policy), ..self }
    }

    /// How many of the newest snapshots are kept: 2 by default, and at least 1. The snapshot at the
    /// start of the log is kept besides, and so is the one where retention will cut next.
    #[must_use]
    pub fn keep_snapshots(self, count: usize) -> Self {
        Self { keep_snapshots: count.max(1), ..self }
    }

    /// Turns on retention: old entries are deleted in the background, but at least this many of the
    /// newest stay. It cuts at snapshots, and takes the ones that it needs whatever the policy. So the
    /// log stays within about twice what is asked, or 128 KiB, or twice the size of a snapshot.
    #[must_use]
    pub fn retain_entries(self, entries: u64) -> Self {
        Self { retention: Retention { entries: Some(entries), ..self.retention }, ..self }
    }

    /// As [`retain_entries`](Self::retain_entries), in bytes, at 8 plus the payload for each entry.
    /// With several limits set, whichever keeps more decides.
    #[must_use]
    pub fn retain_bytes(self, bytes: u64) -> Self {
        Self { retention: Retention { bytes: Some(bytes), ..self.retention }, ..self }
    }

    /// As [`retain_entries`](Self::retain_entries), by age: an entry stays at least this long, by the
    /// system's clock. It goes up to a fifth of that and a second later, also if the store is idle or
    /// was closed meanwhile.
    ///
    /// Each cut is a [compaction](crate::Store::compact) below the end of the log, which builds a second
    /// copy of the state in memory.
    #[must_use]
    pub fn retain_age(self, age: Duration) -> Self {
        Self { retention: Retention { age: Some(age), ..self.retention }, ..self }
    }
}
