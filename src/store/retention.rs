//! How much of the log to keep. This only decides; the engine cuts.

use std::ops::Range;
use std::time::Duration;

use crate::log::format::timeline::Mark;
use crate::snapshot::Backlog;
use crate::units::{Boundary, Offset};

/// The limits on size ask for no snapshot that would let them free less than this.
const SMALLEST_GAIN_BYTES: u64 = 64 << 10;

/// With no limit set, everything is kept. With several, whichever keeps more decides.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Retention {
    pub entries: Option<u64>,
    pub bytes: Option<u64>,
    pub age: Option<Duration>,
}

impl Retention {
    pub fn is_on(&self) -> bool {
        self.limits_size() || self.age.is_some()
    }

    /// Whether a cut at `at` leaves enough entries and bytes in a log that ends at `end`.
    pub fn leaves_enough(&self, at: Boundary, end: Boundary) -> bool {
        let entries = end.offset.0.saturating_sub(at.offset.0);
        self.is_enough(entries, end.bytes_before.saturating_sub(at.bytes_before))
    }

    /// Retention cuts at snapshots. With one after each stretch that it must keep, the log stays within
    /// about twice that. As with the default policy, a large state makes the stretch longer, so that
    /// writing snapshots stays in proportion to what is appended.
    pub fn wants_a_snapshot(&self, backlog: &Backlog) -> bool {
        self.limits_size()
            && self.is_enough(backlog.entries, backlog.bytes)
            && backlog.bytes >= SMALLEST_GAIN_BYTES.max(backlog.snapshot_bytes)
    }

    /// Such marks are left as they are: the clock may be wrong now, and entries would then go early.
    pub fn warn_of_marks_ahead(&self, marks: &[Mark], now: Duration) {
        let ahead = marks.last().map_or(Duration::ZERO, |mark| mark.time.saturating_sub(now));
        if self.age.is_some() && ahead >= Duration::from_secs(60) {
            tracing::warn!(
                "the log was written at a time {} s ahead of the clock, so its entries, and new \
                 ones, will be kept up to that much longer than their limit on age",
                ahead.as_secs()
            );
        }
    }

    fn limits_size(&self) -> bool {
        self.entries.is_some() || self.bytes.is_some()
    }

    fn is_enough(&self, entries: u64, bytes: u64) -> bool {
        entries >= self.entries.unwrap_or(0) && bytes >= self.bytes.unwrap_or(0)
    }
}

/// Which entries are older than some age.
pub(crate) struct Expiry {
    /// Those below this offset are.
    pub below: Offset,
    /// How soon more will be.
    pub next_in: Option<Duration>,
}

impl Expiry {
    /// For a log with the time `marks` that holds `held`, at the time `now`.
    pub fn of(marks: &[Mark], held: Range<Offset>, age: Duration, now: Duration) -> Self {
        let time_left = |mark: &Mark| mark.time.saturating_add(age).saturating_sub(now);
        let (expired, young) =
            marks.split_at(marks.partition_point(|mark| time_left(mark).is_zero()));
        let below = expired.last().map_or(held.start, |mark| mark.offset.min(held.end));
        // The newest entries get their mark within a second, and cannot expire before it is that old.
        let unmarked = (below < held.end).then(|| age.max(Duration::from_millis(100)));
        Self { below, next_in: young.first().map(time_left).or(unmarked) }
    }
}
