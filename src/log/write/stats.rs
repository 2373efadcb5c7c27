//! Counters since the log was opened.

use std::collections::VecDeque;
use std::time::Duration;

const RECENT_SYNCS: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct Stats {
    pub appends: u64,
    /// Syncs of appended entries; those of metadata and snapshots are not counted.
    pub syncs: u64,
    /// How long the most recent of them took.
    pub sync_times: VecDeque<Duration>,
}

impl Stats {
    pub(in crate::log) fn record_sync(&mut self, time: Duration) {
        self.syncs += 1;
        if self.sync_times.len() == RECENT_SYNCS {
            self.sync_times.pop_front();
        }
        self.sync_times.push_back(time);
    }

    pub(in crate::log) fn last_sync_time(&self) -> Duration {
        self.sync_times.back().copied().unwrap_or_default()
    }
}
