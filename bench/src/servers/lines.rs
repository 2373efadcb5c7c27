//! Reads whole lines in bulk, so that a client costs little beside the server that it measures.

use std::io::Read;

use anyhow::{Result, ensure};

const READ_BYTES: usize = 256 << 10;

pub struct Lines<R> {
    source: R,
    buffer: Vec<u8>,
    /// The buffer holds lines already given out, then the start of another up to `filled`.
    given: usize,
    filled: usize,
}

impl<R: Read> Lines<R> {
    pub fn new(source: R) -> Self {
        Self { source, buffer: vec![0; READ_BYTES], given: 0, filled: 0 }
    }

    /// Waits for a whole line, and returns all that have arrived, with their line ends.
    pub fn read(&mut self) -> Result<&[u8]> {
        self.buffer.copy_within(self.given..self.filled, 0);
        (self.filled, self.given) = (self.filled - self.given, 0);
        loop {
            let start = self.filled;
            if start == self.buffer.len() {
                self.buffer.resize(2 * start, 0);
            }
            self.filled += self.source.read(&mut self.buffer[start..])?;
            ensure!(self.filled > start, "the server closed its output");
            if let Some(last) = memchr::memrchr(b'\n', &self.buffer[start..self.filled]) {
                self.given = start + last + 1;
                return Ok(&self.buffer[..self.given]);
            }
        }
    }
}

/// The lines of `bytes`, with their line ends.
pub fn split(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', bytes)
        .map(move |end| &bytes[std::mem::replace(&mut start, end + 1)..=end])
}

/// Counts replies, and fails at one that does not have `success` in it.
pub fn count_successes(replies: &[u8], success: &str) -> Result<usize> {
    let finder = memchr::memmem::Finder::new(success);
    split(replies).try_fold(0, |count, reply| {
        let text = || String::from_utf8_lossy(reply.trim_ascii_end());
        ensure!(finder.find(reply).is_some(), "expected {success}, got {}", text());
        Ok(count + 1)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_cut_between_reads_comes_out_whole() {
        let mut lines = Lines::new(b"one\ntw".chain(&b"o"[..]).chain(&b"\nthree\n"[..]));
        assert_eq!(lines.read().unwrap(), b"one\n");
        assert_eq!(lines.read().unwrap(), b"two\nthree\n");
        assert!(lines.read().is_err());
    }

    #[test]
    fn one_failure_among_successes_fails_the_count() {
        assert_eq!(count_successes(b"+OK\n+OK\n", "+OK").unwrap(), 2);
        assert!(count_successes(b"+OK\n-ERR\n+OK\n", "+OK").is_err());
    }
}
