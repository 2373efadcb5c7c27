//! Virtual time, and what the disk takes of it.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::journal;
use crate::cluster::DiskWorkers;

/// Runs `scenario` on virtual time.
pub(super) fn simulate<T>(seed: u64, scenario: impl Future<Output = T>) -> T {
    let _named = NamesSeedOnPanic(seed);
    journal::start();
    let mut builder = tokio::runtime::Builder::new_current_thread();
    #[cfg(tokio_unstable)]
    builder.rng_seed(tokio::runtime::RngSeed::from_bytes(&seed.to_le_bytes()));
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(scenario)
}

struct NamesSeedOnPanic(u64);

impl Drop for NamesSeedOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("seed {}", self.0);
        }
    }
}

pub(super) async fn sleep_ms(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}

/// Runs each disk job on the one thread, after a millisecond during which the power can fail.
pub(super) struct SimWorkers;

impl DiskWorkers for SimWorkers {
    fn run(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            sleep_ms(1).await;
            job();
        })
    }
}
