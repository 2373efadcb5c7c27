//! How much of the log to keep. This only decides, for a lone store and a member alike.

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

    /// Whether retention needs a snapshot to cut at later. With one each time that the retained
    /// amount has been appended, the log stays within about twice that amount. As with the default
    /// policy, a large state makes the interval longer, so that writing snapshots stays in
    /// proportion to what is appended.
    pub fn wants_a_snapshot(&self, backlog: &Backlog) -> bool {
        self.limits_size()
            && self.is_enough(backlog.entries, backlog.bytes)
            && backlog.bytes >= SMALLEST_GAIN_BYTES.max(backlog.snapshot_bytes)
    }

    /// Warns at start-up if the time `marks` are far from `now`. They are not corrected, since
    /// nothing tells whether the clock is wrong now, was wrong then, or is right and much time has
    /// passed.
    pub fn warn_of_a_wrong_clock(&self, marks: &[Mark], now: Duration, is_library: bool) {
        let (Some(age), Some(newest)) = (self.age, marks.last()) else { return };
        let (ahead, behind) = (newest.time.saturating_sub(now), now.saturating_sub(newest.time));
        if ahead >= Duration::from_secs(60) {
            tracing::warn!(
                "the log was written at a time {} s ahead of the clock, so its entries, and new \
                 ones, will be kept up to that much longer than their limit on age",
                ahead.as_secs()
            );
        } else if behind >= age {
            tracing::warn!(
                "by the clock the log was last written {behind:.0?} ago, so all entries below offset {} \
                 have expired at once, and {} now applies to them; if that time is wrong, \
                 check the clock",
                newest.offset,
                self.describe(is_library)
            );
        }
    }

    fn limits_size(&self) -> bool {
        self.entries.is_some() || self.bytes.is_some()
    }

    fn is_enough(&self, entries: u64, bytes: u64) -> bool {
        entries >= self.entries.unwrap_or(0) && bytes >= self.bytes.unwrap_or(0)
    }

    /// The limits for a message: as `StoreOptions` names them if `is_library`, and else as flags.
    pub fn describe(&self, is_library: bool) -> String {
        let prefix = if is_library { "retain_" } else { "--retain-" };
        let limits = [
            self.entries.map(|entries| format!("{prefix}entries {entries}")),
            self.bytes.map(|bytes| format!("{prefix}bytes {bytes}")),
            self.age.map(|age| format!("{prefix}age {age:?}")),
        ];
        format!("retention ({})", Vec::from_iter(limits.into_iter().flatten()).join(" "))
    }
}

/// What a round of retention has found.
#[derive(Clone, Copy, Default)]
pub(crate) struct Situation {
    /// The newest snapshot at which the limits allow a cut.
    pub cut: Option<Offset>,
    /// Whether a follower that is catching up needs entries below it.
    pub is_needed_by_follower: bool,
    /// Whether the log has taken most of the space that it can.
    pub is_disk_low: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Decision {
    Keep,
    Cut(Offset),
    /// The follower must start over. That is better than a full disk, which would stop all writes.
    CutDespiteFollower(Offset),
}

impl Situation {
    pub fn decide(self) -> Decision {
        match self.cut {
            Some(cut) if !self.is_needed_by_follower => Decision::Cut(cut),
            Some(cut) if self.is_disk_low => Decision::CutDespiteFollower(cut),
            _ => Decision::Keep,
        }
    }
}

/// Which entries are older than some age.
pub(crate) struct Expiry {
    /// The entries below this offset have expired.
    pub below: Offset,
    /// How soon more will expire.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_follower_holds_a_cut_back_only_while_the_disk_has_room() {
        let at = Offset(7);
        for (cut, is_needed_by_follower, is_disk_low, decision) in [
            (None, false, false, Decision::Keep),
            (None, true, true, Decision::Keep),
            (Some(at), false, false, Decision::Cut(at)),
            (Some(at), false, true, Decision::Cut(at)),
            (Some(at), true, false, Decision::Keep),
            (Some(at), true, true, Decision::CutDespiteFollower(at)),
        ] {
            assert_eq!(Situation { cut, is_needed_by_follower, is_disk_low }.decide(), decision);
        }
    }
}
