//! When to take a snapshot.

use std::fmt::Debug;
use std::time::Duration;

/// Decides when a [`Store`](crate::Store) takes a snapshot by itself.
///
/// It is asked after each append, so it should be quick. While there are entries that no snapshot
/// covers, it is also asked [as time passes](Self::ask_again_after).
///
/// ```
/// use std::time::Duration;
/// use walnode::{AnyPolicy, SizePolicy, StoreOptions, TimePolicy};
///
/// let hourly = TimePolicy::new(Duration::from_secs(3600));
/// let policy = AnyPolicy::default().or(SizePolicy::default()).or(hourly);
/// let options = StoreOptions::default().snapshot_policy(policy);
/// ```
pub trait SnapshotPolicy: Debug + Send + Sync + 'static {
    /// Whether a snapshot should be taken now.
    fn is_due(&self, backlog: &Backlog) -> bool;

    /// How soon the answer may change if nothing is appended, or `None` if it cannot. By default the
    /// policy is asked about ten times a second, which keeps a thread awake.
    fn ask_again_after(&self, backlog: &Backlog) -> Option<Duration> {
        let _ = backlog;
        Some(Duration::from_millis(100))
    }
}

/// What has happened since the newest snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backlog {
    /// The entries that a recovery would replay.
    pub entries: u64,
    /// Their size, at 8 bytes plus the payload each.
    pub bytes: u64,
    /// The time since that snapshot, or since the store was opened if that is less.
    pub elapsed: Duration,
    /// The size of that snapshot, or 0 if there is none.
    pub snapshot_bytes: u64,
}

/// Due after a number of bytes, or after as many as the last snapshot took if that is more.
///
/// So the work of writing snapshots stays proportional to the bytes appended, however large the
/// state grows. This is the default policy, at 64 MiB.
#[derive(Clone, Copy, Debug)]
pub struct SizePolicy {
    bytes: u64,
}

impl SizePolicy {
    /// Due after at least `bytes`.
    pub fn new(bytes: u64) -> Self {
        Self { bytes }
    }
}

impl Default for SizePolicy {
    fn default() -> Self {
        Self::new(64 << 20)
    }
}

impl SnapshotPolicy for SizePolicy {
    fn is_due(&self, backlog: &Backlog) -> bool {
        backlog.bytes >= self.bytes.max(backlog.snapshot_bytes)
    }

    fn ask_again_after(&self, _: &Backlog) -> Option<Duration> {
        None
    }
}

/// Due after a number of entries.
#[derive(Clone, Copy, Debug)]
pub struct CountPolicy {
    entries: u64,
}

impl CountPolicy {
    /// Due after `entries`.
    pub fn new(entries: u64) -> Self {
        Self { entries }
    }
}

impl SnapshotPolicy for CountPolicy {
    fn is_due(&self, backlog: &Backlog) -> bool {
        backlog.entries >= self.entries
    }

    fn ask_again_after(&self, _: &Backlog) -> Option<Duration> {
        None
    }
}

/// Due after some time, if anything was appended.
#[derive(Clone, Copy, Debug)]
pub struct TimePolicy {
    interval: Duration,
}

impl TimePolicy {
    /// Due after `interval`.
    pub fn new(interval: Duration) -> Self {
        Self { interval }
    }
}

impl SnapshotPolicy for TimePolicy {
    fn is_due(&self, backlog: &Backlog) -> bool {
        backlog.elapsed >= self.interval
    }

    fn ask_again_after(&self, backlog: &Backlog) -> Option<Duration> {
        Some(self.interval.saturating_sub(backlog.elapsed))
    }
}

/// Due when any of its policies is. The default has none, and so turns automatic snapshots off.
#[derive(Debug, Default)]
pub struct AnyPolicy {
    policies: Vec<Box<dyn SnapshotPolicy>>,
}

impl AnyPolicy {
    /// Adds a policy.
    #[must_use]
    pub fn or(mut self, policy: impl SnapshotPolicy) -> Self {
        self.policies.push(Box::new(policy));
        self
    }
}

impl SnapshotPolicy for AnyPolicy {
    fn is_due(&self, backlog: &Backlog) -> bool {
        self.policies.iter().any(|policy| policy.is_due(backlog))
    }

    fn ask_again_after(&self, backlog: &Backlog) -> Option<Duration> {
        self.policies.iter().filter_map(|policy| policy.ask_again_after(backlog)).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn snapshots_of_an_ever_growing_state_write_at_most_twice_what_was_appended() {
        let policy = SizePolicy::new(1000);
        let (mut backlog, mut appended, mut written) = (Backlog::default(), 0, 0);
        for _ in 0..100_000 {
            appended += 100;
            backlog.bytes += 100;
            if policy.is_due(&backlog) {
                written += appended;
                backlog = Backlog { snapshot_bytes: appended, ..Backlog::default() };
            }
        }
        assert!((appended / 2..=2 * appended).contains(&written), "{written} for {appended}");
    }

    #[test]
    fn a_combined_policy_is_due_when_any_part_is() {
        let minute = Duration::from_secs(60);
        let policy = AnyPolicy::default().or(CountPolicy::new(10)).or(TimePolicy::new(minute));
        let backlog = Backlog { entries: 9, ..Backlog::default() };
        assert!(!policy.is_due(&backlog));
        assert!(policy.is_due(&Backlog { entries: 10, ..backlog }));
        assert!(policy.is_due(&Backlog { elapsed: minute, ..backlog }));
        assert!(!AnyPolicy::default().is_due(&Backlog { entries: u64::MAX, ..backlog }));
    }
}
