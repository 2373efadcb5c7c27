//! Connects to a server.

use std::io;
use std::time::Duration;

use tokio::time::timeout;

use super::address::Address;
use super::caller::Caller;
use super::socket;
use super::stream::Stream;
use super::tls::{HANDSHAKE_TIME, Tls};

/// How long a server has to respond.
#[derive(Clone, Copy)]
pub(super) struct Patience {
    /// For each of its host's IP addresses to take the connection.
    pub connect: Duration,
    pub handshake: Duration,
}

const OF_A_CLIENT: Patience =
    Patience { connect: Duration::from_secs(3), handshake: HANDSHAKE_TIME };

/// With `tls`, the server must show a member's certificate for the address's host. An error names
/// the address.
pub(crate) async fn dial(address: &Address, tls: Option<&Tls>) -> io::Result<Stream> {
    match reach(address, tls, OF_A_CLIENT).await {
        Ok((stream, _)) => Ok(stream),
        Err(error) => {
            Err(io::Error::new(error.kind(), format!("cannot connect to {address}: {error}")))
        }
    }
}

/// Also says who answered.
pub(super) async fn reach(
    address: &Address,
    tls: Option<&Tls>,
    patience: Patience,
) -> io::Result<(Stream, Caller)> {
    let stream = socket::connect(address, patience.connect).await?;
    let Some(tls) = tls else { return Ok((stream, Caller::anyone())) };
    let (secured, server) = timeout(patience.handshake, tls.connect(address, stream))
        .await
        .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "the TLS handshake timed out"))??;
    Ok((Stream::new(secured), server))
}
