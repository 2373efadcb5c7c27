//! Virtual time, and what the disk takes of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::journal;
use crate::cluster::DiskWorkers;
use crate::testing::disk::SimDisk;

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
            journal::print();
            println!("seed {}", self.0);
        }
    }
}

pub(super) async fn sleep_ms(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}

/// Runs each disk job on the one thread, after a millisecond during which the power can fail.
#[derive(Default)]
pub(super) struct SimWorkers {
    sync_ms: AtomicU64,
    hangs: watch::Sender<bool>,
    /// The syncs of the job that is running. `None` between jobs.
    syncs: Arc<Mutex<Option<u64>>>,
}

impl SimWorkers {
    /// Lets the syncs of `disk` take time.
    pub fn time(&self, disk: &SimDisk) {
        let syncs = self.syncs.clone();
        disk.before_sync(move || {
            if let Some(syncs) = &mut *syncs.lock() {
                *syncs += 1;
            }
        });
    }

    pub fn set_sync_ms(&self, sync_ms: u64) {
        self.sync_ms.store(sync_ms, Ordering::Relaxed);
    }

    /// While the disk hangs, no job begins.
    pub fn set_hanging(&self, hangs: bool) {
        self.hangs.send_replace(hangs);
    }
}

impl DiskWorkers for SimWorkers {
    fn run(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        let (mut hangs, syncs) = (self.hangs.subscribe(), self.syncs.clone());
        let sync_ms = self.sync_ms.load(Ordering::Relaxed);
        Box::pin(async move {
            sleep_ms(1).await;
            let _ = hangs.wait_for(|hangs| !hangs).await;
            *syncs.lock() = Some(0);
            job();
            let took_ms = syncs.lock().take().unwrap_or(0) * sync_ms;
            if took_ms > 0 {
                sleep_ms(took_ms).await;
            }
        })
    }
}
