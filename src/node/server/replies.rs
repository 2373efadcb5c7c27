//! The replies that a connection has made and its client has not yet taken.

use std::io;

use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::memory::{ALLOWANCE_BYTES, Share};
use crate::protocol::{Answer, Encoder, Reply, ReplyTo};

/// With this much unsent, no further reply is made.
const MAX_UNSENT_BYTES: usize = 1 << 20;

pub(super) struct Replies {
    /// Takes new replies while older ones are being sent.
    encoder: Encoder,
    /// Empty once it has been sent and flushed.
    sending: Vec<u8>,
    sent_bytes: usize,
}

impl Replies {
    pub fn new(node: &str) -> Self {
        let mut encoder = Encoder::default();
        encoder.identify(node);
        Self { encoder, sending: Vec::new(), sent_bytes: 0 }
    }

    pub fn size_bytes(&self) -> usize {
        self.encoder.size_bytes() + self.sending.len()
    }

    pub fn is_empty(&self) -> bool {
        self.size_bytes() == 0
    }

    pub fn is_full(&self) -> bool {
        self.size_bytes() >= MAX_UNSENT_BYTES
    }

    /// Whether it is worth making an answer whose size is not yet known.
    pub fn expects_room(&self, share: &Share) -> bool {
        if share.may_grow() { !self.is_full() } else { self.is_empty() && !share.awaits_turn() }
    }

    /// Adds a reply whatever its size.
    pub fn put(&mut self, to: &ReplyTo, answer: &Answer, share: &mut Share) {
        self.encoder.reply(to, answer);
        share.hold_replies(self.size_bytes());
        share.note_reply();
    }

    /// Adds a reply if `share` has the memory. If not, it may have it once the earlier replies are
    /// sent or its turn has come.
    pub fn try_put(&mut self, to: &ReplyTo, answer: &Answer, share: &mut Share) -> bool {
        let size_bytes = self.size_bytes() + answer.as_ref().map_or(0, Reply::size_bytes);
        let fits = size_bytes <= ALLOWANCE_BYTES || share.may_grow();
        if fits {
            self.put(to, answer, share);
        } else if self.is_empty() {
            share.ask_for_turn();
        }
        fits
    }

    /// Sends some of the replies, and returns how many bytes that were. Dropping this loses nothing.
    pub async fn send(&mut self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<usize> {
        if self.sending.is_empty() {
            self.sending = self.encoder.take();
        }
        if self.sent_bytes == self.sending.len() {
            // TLS may still hold the last of them.
            stream.flush().await?;
            (self.sending, self.sent_bytes) = (Vec::new(), 0);
            return Ok(0);
        }
        match stream.write(&self.sending[self.sent_bytes..]).await? {
            0 => Err(io::ErrorKind::WriteZero.into()),
            count => {
                self.sent_bytes += count;
                Ok(count)
            }
        }
    }
}
