//! The dialling end of a connection between members.
//!
//! It dials only when it has something to send. TCP takes minutes to notice a partition, and backs off
//! for as long again, so the other end sends receipts. A connection that brings none is given up.
//!
//! An address without a member's name, as `--join` gives it, may stand for many servers, of which some
//! are only joining themselves. So a connection to it is not kept, and the next begins at another record.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::{Instant, timeout};
use tokio_util::codec::FramedRead;

use super::queue::Queue;
use crate::cluster::Contact;
use crate::net::address::Address;
use crate::net::caller::Caller;
use crate::net::complaints::Complaints;
use crate::net::dial::{Dial, Patience};
use crate::net::frame::{self, Frames, malformed};
use crate::net::handshake::{HANDSHAKE_BYTES, Hello, IDLE_TIME, RECEIPT_DELAY, Reply};
use crate::net::opening::MEMBER_MAGIC;
use crate::net::stream::{Stream, is_hang_up};
use crate::net::tls::Tls;

/// The pause before dialling again doubles from the first to a quarter of the election timeout, or
/// to the longest if that is less.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// What all of a member's outlets share.
pub(super) struct Dialler {
    pub own: Contact,
    pub machine: &'static str,
    pub complaints: Complaints,
    tls: Option<Tls>,
    /// How long the other end may take to respond.
    patience: Duration,
    longest_pause: Duration,
}

pub(super) struct Outlet {
    dialler: Arc<Dialler>,
    to: Contact,
    queue: Arc<Queue>,
}

/// A connection that has been welcomed.
struct Open {
    replies: Replies,
    writer: WriteHalf<Stream>,
    round_trip: Duration,
}

type Replies = FramedRead<ReadHalf<Stream>, Frames>;

impl Dialler {
    pub fn new(
        own: Contact,
        tls: Option<Tls>,
        election_timeout: Duration,
        machine: &'static str,
    ) -> Self {
        Self {
            own,
            machine,
            complaints: Complaints::default(),
            tls,
            patience: election_timeout.max(RECEIPT_DELAY * 5),
            longest_pause: (election_timeout / 4).clamp(FIRST_PAUSE, LONGEST_PAUSE),
        }
    }
}

impl Outlet {
    pub fn new(dialler: Arc<Dialler>, to: Contact, queue: Arc<Queue>) -> Self {
        Self { dialler, to, queue }
    }

    /// Returns once there has long been nothing to send.
    pub async fn run(self) {
        let Self { dialler, to, queue } = &self;
        let (mut pause, mut has_complained) = (FIRST_PAUSE, false);
        let mut turn = 0;
        while timeout(IDLE_TIME, queue.filled()).await.is_ok() {
            let opened = self.open(turn).await;
            turn += usize::from(to.name.is_empty());
            queue.note_dialled(opened.as_ref().err().map(io::Error::to_string));
            let (error, is_worth_a_warning) = match opened {
                Ok(open) => {
                    if std::mem::take(&mut has_complained) {
                        tracing::info!("reached {to}");
                    }
                    pause = FIRST_PAUSE;
                    if to.name.is_empty() {
                        self.send_and_close(open).await;
                        continue;
                    }
                    let Err(error) = self.carry(open).await else { return };
                    // A hang-up is not logged. If the member is gone, the next dial fails and is.
                    let is_worth_logging = !is_hang_up(&error);
                    (error, is_worth_logging)
                }
                Err(error) => (error, true),
            };
            if is_worth_a_warning {
                has_complained |= dialler.complaints.warn(&format!("cannot reach {to}: {error}"));
            }
            queue.clear();
            let _ = timeout(pause, queue.hurried()).await;
            pause = dialler.longest_pause.min(pause * 2);
        }
    }

