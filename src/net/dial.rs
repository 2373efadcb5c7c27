//! Connects to a server.

use std::io;
use std::time::Duration;

use tokio::time::timeout;

use super::address::Address;
use super::caller::Caller;
use super::socket;
use super::stream::Stream;
use super::tls::{HANDSHAKE_TIME, Tls};

/// How long each of a host's IP addresses has to take a client's connection.
const CONNECT_TIME: Duration = Duration::from_secs(3);

/// With `tls`, the server must show a member's certificate for the address's host. An error names
/// the address.
pub(crate) async fn dial(address: &Address, tls: Option<&Tls>) -> io::Result<Stream> {
    match reach(address, tls, CONNECT_TIME).await {
        Ok((stream, _)) => Ok(stream),
        Err(error) => {
            Err(io::Error::new(error.kind(), format!("cannot connect to {address}: {error}")))
        }
    }
}

/// Also says who answered. `patience` is for the connection, and not for TLS.
pub(super) async fn reach(
    address: &Address,
    tls: Option<&Tls>,
    patience: Duration,
) -> io::Result<(Stream, Caller)> {
    let stream = socket::connect(address, patience).await?;
    let Some(tls) = tls else { return Ok((stream, Caller::anyone())) };
    let (secured, server) = timeout(HANDSHAKE_TIME, tls.connect(address, stream))
        .await
        .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "the TLS handshake timed out"))??;
    Ok((Stream::new(secured), server))
}
