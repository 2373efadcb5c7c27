//! How a store is set up.

use std::sync::Arc;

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
    pub(crate) retain_entries: Option<u64>,
    pub(crate) retain_bytes: Option<u64>,
}

impl Default for StoreOptions {
    fn default() -> Self {
        Self {
            log: Options::default(),
            policy: Arc::new(SizePolicy::default()),
            keep_snapshots: 2,
            retain_entries: None,
            retain_bytes: None,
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
    /// newest stay. It cuts only where there is a snapshot, and frees only whole segments.
    #[must_use]
    pub fn retain_entries(self, entries: u64) -> Self {
        Self { retain_entries: Some(entries), ..self }
    }

    /// As [`retain_entries`](Self::retain_entries), in bytes, at 8 plus the payload for each entry.
    /// With both set, whichever keeps more decides.
    #[must_use]
    pub fn retain_bytes(self, bytes: u64) -> Self {
        Self { retain_bytes: Some(bytes), ..self }
    }

    pub(crate) fn retention_is_on(&self) -> bool {
        self.retain_entries.is_some() || self.retain_bytes.is_some()
    }
}
