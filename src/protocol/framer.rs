//! Cuts input into messages: one a line as a rule, but also as people really give them.
//!
//! A line that opens an object and does not close it starts a message over several lines. Such a
//! line may also simply be broken, so each line after it is checked for being a new message.
//!
//! A message that is given up halfway is still followed to its end. Otherwise an object inside it
//! could pass for a bare request.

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
    /// `None` once it has been given up, and reported.
    text: Option<Vec<u8>>,
    nesting: Nesting,
    line_number: u64,
    indent: usize,
    layout: Layout,
}

/// What indentation says about the lines of an open message.
#[derive(Clone, Copy, PartialEq)]
enum Layout {
    /// Its first line holds more than a brace, so it may be a single line that broke off.
    Unknown,
    /// It began with a lone brace, and no line since was indented further: indentation means nothing.
    Flat,
    /// It began with a lone brace, and what is indented further belongs to it.
    Pretty,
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
        // A line that comes in one piece is never copied, and needs no room.
        if self.skipping || self.partial.is_empty() && more.len() <= limit_bytes {
            return !self.skipping;
        }
        let Err(problem) = reserve_within(&mut self.partial, more.len(), limit_bytes) else {
            return true;
        };
        if self.partial.first().or(more.first()) == Some(&b'{') {
            self.close_open(out);
        }
        match &mut self.open {
            Some(open) => open.give_up(problem, out),
            None => out.push(Incoming::Unanswerable { line_number: self.line_number, problem }),
        }
        (self.partial, self.skipping) = (Vec::new(), true);
        false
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
        let line_number = self.line_number;
        let layout = if line == b"{" { Layout::Flat } else { Layout::Unknown };
        let fresh = || Open {
            text: Some(Vec::new()),
            nesting: Nesting::default(),
            line_number,
            indent,
            layout,
        };
        let open = self.open.get_or_insert_with(fresh);
        if open.layout == Layout::Flat && indent > open.indent {
            open.layout = Layout::Pretty;
        }
        let end = open.nesting.follow(line);
        let (taken, rest) = line.split_at(end.unwrap_or(line.len()));
        let limit_bytes = self.limit_bytes.load(Ordering::Relaxed);
        if let Some(text) = &mut open.text {
            let line_end = if text.is_empty() { &b""[..] } else { b"\n" };
            match reserve_within(text, line_end.len() + taken.len(), limit_bytes) {
                Ok(()) => [line_end, taken].iter().for_each(|piece| text.extend_from_slice(piece)),
                Err(problem) => open.give_up(problem, out),
            }
        }
        let cut_in_string = open.nesting.end_string();
        if end.is_some() || cut_in_string && open.line_number == line_number {
            self.close_open(out);
        } else if cut_in_string {
            open.give_up(
                format!("not a JSON message: a string is not closed on line {line_number}"),
                out,
            );
        }
        rest
    }

    /// Ends the open message here, whole or not.
    fn close_open(&mut self, out: &mut Vec<Incoming>) {
        if let Some(Open { text: Some(text), line_number, .. }) = self.open.take() {
            out.extend(self.parser.parse(&text, line_number).unwrap_or_else(Some));
        }
    }
}

impl Open {
    fn give_up(&mut self, problem: String, out: &mut Vec<Incoming>) {
        if self.text.take().is_some() {
            out.push(Incoming::Unanswerable { line_number: self.line_number, problem });
        }
    }

    /// Whether `line` starts a new message, which means that this one is broken.
    fn is_interrupted_by(&self, line: &[u8], indent: usize) -> bool {
        if line[0] != b'{' {
            return false;
        }
        let outdented = indent <= self.indent;
        if !self.nesting.expects_value() && (outdented || self.layout != Layout::Pretty) {
            return true;
        }
        if line == b"{" {
            return outdented && self.layout != Layout::Flat;
        }
        let whole = std::str::from_utf8(line).ok().and_then(|line| Envelope::parse(line).ok());
        whole.is_some_and(|whole| match whole.body {
            Some(_) => whole.top.has("src") && whole.top.has("dest"),
            None => outdented && whole.top.has("type"),
        })
    }
}

/// Grows as a `Vec` does, but neither past `limit_bytes` nor past the memory that there is.
fn reserve_within(bytes: &mut Vec<u8>, more: usize, limit_bytes: usize) -> Result<(), String> {
    let needed = bytes.len() + more;
    if needed > limit_bytes {
        return Err(format!(
            "the message is over the limit of {limit_bytes} bytes, which follows from --max-entry-bytes; skipped"
        ));
    }
    if needed > bytes.capacity() {
        let capacity = (2 * bytes.capacity()).clamp(needed, limit_bytes);
        bytes.try_reserve_exact(capacity - bytes.len()).map_err(|_| {
            format!(
                "the message is over {} bytes, and there is no memory for more; skipped",
                bytes.len()
            )
        })?;
    }
    Ok(())
}

#[cfg(test)]
mod tests;
