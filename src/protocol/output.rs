//! Writes messages, one a line.

use std::io::{self, Write};
use std::sync::Arc;

use serde::Serialize;

use super::escapes::{escape_in_place, write_escaped};
use super::message::{PEER_TYPE, ReplyTo, Route};
use super::reply::{Answer, Hex, Reply};

/// Past this, what is buffered goes out without waiting for a flush.
const BUFFER_BYTES: usize = 256 << 10;

/// Room for this is made at once, rather than step by step in an empty buffer.
const USUAL_REPLY_BYTES: usize = 256;

/// Lines for a sink that blocks.
pub(crate) struct Output {
    encoder: Encoder,
    sink: Box<dyn Write + Send>,
    /// The first failure to write. Nothing is written after it.
    failure: Option<io::Error>,
}

impl Output {
    pub fn new(sink: impl Write + Send + 'static) -> Self {
        Self { encoder: Encoder::default(), sink: Box::new(sink), failure: None }
    }

    /// For a program that stands in for a server. It numbers its replies, and has no name of its own.
    pub fn for_relay(sink: impl Write + Send + 'static) -> Self {
        Self { encoder: Encoder { next_id: Some(0), ..Encoder::default() }, ..Self::new(sink) }
    }

    pub fn identify(&mut self, node: &str) {
        self.encoder.identify(node);
    }

    pub fn reply(&mut self, to: &ReplyTo, answer: &Answer) {
        self.encoder.reply(to, answer);
        self.flush_if_full();
    }

    /// Passes on a server's reply to a bare request that had no `msg_id`. False if `reply` is none.
    pub fn relay(&mut self, to: &ReplyTo, reply: &[u8]) -> bool {
        let Some(own_id) = memchr::memmem::rfind(reply, br#","msg_id":"#) else { return false };
        self.encoder.open_reply(to);
        self.encoder.buffer.extend_from_slice(&reply[..own_id]);
        self.encoder.close_reply(to);
        self.flush_if_full();
        true
    }

    /// Sends `rpc` to another member of the cluster.
    pub fn send_to_peer(&mut self, peer: &str, rpc: &impl Serialize) {
        self.encoder.send_to_peer(peer, rpc);
        self.flush_if_full();
    }

    /// False once writing has failed.
    pub fn flush(&mut self) -> bool {
        let buffer = &mut self.encoder.buffer;
        if self.failure.is_none() && !buffer.is_empty() {
            self.failure =
                write_escaped(&mut self.sink, buffer).and_then(|()| self.sink.flush()).err();
        }
        buffer.clear();
        buffer.shrink_to(2 * BUFFER_BYTES);
        self.failure.is_none()
    }

    /// Gives the failure to write, if there was one.
    pub fn finish(&mut self) -> io::Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    fn flush_if_full(&mut self) {
        if self.encoder.size_bytes() >= BUFFER_BYTES {
            self.flush();
        }
    }
}

/// Gathers lines in memory.
#[derive(Default)]
pub(crate) struct Encoder {
    /// Not yet [escaped](write_escaped).
    buffer: Vec<u8>,
    /// The node's id, once it has started.
    node: Option<String>,
    /// `None` while replies have no `msg_id` of their own.
    next_id: Option<u64>,
    /// Most replies go the same way as the one before.
    last_envelope: Option<(Arc<Route>, Vec<u8>)>,
}

impl Encoder {
    pub fn identify(&mut self, node: &str) {
        (self.node, self.next_id) = (Some(node.to_owned()), Some(0));
        self.last_envelope = None;
    }

    pub fn size_bytes(&self) -> usize {
        self.buffer.len()
    }

    /// Makes space for lines of `size_bytes` at once, since a buffer that doubles can waste as much.
    pub fn reserve(&mut self, size_bytes: usize) {
        self.buffer.reserve_exact(size_bytes + USUAL_REPLY_BYTES);
    }

    /// Gives up the lines, and with them all its memory.
    pub fn take(&mut self) -> Vec<u8> {
        self.last_envelope = None;
        let mut lines = std::mem::take(&mut self.buffer);
        escape_in_place(&mut lines);
        lines
    }

