//! A connection whose replies are lines, as those of walnode, Redis and NATS all are.
//!
//! Lines are read in bulk, so that the client costs little beside the server that it measures.

use std::net::SocketAddr;
use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};
use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

const READ_BYTES: usize = 64 << 10;

pub struct Connection {
    pub replies: Lines,
    pub requests: Box<dyn AsyncWrite + Unpin>,
}

impl Connection {
    pub fn new(stream: impl AsyncRead + AsyncWrite + 'static) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        Self { replies: Lines::new(reader), requests: Box::new(writer) }
    }

    pub async fn tcp(address: SocketAddr) -> Result<Self> {
        Ok(Self::new(dial(address).await?))
    }

    pub fn unix(socket: UnixStream) -> Result<Self> {
        socket.set_nonblocking(true)?;
        super::run(async { Ok(Self::new(tokio::net::UnixStream::from_std(socket)?)) })
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.requests.write_all(bytes.as_ref()).await?;
        Ok(self.requests.flush().await?)
    }
}

pub async fn dial(address: SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Nothing is lost if a wait for lines is given up.
pub struct Lines {
    source: Box<dyn AsyncRead + Unpin>,
    buffer: BytesMut,
}

impl Lines {
    fn new(source: impl AsyncRead + Unpin + 'static) -> Self {
        Self { source: Box::new(source), buffer: BytesMut::new() }
    }

    /// The next line, with its line end.
    pub async fn one(&mut self) -> Result<BytesMut> {
        self.up_to(memchr::memchr).await
    }

    /// Waits for a whole line, and returns all that have arrived.
    pub async fn all(&mut self) -> Result<BytesMut> {
        self.up_to(memchr::memrchr).await
    }

    async fn up_to(&mut self, find: fn(u8, &[u8]) -> Option<usize>) -> Result<BytesMut> {
        loop {
            if let Some(end) = find(b'\n', &self.buffer) {
                return Ok(self.buffer.split_to(end + 1));
            }
            self.buffer.reserve(READ_BYTES);
            let read_bytes = self.source.read_buf(&mut self.buffer).await?;
            ensure!(read_bytes > 0, "the server closed the connection");
        }
    }
}

/// The lines of `bytes`, with their line ends.
pub fn split(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', bytes)
        .map(move |end| &bytes[std::mem::replace(&mut start, end + 1)..=end])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::servers::run;

    #[test]
    fn a_line_cut_between_reads_comes_out_whole() {
        let mut lines = Lines::new(b"one\ntw".chain(&b"o"[..]).chain(&b"\nthree\n"[..]));
        assert_eq!(run(lines.all()).unwrap(), "one\n");
        assert_eq!(run(lines.all()).unwrap(), "two\nthree\n");
        assert!(run(lines.all()).is_err());
    }
}
