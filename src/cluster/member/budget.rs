//! Bounds the requests in flight, in count and in bytes.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const BUDGET_BYTES: u32 = 64 << 20;

/// Each request is charged at least this much, so at most 16,384 are in flight.
const LEAST_CHARGE_BYTES: u32 = 4 << 10;

/// Gives its share back when dropped.
pub(crate) type Permit = OwnedSemaphorePermit;

/// Clones draw on the same budget.
#[derive(Clone)]
pub(super) struct Budget(Arc<Semaphore>);

impl Budget {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(BUDGET_BYTES as usize)))
    }

    /// However large a request is, it leaves some of the budget for small ones such as heartbeats.
    pub fn admit(&self, size_bytes: usize) -> Option<Permit> {
        let charge = size_bytes.clamp(LEAST_CHARGE_BYTES as usize, BUDGET_BYTES as usize * 3 / 4);
        self.0.clone().try_acquire_many_owned(charge as u32).ok()
    }

    /// Returns once nothing is in flight.
    pub async fn drained(&self) {
        let _ = self.0.acquire_many(BUDGET_BYTES).await;
    }
}
