//! Connects to a server, at any of the IP addresses that its host name has.

use std::io;
use std::time::Duration;

use tokio::time::timeout;

use super::address::Address;
use super::caller::Caller;
use super::socket::{self, Endpoint};
use super::stagger::Staggered;
use super::stream::Stream;
use super::tls::Tls;

pub(crate) struct Dial<'a> {
    pub address: &'a Address,
    /// With it, the server must show a member's certificate for the address's host.
    pub tls: Option<&'a Tls>,
    pub patience: Patience,
    /// Turn 0 tries the name's records in the resolver's order. Later turns begin with each record
    /// in turn, so that a server which answers and is of no use does not hide the others for ever.
    pub turn: usize,
}

/// How long each step may take.
#[derive(Clone, Copy)]
pub(crate) struct Patience {
    pub look_up: Duration,
    pub connect: Duration,
    pub handshake: Duration,
}

impl Patience {
    #[cfg(feature = "node")]
    pub fn for_each_step(patience: Duration) -> Self {
        Self { look_up: patience, connect: patience, handshake: patience }
    }
}

impl Dial<'_> {
    /// Makes [staggered](Staggered) connections to the name's records, and gives the first that
    /// `greet` succeeds with. `greet` is also told who answered.
    ///
    /// Otherwise it gives every failure, at least one. Failures of `greet` come first, as they say
    /// the most. `unreached` converts the errors that occur before `greet` is called.
    pub async fn first<T, E, F: Future<Output = Result<T, E>>>(
        &self,
        greet: impl Fn(Stream, Caller) -> F,
        unreached: impl Fn(io::Error) -> E,
    ) -> Result<T, Vec<E>> {
        let (greet, unreached) = (&greet, &unreached);
        let attempt = |endpoint: Endpoint| async move {
            let stream = within(self.patience.connect, "the connection", endpoint.connect()).await;
            let stream = stream.map_err(unreached)?;
            Ok(match self.secure(stream).await {
                Ok((stream, server)) => greet(stream, server).await,
                Err(error) => Err(unreached(error)),
            })
        };
        let endpoints = self.endpoints().await.map_err(|error| vec![unreached(error)])?;
        let mut attempts = Staggered::new(endpoints.into_iter().map(attempt));
        let (mut once_connected, mut unconnected) = (Vec::new(), Vec::new());
        while let Some(outcome) = attempts.next().await {
            match outcome {
                Ok(Ok(greeted)) => return Ok(greeted),
                Ok(Err(failure)) => once_connected.push(failure),
                Err(failure) => unconnected.push(failure),
            }
        }
        once_connected.append(&mut unconnected);
        Err(once_connected)
    }

    async fn endpoints(&self) -> io::Result<Vec<Endpoint>> {
        let found = socket::endpoints(self.address);
        let mut endpoints = within(self.patience.look_up, "the name's lookup", found).await?;
        if endpoints.is_empty() {
            return Err(io::ErrorKind::AddrNotAvailable.into());
        }
        if self.turn > 0 {
            // Sorted, because a resolver that rotates the records itself could cancel out the
            // rotation by `turn`.
            endpoints.sort();
            let first = self.turn % endpoints.len();
            endpoints.rotate_left(first);
        }
        Ok(endpoints)
    }

    async fn secure(&self, stream: Stream) -> io::Result<(Stream, Caller)> {
        let Some(tls) = self.tls else { return Ok((stream, Caller::anyone())) };
        let handshake = tls.connect(self.address, stream);
        let (secured, server) =
            within(self.patience.handshake, "the TLS handshake", handshake).await?;
        Ok((Stream::new(secured), server))
    }
}

async fn within<T>(
    patience: Duration,
    what: &str,
    step: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let timed_out = |_| io::Error::new(io::ErrorKind::TimedOut, format!("{what} timed out"));
    timeout(patience, step).await.map_err(timed_out)?
}
