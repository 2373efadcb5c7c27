//! What a log has done, and what it takes up.

use std::time::Duration;

use super::format::names::SNAPSHOT;
use super::format::signature::Signature;
use super::handle::Log;
use crate::disk::Access;
use crate::error::Result;

/// The figures of a [`Log`] or a [`Store`](crate::Store). Counts of events are since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The entries that were appended.
    pub appends: u64,
    /// The syncs of entries. Those of metadata and snapshots are not counted.
    pub syncs: u64,
    /// The median time of the last 1,024 syncs.
    pub sync_p50: Duration,
    /// Their 99th percentile.
    pub sync_p99: Duration,
    /// The longest of them.
    pub sync_max: Duration,
    /// The size of all files in the directory, less their holes.
    pub disk_bytes: u64,
    /// How many segments there are.
    pub segments: u64,
    /// How many snapshots there are.
    pub snapshots: u64,
    /// The snapshots that were written.
    pub snapshots_taken: u64,
    /// How long opening took.
    pub recovery_time: Duration,
}

impl Log {
    /// The log's figures. It looks at each file, and so is not for every append.
    ///
    /// # Errors
    ///
    /// [`Error::Io`](crate::Error::Io) if the directory cannot be listed.
    pub fn stats(&self) -> Result<Stats> {
        let (counters, names) = (self.committer.counters(), self.dir().list()?);
        // A file may go away between the listing and the look.
        let used_bytes = |name: &String| {
            self.dir().open(name, Access::Read).and_then(|file| file.used_bytes()).unwrap_or(0)
        };
        let is_snapshot = |name: &&String| {
            SNAPSHOT.offset_of(name).is_some()
                && Signature::of(self.dir(), name).is_ok_and(|found| found.is_of_log(self.id()))
        };
        let [sync_p50, sync_p99, sync_max] = counters.sync_percentiles([50, 99, 100]);
        Ok(Stats {
            appends: counters.appends,
            syncs: counters.syncs,
            sync_p50,
            sync_p99,
            sync_max,
            disk_bytes: names.iter().map(used_bytes).sum(),
            segments: self.view.catalog.read().segments.len() as u64,
            snapshots: names.iter().filter(is_snapshot).count() as u64,
            snapshots_taken: 0,
            recovery_time: self.recovery_time,
        })
    }
}
