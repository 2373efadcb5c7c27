//! The replies that a connection has made and its client has not yet taken.

use std::io;

use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::protocol::{Answer, Encoder, ReplyTo, answer_bytes};
use crate::service::{ALLOWANCE_BYTES, Account, LARGE_BYTES, Later, Pool};

/// With this much unsent, no further reply is made.
const MAX_UNSENT_BYTES: usize = 1 << 20;

pub(super) struct Replies {
    /// These wait until the older ones are sent.
    unencoded: Vec<(ReplyTo, Answer)>,
    unencoded_bytes: usize,
    /// A worker has it while it encodes.
    encoder: Encoder,
    encoding: Option<Encoding>,
    workers: Pool,
    /// Empty once it has been sent and flushed.
    sending: Vec<u8>,
    sent_bytes: usize,
}

/// Large replies that a worker is encoding.
struct Encoding {
    done: Later<Option<(Encoder, Vec<u8>)>>,
    size_bytes: usize,
}

/// The memory that answers of `size_bytes` take until a worker has encoded them: theirs, and their lines'.
pub(super) fn memory_to_encode(size_bytes: usize) -> usize {
    if size_bytes < LARGE_BYTES { size_bytes } else { 2 * size_bytes }
}

impl Replies {
    pub fn new(node: &str, workers: Pool) -> Self {
        let mut encoder = Encoder::default();
        encoder.identify(node);
        let (unencoded, sending) = (Vec::new(), Vec::new());
        Self {
            unencoded,
            unencoded_bytes: 0,
            encoder,
            encoding: None,
            workers,
            sending,
            sent_bytes: 0,
        }
    }

    pub fn size_bytes(&self) -> usize {
        let encoding_bytes = self.encoding.as_ref().map_or(0, |encoding| encoding.size_bytes);
        memory_to_encode(self.unencoded_bytes + encoding_bytes) + self.sending.len()
    }

    pub fn is_empty(&self) -> bool {
        self.size_bytes() == 0
    }

    pub fn is_full(&self) -> bool {
        self.size_bytes() >= MAX_UNSENT_BYTES
    }

    /// Whether the next to be sent are with a worker, or are about to go to one.
    pub fn awaits_worker(&self) -> bool {
        self.encoding.is_some() || self.sending.is_empty() && self.unencoded_bytes >= LARGE_BYTES
    }

    /// Whether it is worth making an answer whose size is not yet known.
    pub fn may_take_more(&self, account: &Account) -> bool {
        if account.may_grow() { !self.is_full() } else { self.is_empty() && !account.awaits_turn() }
    }

    /// Whether `account` has the memory for `answer`. If not, it may have it once the earlier replies
    /// are sent or its turn has come.
    pub fn can_afford(&self, answer: &Answer, account: &mut Account) -> bool {
        let fits =
            account.may_grow() || self.size_bytes() + answer_bytes(answer) <= ALLOWANCE_BYTES;
        if !fits && self.is_empty() {
            account.ask_for_turn();
        }
        fits
    }

    /// Adds a reply whatever its size.
    pub fn push(&mut self, to: ReplyTo, answer: Answer, account: &mut Account) {
        self.unencoded_bytes += to.size_bytes() + answer_bytes(&answer);
        self.unencoded.push((to, answer));
        account.hold_replies(self.size_bytes());
        account.note_reply();
    }

    /// Goes one step toward sending the replies, and returns how many bytes it wrote. Dropping this
    /// loses nothing.
    pub async fn send(&mut self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<usize> {
        if self.sending.is_empty() && self.encoding.is_none() {
            self.start_encoding();
        }
        if let Some(encoding) = &mut self.encoding {
            (self.encoder, self.sending) =
                encoding.done.as_mut().await.ok_or(io::ErrorKind::Other)?;
            self.encoding = None;
            return Ok(0);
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

    /// Small replies are encoded at once, and large ones by a worker.
    fn start_encoding(&mut self) {
        let (mut encoder, replies) =
            (std::mem::take(&mut self.encoder), std::mem::take(&mut self.unencoded));
        let size_bytes = std::mem::take(&mut self.unencoded_bytes);
        let encode = move || {
            encoder.reserve(size_bytes);
            replies.into_iter().for_each(|(to, answer)| encoder.reply(&to, &answer));
            let lines = encoder.take();
            (encoder, lines)
        };
        if size_bytes < LARGE_BYTES {
            (self.encoder, self.sending) = encode();
        } else {
            let done = Box::pin(self.workers.clone().run(encode));
            self.encoding = Some(Encoding { done, size_bytes });
        }
    }
}
