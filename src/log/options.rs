//! How a log is set up.

use std::fmt::Debug;
use std::panic::RefUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use crate::log::format::metadata::Owner;
use crate::log::format::record::MAX_ENTRY_BYTES;

/// When appended entries are synced to the disk.
///
/// In every mode an acknowledged entry has reached the operating system, and so survives the
/// process being killed. The modes differ in what a power loss can take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncMode {
    /// Before each acknowledgement. A power loss takes nothing.
    #[default]
    Always,
    /// A sync starts at most 10 ms after an entry is written. A power loss can take the entries since
    /// the last one.
    Batch10ms,
    /// Only when a segment is sealed, a snapshot is taken, or the log goes idle or closes.
    None,
}

/// Is told how long each sync of entries took. It is called under the log's lock, and must be quick.
pub(crate) trait SyncObserver: Debug + Send + Sync + RefUnwindSafe {
    fn observe(&self, time: Duration);
}

/// Settings for a [`Log`](crate::Log). None is stored, so each may differ from one open to the next.
///
/// ```
/// use walnode::{Options, SyncMode};
///
/// let options = Options::default().sync(SyncMode::Batch10ms).max_segment_bytes(8 << 20);
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub(crate) sync: SyncMode,
    pub(crate) max_segment_bytes: u64,
    pub(crate) max_entry_bytes: usize,
    pub(crate) owner: Owner,
    /// A state machine follows this log, and decides what may be truncated.
    pub(crate) has_state: bool,
    /// That state machine is a user's, although the owner is a cluster's member.
    pub(crate) is_for_a_replica: bool,
    /// Simulations turn the threads off, so that a seed decides the order of all file operations.
    pub(crate) threads: bool,
    pub(crate) sync_observer: Option<Arc<dyn SyncObserver>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            sync: SyncMode::Always,
            max_segment_bytes: 64 << 20,
            max_entry_bytes: 16 << 20,
            owner: Owner::default(),
            has_state: false,
            is_for_a_replica: false,
            threads: true,
            sync_observer: None,
        }
    }
}

impl Options {
    /// When entries are synced. The default is [`SyncMode::Always`].
    #[must_use]
    pub fn sync(self, sync: SyncMode) -> Self {
        Self { sync, ..self }
    }

    /// The size that a segment file does not grow past, unless one append alone is larger. The
    /// default is 64 MiB. A segment is also sealed at 2 GiB, and at 1,048,576 entries.
    #[must_use]
    pub fn max_segment_bytes(self, max_segment_bytes: u64) -> Self {
        Self { max_segment_bytes, ..self }
    }

    /// The largest payload that an append takes. The default is 16 MiB; above the format's limit
    /// of 100 MiB, that limit applies.
    #[must_use]
    pub fn max_entry_bytes(self, max_entry_bytes: usize) -> Self {
        Self { max_entry_bytes: max_entry_bytes.min(MAX_ENTRY_BYTES), ..self }
    }

    pub(crate) fn syncs_late(&self) -> bool {
        self.sync != SyncMode::Always
    }

    pub(crate) fn is_library_store(&self) -> bool {
        self.has_state && (self.owner.is_library() || self.is_for_a_replica)
    }
}
