//! Appending to a store without waiting: a job commits and applies the entries.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::applier::only_output;
use super::cell::CellId;
use super::handle::Store;
use super::machine::StateMachine;
use crate::error::Result;
use crate::jobs::{Outcome, block_on};
use crate::log::{Demand, plain};
use crate::units::Offset;

/// What applying a [submitted](Store::submit) entry will give. Await it, or [wait](Self::wait) for it.
///
/// The entry is committed and applied whether or not this is kept, but only this tells of a failure.
pub struct Pending<T> {
    outcome: Outcome<T>,
    state: CellId,
}

impl<T> Pending<T> {
    /// Waits until the entry is committed and applied.
    ///
    /// # Errors
    ///
    /// [`Error::Uncertain`](crate::Error::Uncertain) if the disk fails or the state machine panics, or if the entry cannot be
    /// applied because this thread holds the state.
    pub fn wait(self) -> Result<T> {
        block_on(self)
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let polled = Pin::new(&mut self.outcome).poll(context);
        if polled.is_pending()
            && let Err(error) = self.state.expect_not_held()
        {
            return Poll::Ready(Err(error.to_uncertain()));
        }
        polled
    }
}

impl<T> std::fmt::Debug for Pending<T> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Pending").finish_non_exhaustive()
    }
}

/// Here the entries are applied on another thread, so their outputs must be able to leave it.
impl<S: StateMachine<Output: Send>> Store<S> {
    /// Appends an entry without waiting for the disk, unless 8 MiB are waiting already or the disk is
    /// nearly full. So one thread can have many entries share a sync.
    ///
    /// # Errors
    ///
    /// Those of [`append`](Self::append) after which the entry is not in the log.
    pub fn submit(&self, payload: impl AsRef<[u8]>) -> Result<(Offset, Pending<S::Output>)> {
        let payloads = [payload];
        loop {
            if let Some((offsets, pending)) = self.try_submit(&payloads, only_output)? {
                return Ok((offsets.start, pending));
            }
            block_on(self.ensure_space_later(&payloads))?;
        }
    }

    /// As [`append`](Self::append), on any executor. It never blocks the executor's thread, also
    /// when the disk cannot keep up. Tasks that overlap share one sync.
    ///
    /// If the future is dropped before it is ready, the entry may or may not be in the log. If it is,
    /// it is applied too.
    ///
    /// # Errors
    ///
    /// Those of [`append`](Self::append).
    pub async fn append_async(&self, payload: impl AsRef<[u8]>) -> Result<(Offset, S::Output)> {
        let (offsets, outputs) = self.append_batch_async(&[payload]).await?;
        Ok((offsets.start, only_output(outputs)))
    }

    /// As [`append_async`](Self::append_async), for entries that a crash leaves all or none of.
    ///
    /// # Errors
    ///
    /// Those of [`append_batch`](Self::append_batch).
    pub async fn append_batch_async(
        &self,
        payloads: &[impl AsRef<[u8]>],
    ) -> Result<(Range<Offset>, Vec<S::Output>)> {
        loop {
            if let Some((offsets, pending)) = self.try_submit(payloads, |outputs| outputs)? {
                return Ok((offsets, pending.await?));
            }
            self.ensure_space_later(payloads).await?;
        }
    }

    /// `None` if the job queue is full, or disk space must be reserved first. `finish` turns the
    /// outputs into what the caller wants.
    fn try_submit<T: Send + 'static>(
        &self,
        payloads: &[impl AsRef<[u8]>],
        finish: fn(Vec<S::Output>) -> T,
    ) -> Result<Option<(Range<Offset>, Pending<T>)>> {
        self.expect_usable()?;
        let jobs = self.engine.log.jobs();
        if jobs.is_full() {
            return Ok(None);
        }
        // The job is added under the tickets' lock, so that jobs run in the order of their tickets.
        let submitted = self.applier.admit(payloads, |ticket, offsets| {
            let copies: Vec<_> = payloads.iter().map(|payload| payload.as_ref().to_vec()).collect();
            let (applier, applied) = (self.applier.clone(), offsets.clone());
            let outcome = jobs.add(Demand::of(plain(payloads)).record_bytes, move || {
                let committed = applier.engine().log.commit_to(applied.end);
                applier.apply(ticket, committed, applied.start, &copies).map(finish)
            });
            (offsets, Pending { outcome, state: self.engine.state.id() })
        })?;
        if submitted.is_some() {
            jobs.start();
        }
        Ok(submitted)
    }

    /// Reserves disk space in a job. That runs after the jobs already queued, so awaiting it also
    /// waits for the job queue to drain.
    fn ensure_space_later(&self, payloads: &[impl AsRef<[u8]>]) -> Outcome<()> {
        let (engine, demand) = (self.engine.clone(), Demand::of(plain(payloads)));
        self.engine.log.jobs().run_if_awaited(move || engine.ensure_space(demand))
    }
}
