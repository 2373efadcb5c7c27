//! One connection, over TCP or a Unix socket, with or without TLS.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::timeout;

use super::capacity::Place;
use super::opening::{OPENING_BYTES, Opening};
use super::tls::explain;

/// How long a peer that is turned away has to read why.
const LINGER: Duration = Duration::from_secs(1);

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Io for T {}

/// TLS holds back what was written until it is flushed.
///
/// A server judges a dialler's certificate after the dialler has finished its handshake, so its
/// refusal comes as the error of the first read.
pub(crate) struct Stream {
    io: Box<dyn Io>,
    /// What was read to find the [`Opening`], and is still to be given out.
    unread: Vec<u8>,
    place: Option<Place>,
}

impl Stream {
    pub(crate) fn new(io: impl Io + 'static) -> Self {
        Self { io: Box::new(io), unread: Vec::new(), place: None }
    }

    /// Keeps `place` until the connection is closed.
    pub(super) fn occupy(&mut self, place: Place) {
        self.place = Some(place);
    }

    /// Waits for the first bytes, and leaves them to be read. `None` if the peer left without any.
    pub(crate) async fn opening(&mut self) -> Option<Opening> {
        loop {
            if let Some(opening) = Opening::of(&self.unread) {
                return Some(opening);
            }
            let mut bytes = [0; OPENING_BYTES];
            match self.io.read(&mut bytes).await.ok()? {
                0 => return (!self.unread.is_empty()).then_some(Opening::Client),
                count => self.unread.extend(&bytes[..count]),
            }
        }
    }

    /// Sends `last_words`, and waits a moment for the peer to close. Closing while the peer's bytes
    /// are unread would reset the connection, and the peer might never get the message.
    pub async fn part_with(&mut self, last_words: &[u8]) {
        let parting = async {
            self.write_all(last_words).await?;
            self.shutdown().await?;
            tokio::io::copy(self, &mut tokio::io::sink()).await
        };
        let _ = timeout(LINGER, Box::pin(parting)).await;
    }
}

/// Whether `error` says only that the peer has closed the connection.
pub(super) fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | ConnectionReset | ConnectionAborted | BrokenPipe)
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            let count = self.unread.len().min(buffer.remaining());
            buffer.put_slice(self.unread.drain(..count).as_slice());
            return Poll::Ready(Ok(()));
        }
        Poll::Ready(match ready!(Pin::new(&mut self.io).poll_read(context, buffer)) {
            // Many clients close without TLS's `close_notify`. That is safe to accept, since a line
            // or a frame shows by itself if it was cut short.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            result => result.map_err(explain),
        })
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(context, bytes)
    }

    /// TLS gets one write in which to send a failed handshake's alert, behind whatever else is due.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