    pub fn reply(&mut self, to: &ReplyTo, answer: &Answer) {
        self.open_reply(to);
        match answer {
            Ok(Reply::WalAppendOk { offset, length, checksum }) => {
                put_append_ok(&mut self.buffer, *offset, *length, checksum)
            }
            Ok(reply) => put(&mut self.buffer, reply),
            Err(failure) => put(&mut self.buffer, failure),
        }
        // Reopen the body for the two ids.
        self.buffer.pop();
        self.close_reply(to);
    }

    fn open_reply(&mut self, to: &ReplyTo) {
        self.buffer.reserve(USUAL_REPLY_BYTES);
        match (&to.route, &self.last_envelope) {
            (None, _) => {}
            (Some(route), Some((last, text))) if Arc::ptr_eq(route, last) => {
                self.buffer.extend_from_slice(text)
            }
            (Some(route), _) => {
                let start = self.buffer.len();
                self.open_envelope(&route.dest, &route.src);
                self.last_envelope = Some((route.clone(), self.buffer[start..].to_vec()));
            }
        }
    }

    /// Ends a body that is still open with the two ids.
    fn close_reply(&mut self, to: &ReplyTo) {
        if let Some(request_id) = to.msg_id {
            self.buffer.extend_from_slice(br#","in_reply_to":"#);
            put(&mut self.buffer, &request_id);
        }
        if let Some(next_id) = &mut self.next_id {
            self.buffer.extend_from_slice(br#","msg_id":"#);
            put(&mut self.buffer, next_id);
            *next_id += 1;
        }
        self.buffer.extend_from_slice(if to.route.is_some() { b"}}\n" } else { b"}\n" });
    }

    fn send_to_peer(&mut self, peer: &str, rpc: &impl Serialize) {
        self.open_envelope("", peer);
        self.buffer.extend_from_slice(br#"{"type":"#);
        put(&mut self.buffer, &PEER_TYPE);
        self.buffer.extend_from_slice(br#","rpc":"#);
        put(&mut self.buffer, rpc);
        self.buffer.extend_from_slice(b"}}\n");
    }

    /// Until the node has started, it goes by whatever it was called.
    fn open_envelope(&mut self, called: &str, dest: &str) {
        self.buffer.extend_from_slice(br#"{"src":"#);
        put(&mut self.buffer, &self.node.as_deref().unwrap_or(called));
        self.buffer.extend_from_slice(br#","dest":"#);
        put(&mut self.buffer, &dest);
        self.buffer.extend_from_slice(br#","body":"#);
    }
}

fn put(buffer: &mut Vec<u8>, value: &impl Serialize) {
    let start = buffer.len();
    // Only a stored value that is not JSON can fail, and that takes a forged checksum.
    if let Err(error) = serde_json::to_writer(&mut *buffer, value) {
        buffer.truncate(start);
        let text = format!("a stored value is not JSON: {error}");
        put(buffer, &serde_json::json!({"type": "error", "code": 13, "text": text}));
    }
}

/// As [`put`] for the most frequent reply, without searching its names for what needs escaping.
fn put_append_ok(buffer: &mut Vec<u8>, offset: u64, length: u64, checksum: &Hex) {
    buffer.extend_from_slice(br#"{"type":"wal_append_ok","offset":"#);
    put(buffer, &offset);
    buffer.extend_from_slice(br#","length":"#);
    put(buffer, &length);
    buffer.extend_from_slice(br#","checksum":""#);
    buffer.extend_from_slice(&checksum.digits());
    buffer.extend_from_slice(br#""}"#);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reply_to_an_append_is_written_as_serde_would_write_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let mut number = || rng.u64(..) >> rng.u32(..64);
            let (offset, length, checksum) = (number(), number(), Hex(number() as u32));
            let (mut direct, mut general) = (Vec::new(), Vec::new());
            put_append_ok(&mut direct, offset, length, &checksum);
            put(&mut general, &Reply::WalAppendOk { offset, length, checksum });
            assert_eq!(String::from_utf8(direct), String::from_utf8(general));
        }
    }
}