    async fn open(&self, turn: usize) -> io::Result<Open> {
        let address: Address = self.to.address.parse().map_err(io::Error::other)?;
        let connect = self.dialler.patience;
        // A resolver takes seconds to turn from a dead name server to the next.
        let patience = Patience { look_up: IDLE_TIME, connect, handshake: connect * 2 };
        let dial = Dial { address: &address, tls: self.dialler.tls.as_ref(), patience, turn };
        let opened = dial.first(|stream, server| self.greet(stream, server), |error| error).await;
        opened.map_err(|failures| {
            // In a fixed order, so that the same failures make the same warning.
            let causes: BTreeSet<_> = failures.iter().map(io::Error::to_string).collect();
            io::Error::other(Vec::from_iter(causes).join("; "))
        })
    }

    async fn greet(&self, stream: Stream, server: Caller) -> io::Result<Open> {
        let Dialler { own, machine, patience, .. } = &*self.dialler;
        if !self.to.name.is_empty() && !server.may_be_member(&self.to.name) {
            return Err(io::Error::other(format!("the certificate there is for {server}")));
        }

        let (name, address) = (own.name.clone(), own.address.clone());
        let hello =
            Hello { name, address, callee: self.to.name.clone(), machine: machine.to_string() };
        let hello = [MEMBER_MAGIC, &frame::encode(&hello).map_err(io::Error::other)?[..]].concat();
        let (reader, mut writer) = tokio::io::split(stream);
        let mut replies = FramedRead::new(reader, Frames { most_bytes: HANDSHAKE_BYTES });
        let asked = Instant::now();
        let greeting = async {
            // If the write fails, the peer has probably sent a refusal, which the read below
            // reports.
            let _ = write(&mut writer, &hello).await;
            next_reply(&mut replies).await
        };
        match timeout(*patience * 2, greeting).await.map_err(|_| silent())? {
            Ok(Reply::Welcome) => Ok(Open { replies, writer, round_trip: asked.elapsed() }),
            Ok(Reply::Refused(why)) => {
                Err(io::Error::other(format!("it refused this member: {}", printable(&why))))
            }
            Err(error) if error.kind() != ErrorKind::InvalidData => Err(error),
            _ => Err(malformed("what answers there is no member of a walnode cluster")),
        }
    }

    /// What fails to arrive is sent again by the cluster.
    async fn send_and_close(&self, Open { mut writer, .. }: Open) {
        let frames = self.queue.take();
        self.queue.clear();
        let sending = async {
            write(&mut writer, &frames).await?;
            writer.shutdown().await
        };
        let _ = timeout(self.dialler.patience, sending).await;
    }

    /// `Ok` once there has long been nothing to send.
    async fn carry(&self, Open { mut replies, mut writer, round_trip }: Open) -> io::Result<()> {
        let sending = async {
            while timeout(IDLE_TIME, self.queue.filled()).await.is_ok() {
                write(&mut writer, &self.queue.take()).await?;
            }
            Ok(())
        };
        let patience = self.dialler.patience + self.dialler.patience.min(round_trip * 2);
        tokio::select! {
            biased;
            result = sending => result,
            result = self.take_receipts(&mut replies, patience) => result,
        }
    }

    /// Returns only with an error.
    async fn take_receipts(&self, replies: &mut Replies, patience: Duration) -> io::Result<()> {
        loop {
            let is_owed = self.queue.awaits_receipt();
            // While nothing is owed, the wait only serves to notice when something is.
            let wait = if is_owed { patience } else { patience / 4 };
            match timeout(wait, next_reply(replies)).await {
                Ok(Ok(Reply::Received(bytes))) => self.queue.note_received(bytes),
                Ok(Ok(_)) => return Err(malformed("it sent a frame out of turn")),
                Ok(Err(error)) => return Err(error),
                Err(_) if is_owed => return Err(silent()),
                Err(_) => {}
            }
        }
    }
}

async fn write(writer: &mut WriteHalf<Stream>, bytes: &[u8]) -> io::Result<()> {
    writer.write_all(bytes).await?;
    writer.flush().await
}

async fn next_reply(replies: &mut Replies) -> io::Result<Reply> {
    let closed = || io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection");
    let payload = replies.next().await.ok_or_else(closed)??;
    postcard::from_bytes(&payload).map_err(|_| malformed("it sent a frame that cannot be read"))
}

fn silent() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "it does not respond")
}

/// A peer's text without the control characters that could steer a terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{FFFD}")
}
