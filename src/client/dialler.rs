//! How a client gets its connections.

use std::io;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;

use super::connection::{Connection, silence};
use crate::net::{Address, Dial, Patience, Stream, Tls};
use crate::protocol::reply::ClusterStatus;

/// A new connection, and what its server has said of itself.
pub(crate) type Greeting = anyhow::Result<(Connection, ClusterStatus)>;

/// Asks the server at the other end of a stream who it is.
pub(crate) type Greet<'a> = &'a dyn Fn(Stream) -> LocalBoxFuture<'a, Greeting>;

pub(crate) trait Dialler: Send + Sync {
    /// Connects to the servers that `address` stands for, until `greet` succeeds with one. Each step
    /// may take `patience`. [`Dial`] explains `turn`.
    fn dial<'a>(
        &'a self,
        address: &'a Address,
        patience: Duration,
        turn: usize,
        greet: Greet<'a>,
    ) -> LocalBoxFuture<'a, Greeting>;

    /// Reads the certificates again, since they may have been renewed.
    fn reload(&self) {}
}

/// The operating system's sockets.
pub(crate) struct Sockets {
    pub tls: Option<Tls>,
}

impl Dialler for Sockets {
    fn dial<'a>(
        &'a self,
        address: &'a Address,
        patience: Duration,
        turn: usize,
        greet: Greet<'a>,
    ) -> LocalBoxFuture<'a, Greeting> {
        let unreached = move |error: io::Error| match error.kind() {
            io::ErrorKind::TimedOut => silence(patience),
            kind => io::Error::new(kind, format!("cannot connect to {address}: {error}")).into(),
        };
        let tls = self.tls.as_ref();
        let dial = Dial { address, tls, patience: Patience::for_each_step(patience), turn };
        Box::pin(async move {
            let greeting = dial.first(|stream, _| greet(stream), unreached).await;
            greeting.map_err(|mut failures| failures.swap_remove(0))
        })
    }

    fn reload(&self) {
        if let Some(tls) = &self.tls {
            // If the files cannot be used, the old certificates stay.
            let _ = tls.reload();
        }
    }
}
