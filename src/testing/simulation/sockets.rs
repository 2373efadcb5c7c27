//! Clients' connections to simulated servers. They are delayed, cut at any byte, and die with their server.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use fastrand::Rng;
use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;
use tokio::io::{self, AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::clock::sleep_ms;
use super::network::Network;
use super::servers::host_at;
use crate::client::{Dialler, Greet, Greeting};
use crate::net::{Address, Stream};

/// It holds all that a client here sends at once, so that a tap sees whole lines.
const BUFFER_BYTES: usize = 64 << 10;

/// Each direction of a connection has an even chance to break, after at most this many bytes.
const LONGEST_LIFE_BYTES: usize = 2000;

/// Sees the lines that one end of a connection has written at once, and may change them.
pub(super) type Tap = fn(&mut Vec<String>);

pub(super) struct Sockets {
    network: Network,
    rng: Mutex<Rng>,
    tap: Option<Tap>,
}

impl Sockets {
    pub fn new(network: Network, rng: Rng, tap: Option<Tap>) -> Arc<Self> {
        Arc::new(Self { network, rng: Mutex::new(rng), tap })
    }

    /// `None` if no server listens on `host`.
    pub fn connect(&self, host: usize) -> Option<Stream> {
        // Each direction has pipes of its own, so that it can end while the other goes on.
        let pipes = [(); 4].map(|()| io::duplex(BUFFER_BYTES));
        let [
            (client_out, requests),
            (to_server, server_in),
            (server_out, replies),
            (to_client, client_in),
        ] = pipes;
        self.network.accept(host, Stream::new(io::join(server_in, server_out)))?;

        let (network, tap, rng) = (self.network.clone(), self.tap, &mut *self.rng.lock());
        let process = network.0.lock().inboxes.get(&host)?.clone();
        let is_alive = move || network.is_plugged_in(host, &process);
        for (from, to) in [(requests, to_server), (replies, to_client)] {
            let wire = Wire { from, to, rng: rng.fork() };
            tokio::spawn(wire.carry(is_alive.clone(), tap));
        }
        Some(Stream::new(io::join(client_in, client_out)))
    }
}

impl Dialler for Sockets {
    fn dial<'a>(
        &'a self,
        address: &'a Address,
        _: Duration,
        _: usize,
        greet: Greet<'a>,
    ) -> LocalBoxFuture<'a, Greeting> {
        Box::pin(async move {
            sleep_ms(1).await;
            let stream = host_at(&address.to_string()).and_then(|host| self.connect(host));
            greet(stream.context("connection refused")?).await
        })
    }
}

/// One direction of a connection. Dropping it closes that direction at both ends.
struct Wire {
    from: DuplexStream,
    to: DuplexStream,
    rng: Rng,
}

impl Wire {
    /// Carries bytes in pieces of any length, until the connection breaks or the server dies.
    async fn carry(mut self, is_alive: impl Fn() -> bool, tap: Option<Tap>) -> Option<()> {
        let breaks = self.rng.bool();
        let mut life_bytes = if breaks { self.rng.usize(..LONGEST_LIFE_BYTES) } else { usize::MAX };
        while life_bytes > 0 {
            let mut bytes = Vec::with_capacity(BUFFER_BYTES);
            self.from.read_buf(&mut bytes).await.ok().filter(|&count| count > 0 && is_alive())?;
            if let Some(tap) = tap {
                let text = String::from_utf8(bytes).unwrap();
                let mut lines = text.split_inclusive('\n').map(str::to_owned).collect();
                tap(&mut lines);
                bytes = lines.concat().into_bytes();
            }
            bytes.truncate(life_bytes);
            life_bytes -= bytes.len();
            let (first, second) = bytes.split_at(self.rng.usize(..=bytes.len()));
            for piece in [first, second] {
                // A long delay outlasts the client's patience, so requests arrive after their resending.
                let longest_ms = if self.rng.u32(..50) == 0 { 6000 } else { 5 };
                sleep_ms(self.rng.u64(..longest_ms)).await;
                self.to.write_all(piece).await.ok()?;
            }
        }
        tracing::info!("a connection is cut");
        if self.rng.u32(..4) == 0 {
            // Neither end is told.
            io::copy(&mut self.from, &mut io::sink()).await.ok()?;
        }
        Some(())
    }
}
