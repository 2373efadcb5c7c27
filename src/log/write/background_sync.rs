//! Writes and syncs the entries that no caller waits for, and leaves the witnesses by which
//! recovery tells damage from a torn write. Once the log has been idle for a while, it frees the
//! spare and the descriptors, and its thread ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::commit::{BATCH_INTERVAL, Committer, Goal};
use super::spare::Spare;
use crate::log::options::SyncMode;
use crate::units::Offset;

/// After this long without an append, the log is synced in every mode, and gets a marker.
const QUIET: Duration = Duration::from_millis(100);

/// A later batch or a marker may share a block with the entries that it vouches for, and be lost with
/// them. So the metadata vouches for them too, this long after they are durable.
const CONFIRM_AFTER: Duration = Duration::from_millis(500);

/// After this long without an append, the spare and the descriptors are given back.
const RELEASE_AFTER: Duration = Duration::from_secs(2);

pub(in crate::log) struct BackgroundSync {
    committer: Arc<Committer>,
    spare: Arc<Spare>,
    /// The end of the log, and when it was first seen there.
    seen: (Offset, Instant),
    /// When entries were first seen that are durable, but not confirmed.
    unconfirmed_since: Option<Instant>,
}

impl BackgroundSync {
    pub fn new(committer: Arc<Committer>, spare: Arc<Spare>) -> Self {
        let seen = (committer.status().end.offset, Instant::now());
        Self { committer, spare, seen, unconfirmed_since: None }
    }

    /// Does what is due. Returns how soon to run again, or `None` to wait for the next write.
    ///
    /// Failures need no handling here: the log's health keeps them for the next caller.
    pub fn run(&mut self) -> Option<Duration> {
        let committer = &self.committer;
        let status = committer.status();
        let end = status.end.offset;
        if status.is_broken {
            return None;
        }
        if end != self.seen.0 {
            self.seen = (end, Instant::now());
        }
        let quiet_time = self.seen.1.elapsed();

        if quiet_time >= QUIET {
            settle(committer);
        } else if self.time_to_batch_deadline() == Some(Duration::ZERO) {
            let _ = committer.drain(Goal::Durable);
        } else {
            let _ = committer.wait(end, Goal::Committed);
        }
        self.confirm_if_due();

        let status = self.committer.status();
        if status.progress.confirmed < status.end.offset || status.is_stalled {
            return Some(self.time_to_batch_deadline().unwrap_or(QUIET));
        }
        if quiet_time < RELEASE_AFTER {
            return Some(RELEASE_AFTER - quiet_time);
        }
        if self.spare.is_being_filled() {
            self.seen.1 = Instant::now();
            return Some(RELEASE_AFTER);
        }
        let _ = self.committer.with_writer(|writer| {
            writer.release_idle_resources();
            Ok(())
        });
        None
    }

    fn time_to_batch_deadline(&self) -> Option<Duration> {
        let batches = self.committer.options().sync == SyncMode::Batch10ms;
        let status = self.committer.status();
        let since = status.progress.unsynced_since.filter(|_| batches && !status.is_broken)?;
        Some(BATCH_INTERVAL.saturating_sub(since.elapsed()))
    }

    fn confirm_if_due(&mut self) {
        let progress = self.committer.status().progress;
        if progress.confirmed >= progress.durable {
            self.unconfirmed_since = None;
        } else if self.unconfirmed_since.get_or_insert_with(Instant::now).elapsed() >= CONFIRM_AFTER
        {
            let _ = self.committer.with_writer(|writer| writer.update(|_| {}));
            self.unconfirmed_since = None;
        }
    }
}

/// What a quiet log does in every sync mode: syncs, and leaves a marker that says so.
pub(in crate::log) fn settle(committer: &Committer) {
    let _ = committer.drain(Goal::Durable);
    let _ = committer.with_writer(|writer| {
        writer.write_marker();
        Ok(())
    });
}
