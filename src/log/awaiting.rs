//! Appending from an async task. All that may wait is a job for another thread.

use std::ops::Range;

use super::format::record::plain;
use super::handle::Log;
use super::write::disk_reserve::Demand;
use crate::error::Result;
use crate::units::Offset;

impl Log {
    /// As [`append`](Self::append), on any executor. It never blocks the executor's thread, also
    /// when the disk cannot keep up. Tasks that overlap share one sync.
    ///
    /// If the future is dropped before it is ready, the entry may or may not be in the log.
    ///
    /// # Errors
    ///
    /// Those of [`append`](Self::append). [`Error::Truncated`](crate::Error::Truncated) if the entry
    /// was removed before the future was ready.
    pub async fn append_async(&self, payload: impl AsRef<[u8]>) -> Result<Offset> {
        Ok(self.append_batch_async(&[payload]).await?.start)
    }

    /// As [`append_async`](Self::append_async), for entries that a crash leaves all or none of.
    ///
    /// # Errors
    ///
    /// Those of [`append_batch`](Self::append_batch).
    pub async fn append_batch_async(&self, payloads: &[impl AsRef<[u8]>]) -> Result<Range<Offset>> {
        self.expect_own_process()?;
        let try_admit = || {
            let mut uncollected = self.uncollected.lock();
            self.try_admit(plain(payloads)).map(|it| it.map(|it| (it, uncollected.watch())))
        };
        let (offsets, watch) = loop {
            if let Some(admitted) = try_admit()? {
                break admitted;
            }
            let (disk_reserve, demand) = (self.disk_reserve.clone(), Demand::of(plain(payloads)));
            self.jobs.run_if_awaited(move || disk_reserve.admit_or_refuse(demand)).await?;
        };
        self.tasks.commit(offsets.end, &self.jobs).await?;
        watch.expect_kept(offsets.end)?;
        Ok(offsets)
    }
}
