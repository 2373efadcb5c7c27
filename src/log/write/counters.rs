//! Counters since the log was opened.

use std::collections::VecDeque;
use std::time::Duration;

const RECENT_SYNCS: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct Counters {
    pub appends: u64,
    /// Syncs of appended entries; those of metadata and snapshots are not counted.
    pub syncs: u64,
    /// How long the most recent of them took.
    sync_times: VecDeque<Duration>,
}

impl Counters {
    pub(in crate::log) fn record_sync(&mut self, time: Duration) {
        self.syncs += 1;
        if self.sync_times.len() == RECENT_SYNCS {
            self.sync_times.pop_front();
        }
        self.sync_times.push_back(time);
    }

    pub(in crate::log) fn sync_percentiles<const N: usize>(
        &self,
        percents: [usize; N],
    ) -> [Duration; N] {
        let mut times = Vec::from(self.sync_times.clone());
        times.sort_unstable();
        percents.map(|percent| {
            times.get(times.len().saturating_sub(1) * percent / 100).copied().unwrap_or_default()
        })
    }

    pub(in crate::log) fn last_sync_time(&self) -> Duration {
        self.sync_times.back().copied().unwrap_or_default()
    }
}
