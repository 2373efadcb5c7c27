//! Lines to and from one server.

use std::io;
use std::time::Duration;

use anyhow::{anyhow, bail};
use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::timeout;

use super::replies;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::net::{Address, Stream};
use crate::protocol::reply::ClusterStatus;

const READ_BYTES: usize = 64 << 10;

/// No reply is longer than the largest entry with every byte escaped, and the rest of its page.
const MAX_REPLY_BYTES: usize = 7 * MAX_ENTRY_BYTES;

pub(crate) struct Connection {
    address: Address,
    reader: ReadHalf<Stream>,
    writer: WriteHalf<Stream>,
    received: BytesMut,
    /// No line ends in this much of `received`.
    searched_bytes: usize,
    unsent: BytesMut,
    /// TLS holds back what the socket did not take at once.
    needs_flush: bool,
}

impl Connection {
    /// Asks the server at the other end of `stream` who it is. Fails unless its answer `is_wanted`.
    pub(super) async fn greet(
        stream: Stream,
        address: &Address,
        patience: Duration,
        is_wanted: fn(&ClusterStatus) -> bool,
    ) -> anyhow::Result<(Self, ClusterStatus)> {
        let (reader, writer) = tokio::io::split(stream);
        let mut connection = Self {
            address: address.clone(),
            reader,
            writer,
            received: BytesMut::new(),
            searched_bytes: 0,
            unsent: BytesMut::new(),
            needs_flush: false,
        };
        let outline = timeout(patience, connection.outline(patience)).await;
        let outline = outline.map_err(|_| silence(patience))??;
        if is_wanted(&outline) { Ok((connection, outline)) } else { Err(anyhow!(Unwanted)) }
    }

    /// Who the members are, and which leads. Unlike their health, that is known without a wait.
    pub async fn outline(&mut self, patience: Duration) -> anyhow::Result<ClusterStatus> {
        replies::decode(&self.ask(br#"{"type":"cluster_status","brief":true}"#, patience).await?)
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Queues bytes for [`Self::exchange`].
    pub fn send(&mut self, bytes: &[u8]) {
        self.unsent.extend_from_slice(bytes);
    }

    /// The next line that has arrived whole, without its end.
    pub fn next_line(&mut self) -> Option<BytesMut> {
        let Some(index) = memchr::memchr(b'\n', &self.received[self.searched_bytes..]) else {
            self.searched_bytes = self.received.len();
            return None;
        };
        let length = std::mem::take(&mut self.searched_bytes) + index;
        let mut line = self.received.split_to(length + 1);
        line.truncate(length);
        Some(line)
    }

    /// Returns once some bytes have moved, either way. Nothing is lost if it is cancelled.
    pub async fn exchange(&mut self) -> anyhow::Result<()> {
        let Self { reader, writer, received, unsent, needs_flush, .. } = self;
        if received.len() > MAX_REPLY_BYTES {
            bail!("the answer has no end, so it is not a walnode server's");
        }
        received.reserve(READ_BYTES);
        let has_output = !unsent.is_empty() || *needs_flush;
        let write = async {
            if !unsent.is_empty() {
                *needs_flush = true;
                return writer.write_buf(unsent).await.map(drop);
            }
            writer.flush().await?;
            *needs_flush = false;
            io::Result::Ok(())
        };
        // Reading comes first, since a server that closes may have answered, or said why.
        tokio::select! {
            biased;
            read = reader.read_buf(received) => match read.map_err(broken)? {
                0 => bail!(Closed),
                _ => Ok(()),
            },
            written = write, if has_output => written.map_err(broken),
        }
    }

    /// Sends one request and gives its reply, unless nothing moves for `patience`.
    pub async fn ask(&mut self, request: &[u8], patience: Duration) -> anyhow::Result<BytesMut> {
        self.send(request);
        self.send(b"\n");
        loop {
            if let Some(reply) = self.next_line() {
                return Ok(reply);
            }
            timeout(patience, self.exchange()).await.map_err(|_| silence(patience))??;
        }
    }
}

fn broken(error: io::Error) -> anyhow::Error {
    match error.kind() {
        // As an `io::Error` this would pass for a closed stdout, which ends a command with success.
        io::ErrorKind::BrokenPipe => anyhow!(Closed),
        _ => anyhow!(error).context("the connection broke"),
    }
}

/// Whether the connection just ended, as when a load balancer closes an idle one.
pub(super) fn is_hang_up(cause: &anyhow::Error) -> bool {
    let kind = cause.downcast_ref::<io::Error>().map(io::Error::kind);
    cause.is::<Closed>() || kind == Some(io::ErrorKind::ConnectionReset)
}

#[derive(Debug, thiserror::Error)]
#[error("the server closed the connection")]
struct Closed;

/// A server has answered, but not as the caller of [`Connection::greet`] wanted.
#[derive(Debug, thiserror::Error)]
#[error("it is not the server that was looked for")]
pub(crate) struct Unwanted;

/// A server has neither taken nor given a byte for too long.
#[derive(Debug, thiserror::Error)]
#[error("no answer in {0:.1?}")]
pub(super) struct Silence(Duration);

pub(super) fn silence(patience: Duration) -> anyhow::Error {
    anyhow!(Silence(patience))
}
