//! The servers, which the benchmark starts and stops, and the client that drives them.
//!
//! The client is one thread. Every server listens on 127.0.0.1 or on a private Unix socket.

pub mod clients;
pub mod connection;
pub mod etcd;
mod grpc;
pub mod jetstream;
pub mod members;
pub mod node;
pub mod protocol;
pub mod redis;
mod tls;
pub mod walnode;

use std::net::SocketAddr;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use tokio::runtime::{self, Runtime};

use crate::process::PATIENCE;
use crate::turns::{Contender, Until};
use members::Members;

pub const MEMBERS: usize = 3;

/// So many writes in flight that only the socket's buffers hold the client back, as in a pipe.
pub const FLOOD: usize = 1 << 16;

/// Running servers, with a client connected to the one that takes writes.
pub trait Service: Contender {
    /// Makes writes, with `in_flight` unanswered on each connection. Returns how many it made, once
    /// all are acknowledged.
    fn write(&mut self, until: Until, in_flight: usize) -> Result<u64>;

    /// Fails unless the servers hold all that was written.
    fn verify(&mut self) -> Result<()>;

    /// Makes `count` writes as fast as they are taken, however long that is.
    fn fill(&mut self, count: u64) -> Result<()> {
        const STEP: u64 = 100_000;
        for done in (0..count).step_by(STEP as usize) {
            self.write(Until::Count(STEP.min(count - done)), FLOOD)?;
        }
        Ok(())
    }
}

/// A cluster that can be written to through any member.
pub trait Replicated {
    type Link;

    async fn connect(address: SocketAddr) -> Result<Self::Link>;

    async fn put(link: &mut Self::Link, number: u64) -> Result<()>;

    fn members(&mut self) -> &mut Members;

    /// Waits until all members name the same leader.
    fn leader(&mut self) -> Result<usize>;

    /// Waits until every member has applied at least `count` writes.
    fn await_applied(&mut self, count: u64) -> Result<()>;
}

/// Runs the client until `work` is done.
pub fn run<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        runtime::Builder::new_current_thread().enable_all().build().expect("a runtime starts")
    });
    let bounded = async { tokio::time::timeout(PATIENCE, work).await };
    RUNTIME.block_on(bounded).context("a server does not answer")?
}
