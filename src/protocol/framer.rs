//! Cuts input into messages: one a line as a rule, but also as people really give them.
//!
//! A line that opens an object and does not close it starts a message over several lines. Such a
//! line may also simply be broken, so each line after it is checked for being a new message.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::encoding::Encoding;
use super::fields::Envelope;
use super::message::{Incoming, Parser};
use super::nesting::Nesting;

const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();

pub(crate) struct Framer {
    encoding: Encoding,
    scratch: Vec<u8>,
    /// Shared, because an `init` that makes a cluster raises it.
    limit_bytes: Arc<AtomicUsize>,
    parser: Parser,
    line_number: u64,
    /// The start of a line whose end has not come yet.
    partial: Vec<u8>,
    /// The rest of this line is over the limit.
    skipping: bool,
    after_carriage_return: bool,
    open: Option<Open>,
}

/// A message over several lines, so far.
struct Open {
    text: Vec<u8>,
    nesting: Nesting,
    line_number: u64,
    indent: usize,
    /// It began with a lone brace, and no line since was indented further: indentation means nothing.
    flat: bool,
}

impl Framer {
    pub fn new(limit_bytes: Arc<AtomicUsize>) -> Self {
        Self {
            encoding: Encoding::Unknown(Vec::new()),
            scratch: Vec::new(),
            limit_bytes,
            parser: Parser::default(),
            line_number: 1,
            partial: Vec::new(),
            skipping: false,
            after_carriage_return: false,
            open: None,
        }
    }

    /// Takes more input, and adds to `out` all that it completes. No bytes mean the end of input.
    pub fn feed(&mut self, input: &[u8], out: &mut Vec<Incoming>) {
        let last = input.is_empty();
        let mut scratch = std::mem::take(&mut self.scratch);
        let mut rest = self.encoding.decode(input, last, &mut scratch);
        while let Some(end) = memchr::memchr2(b'\n', b'\r', rest) {
            let second_half_of_crlf = end == 0 && rest[0] == b'\n' && self.after_carriage_return;
            if !second_half_of_crlf {
                self.end_line(&rest[..end], out);
            }
            self.after_carriage_return = rest[end] == b'\r';
            rest = &rest[end + 1..];
        }
        self.after_carriage_return &= rest.is_empty();
        if last {
            self.end_line(rest, out);
            self.close_open(out);
        } else if self.fits(rest, out) {
            self.partial.extend_from_slice(rest);
        }
        self.scratch = scratch;
    }

    fn end_line(&mut self, end_of_line: &[u8], out: &mut Vec<Incoming>) {
        if self.fits(end_of_line, out) {
            if self.partial.is_empty() {
                self.line(end_of_line, out);
            } else {
                let mut line = std::mem::take(&mut self.partial);
                line.extend_from_slice(end_of_line);
                self.line(&line, out);
            }
        }
        self.skipping = false;
        self.line_number += 1;
    }

    /// Whether the line may take `more`. If not, all that is held of it is dropped at once.
    fn fits(&mut self, more: &[u8], out: &mut Vec<Incoming>) -> bool {
        let limit_bytes = self.limit_bytes.load(Ordering::Relaxed);
        let size_bytes = self.partial.len() + more.len();
        if size_bytes > limit_bytes && !self.skipping {
            self.close_open(out);
            out.push(too_long(self.line_number, limit_bytes));
            (self.partial, self.skipping) = (Vec::new(), true);
        }
        if !self.partial.is_empty() {
            reserve_within(&mut self.partial, more.len(), limit_bytes);
        }
        !self.skipping
    }

    /// Takes a line, which may hold several messages if files without a final newline were joined.
    fn line(&mut self, mut line: &[u8], out: &mut Vec<Incoming>) {
        loop {
            let mut indent = 0;
            while let Some(rest) = line.strip_prefix(BYTE_ORDER_MARK).or_else(|| {
                let blank = line.split_first().filter(|(first, _)| b" \t".contains(first));
                blank.inspect(|_| indent += 1).map(|(_, rest)| rest)
            }) {
                line = rest;
            }
            line = line.trim_ascii_end();
            if line.is_empty() {
                return;
            }
            if self.open.as_ref().is_some_and(|open| open.is_interrupted_by(line, indent)) {
                self.close_open(out);
            }
            if self.open.is_none() {
                match self.parser.parse(line, self.line_number) {
                    Ok(incoming) => return out.extend(incoming),
                    Err(problem) if line[0] != b'{' => return out.push(problem),
                    Err(_) => {}
                }
            }
            line = self.continue_open(line, indent, out);
        }
    }

    /// Adds `line` to the open message, or opens one. Returns what is left after its end.
    fn continue_open<'a>(
        &mut self,
        line: &'a [u8],
        indent: usize,
        out: &mut Vec<Incoming>,
    ) -> &'a [u8] {
        let (line_number, flat) = (self.line_number, line == b"{");
        let fresh =
            || Open { text: Vec::new(), nesting: Nesting::default(), line_number, indent, flat };
        let open = self.open.get_or_insert_with(fresh);
        open.flat &= indent <= open.indent;
        let end = open.nesting.follow(line);
        let (taken, rest) = line.split_at(end.unwrap_or(line.len()));
        let limit_bytes = self.limit_bytes.load(Ordering::Relaxed);
        if open.text.len() + taken.len() > limit_bytes {
            out.push(too_long(open.line_number, limit_bytes));
            self.open = None;
            return &[];
        }
        reserve_within(&mut open.text, taken.len() + 1, limit_bytes + 1);
        open.text.extend_from_slice(taken);
        if end.is_some() || open.nesting.in_string() {
            self.close_open(out);
        } else {
            open.text.push(b'\n');
        }
        rest
    }

    /// Ends the open message here, whole or not.
    fn close_open(&mut self, out: &mut Vec<Incoming>) {
        if let Some(open) = self.open.take() {
            out.extend(
                self.parser
                    .parse(open.text.trim_ascii_end(), open.line_number)
                    .unwrap_or_else(Some),
            );
        }
    }
}

impl Open {
    /// Whether `line` starts a new message, which means that this one is broken.
    fn is_interrupted_by(&self, line: &[u8], indent: usize) -> bool {
        if line[0] != b'{' {
            return false;
        }
        if !self.nesting.expects_value() {
            return true;
        }
        let outdented = indent <= self.indent;
        if line == b"{" {
            return outdented && !self.flat;
        }
        let whole = std::str::from_utf8(line).ok().and_then(|line| Envelope::parse(line).ok());
        whole.is_some_and(|whole| whole.body.is_some() || outdented && whole.top.has("type"))
    }
}

/// Grows as a `Vec` does, but not past `limit_bytes`.
fn reserve_within(bytes: &mut Vec<u8>, more: usize, limit_bytes: usize) {
    let needed = bytes.len() + more;
    if needed > bytes.capacity() {
        bytes.reserve_exact((2 * bytes.capacity()).min(limit_bytes).max(needed) - bytes.len());
    }
}

fn too_long(line_number: u64, limit_bytes: usize) -> Incoming {
    let problem = format!(
        "the message is over the limit of {limit_bytes} bytes, which follows from --max-entry-bytes; skipped"
    );
    Incoming::Unanswerable { line_number, problem }
}

#[cfg(test)]
mod tests;
