//! The one client: connections that each replace a write as soon as its reply comes.

use std::cell::Cell;
use std::io;

use anyhow::{Result, anyhow, ensure};
use bytes::BytesMut;
use futures_util::future::try_join_all;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::connection::{Connection, split};
use crate::turns::Until;

/// Requests are made no further ahead than this.
const SEND_BYTES: usize = 64 << 10;

/// How numbered writes are put to one kind of server.
pub trait Dialect {
    /// Adds the request for write `number`, which goes on the connection with that index.
    fn encode(&self, connection: usize, number: u64, out: &mut BytesMut);

    /// Whether this line of the replies acknowledges a write. `None` if it reports a failure.
    fn acknowledges(&self, line: &[u8]) -> Option<bool>;
}

pub struct Clients<D> {
    pub dialect: D,
    pub connections: Vec<Connection>,
    /// The writes so far, and so the number of the next.
    pub written: u64,
}

impl<D: Dialect> Clients<D> {
    pub fn new(dialect: D, connections: Vec<Connection>) -> Self {
        Self { dialect, connections, written: 0 }
    }

    /// See [`Service::write`](super::Service::write).
    pub async fn write(&mut self, until: Until, in_flight: usize) -> Result<u64> {
        let started = Cell::new(0);
        let turn = Turn { dialect: &self.dialect, first: self.written, started, until, in_flight };
        let connections = self.connections.iter_mut().enumerate();
        try_join_all(connections.map(|(index, connection)| turn.drive(index, connection))).await?;
        self.written += turn.started.get();
        Ok(turn.started.get())
    }
}

/// What the connections share while they write.
struct Turn<'a, D> {
    dialect: &'a D,
    first: u64,
    started: Cell<u64>,
    until: Until,
    in_flight: usize,
}

impl<D: Dialect> Turn<'_, D> {
    async fn drive(&self, index: usize, connection: &mut Connection) -> Result<()> {
        let (mut unsent, mut is_sending, mut unanswered) = (BytesMut::new(), false, 0);
        loop {
            if !is_sending {
                unanswered += self.start_writes(index, self.in_flight - unanswered, &mut unsent);
                is_sending = !unsent.is_empty();
            }
            if unanswered == 0 {
                return Ok(());
            }
            // Replies are read while a send waits, or a server that waits for its reader would hang.
            tokio::select! {
                biased;
                sent = send(&mut connection.requests, &mut unsent), if is_sending => {
                    sent?;
                    is_sending = false;
                }
                replies = connection.replies.all() => {
                    let acknowledged = self.count_acknowledgements(&replies?)?;
                    ensure!(acknowledged <= unanswered, "there are more replies than requests");
                    unanswered -= acknowledged;
                }
            }
        }
    }

    /// Encodes up to `room` writes, and says how many.
    fn start_writes(&self, connection: usize, room: usize, out: &mut BytesMut) -> usize {
        let before = self.started.get();
        let (most, mut count) = (self.until.allowance(before).min(room as u64), 0);
        while count < most && out.len() < SEND_BYTES {
            self.dialect.encode(connection, self.first + before + count, out);
            count += 1;
        }
        self.started.set(before + count);
        count as usize
    }

    fn count_acknowledgements(&self, replies: &[u8]) -> Result<usize> {
        split(replies).try_fold(0, |count, line| {
            let failure = || anyhow!("a write got {}", String::from_utf8_lossy(line).trim_end());
            Ok(count + usize::from(self.dialect.acknowledges(line).ok_or_else(failure)?))
        })
    }
}

/// If this is given up half way, what is left of `bytes` is what has not been sent.
async fn send(requests: &mut (impl AsyncWrite + Unpin), bytes: &mut BytesMut) -> io::Result<()> {
    requests.write_all_buf(bytes).await?;
    requests.flush().await
}

pub fn put_all(parts: &[&[u8]], out: &mut BytesMut) {
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::servers::run;

    /// Against a server that echoes, each write is its own reply.
    struct FailingAt(u64);

    impl Dialect for FailingAt {
        fn encode(&self, _: usize, number: u64, out: &mut BytesMut) {
            out.extend_from_slice(if number == self.0 { b"no\n" } else { b"ok\n" });
        }

        fn acknowledges(&self, line: &[u8]) -> Option<bool> {
            (line == b"ok\n").then_some(true)
        }
    }

    #[test]
    fn writes_are_counted_through_a_narrow_socket_until_one_fails() {
        let echoing = |_| {
            Connection::new({
                let (reader, writer) = tokio::io::simplex(16);
                tokio::io::join(reader, writer)
            })
        };
        let mut clients = Clients::new(FailingAt(1500), (0..3).map(echoing).collect());
        assert_eq!(run(clients.write(Until::Count(1000), 100)).unwrap(), 1000);
        let failure = run(clients.write(Until::Count(1000), 100)).unwrap_err();
        assert_eq!(failure.to_string(), "a write got no");
    }
}
