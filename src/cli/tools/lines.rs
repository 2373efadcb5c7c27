//! How `dump` and `tail` print.

use std::io;

use serde::Serialize;

use crate::cli::blocking::{Stream, Wanted};
use crate::protocol::escapes::write_escaped;

/// JSON lines on stdout. Nothing is written after the first failure.
#[derive(Default)]
pub(in crate::cli) struct Lines {
    buffer: Vec<u8>,
    failure: Option<io::Error>,
}

impl Lines {
    const BUFFER_BYTES: usize = 256 << 10;

    pub fn push(&mut self, line: &impl Serialize) {
        if self.failure.is_none() {
            self.failure = serde_json::to_writer(&mut self.buffer, line).err().map(Into::into);
            self.buffer.push(b'\n');
            if self.buffer.len() >= Self::BUFFER_BYTES {
                self.flush();
            }
        }
    }

    /// Writes all that is held, and says whether anyone still reads it.
    pub fn flush_to_reader(&mut self) -> bool {
        self.flush();
        !self.has_failed() && !io::stdout().wait_for(Wanted::HangUp, Some(0))
    }

    fn flush(&mut self) {
        if self.failure.is_none() {
            self.failure = write_escaped(&mut io::stdout().lock(), &self.buffer).err();
        }
        self.buffer.clear();
    }

    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        self.flush();
        self.failure.map_or(Ok(()), |error| {
            Err(anyhow::Error::new(error).context("cannot write to stdout"))
        })
    }
}
