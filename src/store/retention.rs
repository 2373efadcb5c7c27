//! How much of the log to keep. This only decides; the engine cuts.

use crate::snapshot::Backlog;
use crate::units::Boundary;

/// Retention asks for no snapshot that would let it free less than this.
const SMALLEST_GAIN_BYTES: u64 = 64 << 10;

/// With no limit set, everything is kept. With several, whichever keeps more decides.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Retention {
    pub entries: Option<u64>,
    pub bytes: Option<u64>,
}

impl Retention {
    pub fn is_on(&self) -> bool {
        self.entries.is_some() || self.bytes.is_some()
    }

    /// Whether a log that ends at `end` may be cut at `at`.
    pub fn allows(&self, at: Boundary, end: Boundary) -> bool {
        let entries = end.offset.0.saturating_sub(at.offset.0);
        self.is_satisfied_by(entries, end.bytes_before.saturating_sub(at.bytes_before))
    }

    /// Retention cuts at snapshots. With one after each stretch that it must keep, the log stays within
    /// about twice that. As with the default policy, a large state makes the stretch longer, so that
    /// writing snapshots stays in proportion to what is appended.
    pub fn wants_a_snapshot(&self, backlog: &Backlog) -> bool {
        self.is_satisfied_by(backlog.entries, backlog.bytes)
            && backlog.bytes >= SMALLEST_GAIN_BYTES.max(backlog.snapshot_bytes)
    }

    fn is_satisfied_by(&self, entries: u64, bytes: u64) -> bool {
        self.is_on() && entries >= self.entries.unwrap_or(0) && bytes >= self.bytes.unwrap_or(0)
    }
}
