//! The snapshots and cuts that the policy and retention call for.

use std::time::Duration;

use super::cause::Cause;
use super::compaction::Compaction;
use super::engine::{Engine, PRESENT};
use super::machine::StateMachine;
use super::retention::{Decision, Expiry, Situation};
use crate::error::Result;
use crate::log::Reclaim;
use crate::snapshot::Backlog;
use crate::units::{Boundary, Offset};

impl<S: StateMachine> Engine<S> {
    /// Takes a snapshot and applies retention, as far as either is due.
    pub fn maintain(&self) -> Result<()> {
        // Retention runs even if the snapshot fails, since on a full disk it is what frees space.
        let snapshot = self.snapshot_if_due();
        let found = Situation { cut: self.retention_cut(self.applied()), ..Situation::default() };
        if let Decision::Cut(cut) = found.decide() {
            self.carry_out(&self.retention_at(cut))?;
        }
        snapshot
    }

    /// The compaction by which retention cuts at `offset`.
    pub fn retention_at(&self, offset: Offset) -> Compaction {
        // What has expired should leave the disk, even if the log is small or idle.
        let is_by_age = self.options.retention.age.is_some();
        let reclaim = if is_by_age { Reclaim::Everything } else { Reclaim::WholeSegments };
        Compaction { offset, reclaim, cause: Cause::Retention }
    }

    pub fn snapshot_is_due(&self, applied: Boundary) -> bool {
        self.backlog_is_due(applied) || self.newly_expired(applied).is_some()
    }

    pub fn snapshot_if_due(&self) -> Result<()> {
        if self.backlog_is_due(self.applied()) {
            // Sealed first, the segment lies wholly below the snapshot, and a cut there frees its file.
            let sealed =
                if self.options.retention.is_on() { self.seal_a_large_segment() } else { Ok(()) };
            self.snapshot_at(PRESENT)?;
            sealed?;
        }
        if let Some(expired) = self.newly_expired(self.applied()) {
            let protected = self.lock_snapshots();
            let cut = self.deepest_retention_cut()?;
            if cut > self.log.first_offset() {
                protected.expired.set(cut);
                self.snapshot_at(cut)?;
            }
            self.note_expiry_handled(expired);
        }
        Ok(())
    }

    /// The newest snapshot at which retention may cut, if there is one.
    pub fn retention_cut(&self, applied: Boundary) -> Option<Offset> {
        let retention = Some(self.options.retention).filter(|retention| retention.is_on())?;
        let highest = self.expiry(applied).map_or(PRESENT, |expiry| expiry.below);
        let mut snapshots = self.snapshots().into_iter().map(|snapshot| snapshot.at);
        let cut =
            snapshots.rfind(|&at| at.offset <= highest && retention.leaves_enough(at, applied))?;
        Some(cut.offset).filter(|&cut| cut > self.log.first_offset())
    }

    /// Whether retention would delete the entries below `cut`, in or before a log that ends at `end`.
    /// They are at least `known_age` old, whatever the log's time marks say.
    #[cfg(feature = "replica")]
    pub(super) fn retention_allows(
        &self,
        cut: Boundary,
        end: Boundary,
        known_age: Duration,
    ) -> bool {
        let retention = self.options.retention;
        // An expiry at the start of the log says that nothing is known to have expired.
        let covers_cut =
            |expiry: Expiry| expiry.below > self.log.first_offset() && cut.offset <= expiry.below;
        let is_old_enough = retention.age.is_none_or(|age| known_age >= age)
            || self.expiry(end).is_some_and(covers_cut);
        retention.is_on() && retention.leaves_enough(cut, end) && is_old_enough
    }

    /// The highest offset at which retention may cut, whether or not a snapshot stands there.
    pub(super) fn deepest_retention_cut(&self) -> Result<Offset> {
        let end = self.applied();
        let highest = self.expiry(end).map_or(end.offset, |expiry| expiry.below);
        // A member applies what the cluster has committed, perhaps before it has written that itself.
        let (mut allowed, mut too_high) =
            (self.log.first_offset(), highest.min(self.log.committed()) + 1);
        while too_high > allowed + 1 {
            let middle = allowed + (too_high - allowed) / 2;
            if self.options.retention.leaves_enough(self.log.boundary(middle)?, end) {
                allowed = middle;
            } else {
                too_high = middle;
            }
        }
        Ok(allowed)
    }

    /// How soon [`Self::maintain`] may have work, if nothing more is appended. Zero if it has now.
    pub(super) fn time_to_maintenance(&self) -> Option<Duration> {
        let applied = self.applied();
        if self.snapshot_is_due(applied) || self.retention_cut(applied).is_some() {
            return Some(Duration::ZERO);
        }
        let backlog = Some(self.backlog(applied)).filter(|backlog| backlog.entries > 0);
        let for_policy = backlog.and_then(|backlog| self.options.policy.ask_again_after(&backlog));
        let for_age = self.expiry(applied).and_then(|expiry| expiry.next_in);
        let soonest = for_policy.into_iter().chain(for_age).min()?;
        Some(soonest.max(Duration::from_millis(1)))
    }

    fn backlog_is_due(&self, applied: Boundary) -> bool {
        let (backlog, options) = (self.backlog(applied), &self.options);
        backlog.entries > 0
            && (options.policy.is_due(&backlog) || options.retention.wants_a_snapshot(&backlog))
    }

    fn backlog(&self, applied: Boundary) -> Backlog {
        let newest = self.last_snapshot_taken();
        Backlog {
            entries: applied.offset.0.saturating_sub(newest.at.offset.0),
            bytes: applied.bytes_before.saturating_sub(newest.at.bytes_before),
            elapsed: self.time_since_snapshot(),
            snapshot_bytes: newest.size_bytes,
        }
    }

    /// The offset below which entries have expired, if it has risen since expiry was last handled.
    fn newly_expired(&self, applied: Boundary) -> Option<Offset> {
        let below = self.expiry(applied)?.below;
        (below > self.expiry_handled().max(self.log.first_offset())).then_some(below)
    }

    /// `None` without a limit on age.
    fn expiry(&self, applied: Boundary) -> Option<Expiry> {
        let age = self.options.retention.age?;
        let (held, now) = (self.log.first_offset()..applied.offset, self.log.dir().clock().now());
        Some(Expiry::of(self.log.monotonic_timeline().marks(), held, age, now))
    }
}
