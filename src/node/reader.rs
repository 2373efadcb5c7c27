//! Reads and parses a stream of messages into an [`Inbox`], on a thread of its own.
//!
//! So the next requests are parsed while the log syncs, and all that have arrived share the next sync.

use std::io::{self, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};

use super::inbox::Inbox;
use crate::protocol::{Framer, Incoming, Request};

const READ_BYTES: usize = 256 << 10;

/// Messages are handed on after this much input, so that the first are being synced while the rest
/// of a burst is parsed.
const PIECE_BYTES: usize = 16 << 10;

pub(super) struct Reader {
    pub framer: Framer,
    pub inbox: Arc<Inbox>,
    /// Whether the first bad message ends the input.
    pub is_strict: bool,
    pub max_entry_bytes: usize,
}

impl Reader {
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
        let (mut buffer, mut messages) = (vec![0; READ_BYTES], Vec::new());
        loop {
            let count = match input.read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                read => read.context("cannot read stdin")?,
            };
            self.inbox.expect_more();
            if count == 0 {
                return self.hand_on(&[], false, &mut messages);
            }
            for piece in buffer[..count].chunks(PIECE_BYTES) {
                self.hand_on(piece, piece.len() == count, &mut messages)?;
            }
            if !self.inbox.wait_for_room() {
                return Ok(());
            }
        }
    }

    /// Parses `piece` into the inbox. `messages` is empty, and only lends its memory.
    fn hand_on(
        &mut self,
        piece: &[u8],
        is_whole_read: bool,
        messages: &mut Vec<Incoming>,
    ) -> anyhow::Result<()> {
        self.framer.feed(piece, messages);
        if self.is_strict {
            for (index, message) in messages.iter().enumerate() {
                let Some(fault) = self.fault(message) else { continue };
                let line_number = message.line_number();
                messages.truncate(index + 1);
                self.inbox.push(messages);
                bail!("--strict stopped at line {line_number}, and ran nothing after it: {fault}");
            }
        }
        if is_whole_read {
            self.inbox.try_shortcut(messages);
        }
        self.inbox.push(messages);
        Ok(())
    }

    /// Why `message` fails whatever the log holds, if it does.
    fn fault(&self, message: &Incoming) -> Option<String> {
        match message {
            Incoming::Request { request: Ok(Request::Write(command, _)), .. }
                if command.payload.len() > self.max_entry_bytes =>
            {
                Some("the entry is larger than --max-entry-bytes".to_owned())
            }
            Incoming::Request { request: Err(failure), .. } => Some(failure.text.clone()),
            Incoming::Unanswerable { problem, .. } => Some(problem.clone()),
            Incoming::Request { .. } | Incoming::Peer { .. } => None,
        }
    }
}
