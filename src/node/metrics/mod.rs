//! `serve --metrics`: the pages `/metrics`, `/health` and `/live`.
//!
//! The [`http`] listener has a thread of its own, and never waits for the disk or takes a lock of the
//! log. For each request it asks a [`probe`] of the server's thread, and gives up after a moment. So
//! it answers while the server is starting, and while its disk hangs.
//!
//! The figures are gathered only when they are asked for. Between scrapes, all that metrics cost
//! is one observation in a histogram for each sync and each group of writes.

mod exposition;
mod http;
mod latency;
mod pages;
mod probe;

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::Context;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

pub(super) use self::latency::Latency;
use self::pages::Pages;
use crate::disk::Dir;
use crate::net::{Address, Occupancy, Socket, Tls};
use crate::service::{Figures, Readiness};

/// Serves the pages until it is dropped.
pub(super) struct Monitor {
    pages: Arc<Pages>,
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl Monitor {
    /// Call it outside of any runtime. Once `stopping` is cancelled, the server is not healthy.
    /// `tls` is the server's own, for its expiry.
    pub fn start(
        address: &Address,
        tls: Option<Tls>,
        stopping: &CancellationToken,
    ) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.context("cannot start the runtime for --metrics")?;
        // The pages show no user data and change nothing, so any interface will do.
        let bound = runtime.block_on(Socket::bind(address, false));
        let (socket, address) =
            bound.with_context(|| format!("cannot listen on {address} for --metrics"))?;

        let (pages, stop) = (Arc::new(Pages::new(tls, stopping.clone())), CancellationToken::new());
        let serving = stop.clone().run_until_cancelled_owned(http::serve(socket, pages.clone()));
        let thread = thread::Builder::new().name("walnode-metrics".to_owned());
        let thread = thread.spawn(move || _ = runtime.block_on(serving));
        let thread = thread.context("cannot start the thread for --metrics")?;
        tracing::info!("/metrics and /health are at {address}");
        Ok(Self { pages, stop, thread: Some(thread) })
    }

    pub fn syncs(&self) -> Latency {
        self.pages.syncs.clone()
    }

    pub fn commits(&self) -> Latency {
        self.pages.commits.clone()
    }

    /// Has the pages show a server that has started. This spawns tasks on the server's runtime.
    pub fn watch<F: Future<Output = Readiness> + Send + 'static>(
        &self,
        dir: &Dir,
        occupancy: Occupancy,
        figures: impl Fn() -> Figures + Send + 'static,
        health: impl Fn() -> F + Send + 'static,
    ) {
        let (pages, dir) = (&self.pages, dir.clone());
        let free_bytes = move || {
            let dir = dir.clone();
            let looked = spawn_blocking(move || dir.free_bytes());
            async { looked.await.ok().filter(|&free_bytes| free_bytes != u64::MAX) }
        };
        tokio::spawn(pages.figures.answer(move || std::future::ready(figures())));
        tokio::spawn(pages.health.answer(health));
        tokio::spawn(pages.free_bytes.answer(free_bytes));
        pages.note_start(occupancy);
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.stop.cancel();
        // A Unix socket's file is removed by that thread.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
