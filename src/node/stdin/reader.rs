//! Reads and parses a stream of messages into an [`Inbox`], on a thread of its own.
//!
//! So the next requests are parsed while the log syncs, and all that have arrived share the next sync.

use std::io::{self, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use bytes::{Bytes, BytesMut};

use super::inbox::{Inbox, Window};
use crate::node::config::Config;
use crate::node::strict::fault;
use crate::protocol::Framer;
use crate::service::{self, Clock, Prepared};

const READ_BYTES: usize = 256 << 10;

/// Messages are handed on after this much input, so that the first are being synced while the rest
/// of a burst is parsed.
const PIECE_BYTES: usize = 16 << 10;

/// Small payloads are packed into blocks of this size.
const BLOCK_BYTES: usize = 64 << 10;

pub(super) struct Reader {
    framer: Framer,
    inbox: Arc<Inbox>,
    clock: Clock,
    is_strict: bool,
    max_entry_bytes: usize,
    /// What is left of the block that takes the next payloads.
    block: BytesMut,
    /// It is empty between pieces, and only keeps its memory.
    messages: Window,
}

impl Reader {
    pub fn new(config: &Config, framer: Framer, inbox: Arc<Inbox>) -> Self {
        let Config { clock, is_strict, .. } = *config;
        let max_entry_bytes = config.store.log.max_entry_bytes;
        let (block, messages) = (BytesMut::new(), Window::new());
        Self { framer, inbox, clock, is_strict, max_entry_bytes, block, messages }
    }

    /// Reads `input` to its end, or until the inbox is stopped.
    pub fn spawn(mut self, input: impl Read + Send + 'static) -> anyhow::Result<()> {
        let read = move || {
            // Even after a panic the node must learn that no more will come.
            let outcome = catch_unwind(AssertUnwindSafe(|| self.read_all(input)));
            self.inbox.end(outcome.unwrap_or_else(|_| Err(anyhow!("the reader has panicked"))));
        };
        let thread = std::thread::Builder::new().name("walnode-reader".to_owned());
        thread.spawn(read).map(drop).context("cannot start a thread")
    }

    fn read_all(&mut self, mut input: impl Read) -> anyhow::Result<()> {
        let mut buffer = vec![0; READ_BYTES];
        loop {
            let count = match input.read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                read => read?,
            };
            self.inbox.expect_more();
            if count == 0 {
                return self.hand_on(&[], false);
            }
            for piece in buffer[..count].chunks(PIECE_BYTES) {
                self.hand_on(piece, piece.len() == count)?;
            }
            if !self.inbox.wait_for_capacity() {
                return Ok(());
            }
        }
    }

    /// Parses `piece` into the inbox. Writes become entries here, to spare the thread that commits them.
    fn hand_on(&mut self, piece: &[u8], is_whole_read: bool) -> anyhow::Result<()> {
        let mut first_fault = None;
        self.framer.feed(piece, &mut |message| {
            if first_fault.is_some() {
                return;
            }
            let message = message.map_write(|write| {
                let write = service::prepare(write, self.clock);
                Prepared { payload: pack(write.payload, &mut self.block), ..write }
            });
            if self.is_strict {
                first_fault = fault(&message, self.max_entry_bytes);
            }
            self.messages.push(message);
        });
        if let Some((line_number, fault)) = first_fault {
            self.inbox.push(&mut self.messages);
            bail!("--strict stopped at line {line_number}, and ran nothing after it: {fault}");
        }
        if is_whole_read {
            self.inbox.try_shortcut(&mut self.messages);
        }
        self.inbox.push(&mut self.messages);
        Ok(())
    }
}

/// Moves a small `payload` into `block`. Memory that one thread takes and another frees is slow, and
/// so that happens once for a block, rather than for each write.
fn pack(payload: Bytes, block: &mut BytesMut) -> Bytes {
    if payload.len() > BLOCK_BYTES / 16 {
        return payload;
    }
    if payload.len() > block.capacity() {
        *block = BytesMut::with_capacity(BLOCK_BYTES);
    }
    block.extend_from_slice(&payload);
    block.split().freeze()
}
