//! Whole clusters in one thread, on virtual time, simulated disks and a simulated network.
//!
//! The members run the real code from the bytes of their input to the bytes of their output. A seed
//! decides everything, so a failure can be run again.

mod checks;
mod cluster;
mod history;
mod network;
mod random;
mod replication;
mod transfers;

use std::time::Duration;

use crate::cluster::Runtime;

/// Runs `scenario` on virtual time.
fn simulate<T>(seed: u64, scenario: impl Future<Output = T>) -> T {
    let _named = NamesSeedOnPanic(seed);
    let mut builder = tokio::runtime::Builder::new_current_thread();
    #[cfg(tokio_unstable)]
    builder.rng_seed(tokio::runtime::RngSeed::from_bytes(&seed.to_le_bytes()));
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(Runtime::scope(seed, scenario))
}

struct NamesSeedOnPanic(u64);

impl Drop for NamesSeedOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("seed {}", self.0);
        }
    }
}

async fn sleep_ms(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}
