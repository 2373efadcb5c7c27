//! A histogram of how long something takes.

use std::panic::AssertUnwindSafe;
use std::time::{Duration, Instant};

use prometheus_client::metrics::histogram::Histogram;

use crate::log::SyncObserver;

/// In seconds: from the sync of a drive with a protected cache, to one that has all but hung.
const BUCKETS: [f64; 17] = [
    0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0,
    2.5, 5.0, 10.0,
];

/// Its clones share the counts.
#[derive(Debug)]
pub(in crate::node) struct Latency(AssertUnwindSafe<Histogram>);

impl Latency {
    pub(super) fn new() -> Self {
        Self(AssertUnwindSafe(Histogram::new(BUCKETS)))
    }

    pub(super) fn histogram(&self) -> Histogram {
        self.0.clone()
    }

    /// Observes the time from this call until `work` is done.
    pub fn time<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        let (latency, started) = (self.clone(), Instant::now());
        async move {
            let output = work.await;
            latency.observe(started.elapsed());
            output
        }
    }
}

impl Clone for Latency {
    fn clone(&self) -> Self {
        Self(AssertUnwindSafe(self.histogram()))
    }
}

impl SyncObserver for Latency {
    fn observe(&self, time: Duration) {
        self.0.observe(time.as_secs_f64());
    }
}
