//! The accepting end of a connection between members: checks who dialled, and delivers its messages.

use std::io::{self, ErrorKind};
use std::pin::pin;

use bytes::BytesMut;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::codec::Decoder;

use crate::cluster::{Contact, Credentials, Heading, Message, PEER_MESSAGE_BYTES};
use crate::net::complaints::Complaints;
use crate::net::frame::{Frames, malformed};
use crate::net::handshake::{HANDSHAKE_BYTES, Hello, IDLE_TIME, RECEIPT_DELAY, Reply};
use crate::net::listener::Connection;
use crate::net::opening::MEMBER_MAGIC;
use crate::net::stream::{Stream, is_hang_up};
use crate::net::tls::HANDSHAKE_TIME;

const READ_BYTES: usize = 64 << 10;

/// Only a few connections at a time may hold more than this of a frame.
const LARGE_FRAME_BYTES: usize = 1 << 20;
const LARGE_FRAMES_AT_ONCE: usize = 2;

/// Where messages go on arrival. `R` is the state machine's receipt.
pub(crate) trait Recipient<R> {
    /// The error says what is wrong with the message.
    fn receive(
        &self,
        sender: &Contact,
        message: Message<R>,
        size_bytes: usize,
    ) -> Result<(), &'static str>;

    /// For a message of which only the `heading` can be read. True if that is reason to refuse it.
    fn refuses(&self, sender: &Contact, heading: &Heading) -> bool;
}

/// Bounds the memory of all of a member's inlets together.
pub(super) struct LargeFrames(Semaphore);

impl Default for LargeFrames {
    fn default() -> Self {
        Self(Semaphore::new(LARGE_FRAMES_AT_ONCE))
    }
}

pub(super) struct Inlet {
    stream: Stream,
    sender: Contact,
    /// What has been read, and is not yet a whole frame.
    buffer: BytesMut,
}

/// The handshake, for the member `own` with this machine. The dialler has been told of an error too.
/// `None` if it hung up, as it does once another of its dials has got through, or if it is `own` itself.
pub(super) async fn welcome(
    connection: Connection,
    own: &Contact,
    own_machine: &str,
) -> Result<Option<Inlet>, String> {
    let Connection { mut stream, caller, .. } = connection;
    let mut buffer = BytesMut::new();
    let objection = match timeout(HANDSHAKE_TIME, read_hello(&mut stream, &mut buffer)).await {
        Ok(Ok(hello)) if hello.is_own_search(own) => {
            stream.part_with(&Reply::Refused("it is this member itself".to_owned()).frame()).await;
            return Ok(None);
        }
        Ok(Ok(hello)) => match hello.objection(&caller, &own.name, own_machine) {
            Some(objection) => objection,
            None => {
                let sender = Contact { name: hello.name, address: hello.address };
                return match reply(&mut stream, Reply::Welcome).await {
                    Ok(()) => Ok(Some(Inlet { stream, sender, buffer })),
                    Err(error) if is_hang_up(&error) => Ok(None),
                    Err(error) => Err(error.to_string()),
                };
            }
        },
        Ok(Err(error)) if is_hang_up(&error) => return Ok(None),
        Ok(Err(error)) => error.to_string(),
        Err(_) => "the handshake timed out".to_owned(),
    };
    stream.part_with(&Reply::Refused(objection.clone()).frame()).await;
    Err(objection)
}

async fn read_hello(stream: &mut Stream, buffer: &mut BytesMut) -> io::Result<Hello> {
    // The listener has seen that these are the right bytes.
    stream.read_exact(&mut [0; MEMBER_MAGIC.len()]).await?;
    let mut frames = Frames { most_bytes: HANDSHAKE_BYTES };
    loop {
        if let Some(payload) = frames.decode(buffer)? {
            let hello = postcard::from_bytes(&payload);
            return hello.map_err(|_| malformed("the first frame is no member's greeting"));
        }
        if stream.read_buf(buffer).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
}

async fn reply(stream: &mut Stream, reply: Reply) -> io::Result<()> {
    let writing = async {
        stream.write_all(&reply.frame()).await?;
        stream.flush().await
    };
    timeout(HANDSHAKE_TIME, writing).await?
}

impl Inlet {
    pub fn sender(&self) -> &Contact {
        &self.sender
    }

    /// Returns when the connection ends. A frame that is damaged ends it, and a sound frame with a
    /// bad message in it does not.
    pub async fn deliver<R: DeserializeOwned>(
        &mut self,
        recipient: &impl Recipient<R>,
        large_frames: &LargeFrames,
        complaints: &Complaints,
    ) -> io::Result<()> {
        let mut frames = Frames { most_bytes: PEER_MESSAGE_BYTES };
        let mut turn_for_large_frame = None;
        let mut received_bytes = self.buffer.len() as u64;
        // The timer runs until a receipt is due if one is owed, and otherwise until silence is too long.
        let mut timer = pin!(sleep(RECEIPT_DELAY));
        let mut owes_receipt = true;
        loop {
            while let Some(payload) = frames.decode(&mut self.buffer)? {
                if let Err(why) = hand_over(&payload, &self.sender, recipient) {
                    complaints.warn(&format!("dropped a message from {}: {why}", self.sender));
                }
                if turn_for_large_frame.take().is_some() {
                    // Gives back the memory that the buffer has grown to.
                    self.buffer = BytesMut::from(&self.buffer[..]);
                }
            }
            if self.buffer.len() > LARGE_FRAME_BYTES && turn_for_large_frame.is_none() {
                let turn = timeout(HANDSHAKE_TIME, large_frames.0.acquire()).await?;
                turn_for_large_frame = Some(turn.expect("it is never closed"));
            }
            self.buffer.reserve(READ_BYTES);
            tokio::select! {
                biased;
                () = &mut timer => {
                    if !std::mem::take(&mut owes_receipt) {
                        return Err(io::Error::new(ErrorKind::TimedOut, "it has fallen silent"));
                    }
                    reply(&mut self.stream, Reply::Received(received_bytes)).await?;
                    // A dialler closes an idle connection itself, and never stops within a frame.
                    let silence = if self.buffer.is_empty() { IDLE_TIME * 2 } else { HANDSHAKE_TIME };
                    timer.as_mut().reset(Instant::now() + silence);
                }
                count = self.stream.read_buf(&mut self.buffer) => {
                    let count = count?;
                    if count == 0 {
                        return Ok(());
                    }
                    received_bytes += count as u64;
                    if !std::mem::replace(&mut owes_receipt, true) {
                        timer.as_mut().reset(Instant::now() + RECEIPT_DELAY);
                    }
                    if count >= READ_BYTES {
                        // Bulk frames may keep coming, and must not starve the prompt lane, which
                        // shares this thread.
                        tokio::task::yield_now().await;
                    }
                }
            }
        }
    }
}

fn hand_over<R: DeserializeOwned>(
    payload: &[u8],
    sender: &Contact,
    recipient: &impl Recipient<R>,
) -> Result<(), &'static str> {
    if let Ok((message, [])) = postcard::take_from_bytes(payload) {
        return recipient.receive(sender, message, payload.len());
    }
    // Another release may send a message that this one cannot read, but every message starts with
    // the credentials.
    match postcard::from_bytes::<Credentials>(payload) {
        Ok(credentials) if recipient.refuses(sender, &credentials.into()) => Ok(()),
        _ => Err("it cannot be read"),
    }
}
