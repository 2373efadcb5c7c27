//! Cuts input into messages: one a line as a rule, but also as people really give them.
//!
//! Input is taken as it comes, and only the message under way is held. So a line or an array may be
//! of any length. Between messages, each [`Token`] is passed over or opens one. An [`Open`] message
//! takes all input until it ends, or until a line turns out to start the next.

mod list;
mod open;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use list::List;
use open::{Kind, NextLine, Open};

use super::encoding::Encoding;
use super::message::{Incoming, Parser};
use super::request::Source;

const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();

/// The last is the fence of a code block, which comes along when messages are pasted from Markdown.
const COMMENT_MARKS: [&[u8]; 3] = [b"#", b"//", b"```"];

/// Starts each record of a JSON text sequence (RFC 7464), as `jq --seq` writes it.
const RECORD_SEPARATOR: u8 = 0x1E;

pub(crate) struct Framer {
    encoding: Encoding,
    scratch: Vec<u8>,
    /// Shared, because an `init` that makes a cluster raises it.
    limit_bytes: Arc<AtomicUsize>,
    parser: Parser,
    line_number: u64,
    indent: usize,
    place: Place,
    after_carriage_return: bool,
    /// Text whose meaning depends on more of its line than has come.
    undecided: Vec<u8>,
    list: List,
    open: Option<Open>,
}

/// Where in its line the input is.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Margin,
    Text,
    /// The rest of the line is passed over.
    Ignored,
}

/// What can stand between messages, or at the start of a line within one.
enum Token {
    Blank,
    ByteOrderMark,
    Comment,
    RecordSeparator,
    Other(u8),
}

impl Token {
    /// The first of `text`, which is not empty. `None` if it may be only the start of one.
    fn first(text: &[u8], ends_line: bool) -> Option<Self> {
        let may_become = |mark: &[u8]| !ends_line && mark.starts_with(text);
        Some(match text {
            [b'{', ..] => Self::Other(b'{'),
            [b' ' | b'\t' | b'\x0C', ..] => Self::Blank,
            _ if COMMENT_MARKS.iter().any(|mark| text.starts_with(mark)) => Self::Comment,
            [RECORD_SEPARATOR, ..] => Self::RecordSeparator,
            _ if text.starts_with(BYTE_ORDER_MARK) => Self::ByteOrderMark,
            _ if may_become(BYTE_ORDER_MARK) || COMMENT_MARKS.into_iter().any(may_become) => {
                return None;
            }
            _ => Self::Other(text[0]),
        })
    }
}

impl Framer {
    /// For the messages of stdin.
    pub fn new(limit_bytes: Arc<AtomicUsize>) -> Self {
        Self {
            encoding: Encoding::Unknown(Vec::new()),
            scratch: Vec::new(),
            limit_bytes,
            parser: Parser::new(Source::Stdin),
            line_number: 1,
            indent: 0,
            place: Place::Margin,
            after_carriage_return: false,
            undecided: Vec::new(),
            list: List::default(),
            open: None,
        }
    }

    /// It also knows the requests that only a server takes.
    pub fn for_connection(limit_bytes: usize) -> Self {
        Self { parser: Parser::new(Source::Connection), ..Self::new(Arc::new(limit_bytes.into())) }
    }

    /// Frees all memory but that of the message under way.
    pub fn shrink(&mut self) {
        self.scratch = Vec::new();
        if self.undecided.len() < self.undecided.capacity() / 2 {
            self.undecided.shrink_to_fit();
        }
        self.parser.forget_route();
    }

    /// How much of the message under way it holds.
    pub fn held_bytes(&self) -> usize {
        self.undecided.len() + self.open.as_ref().map_or(0, Open::held_bytes)
    }

    /// One for a program that passes requests on, and so needs [their texts](Self::take_bare_texts).
    pub fn for_relay(limit_bytes: usize) -> Self {
        Self { parser: Parser::for_relay(), ..Self::for_connection(limit_bytes) }
    }

    /// One for each [`Incoming::Request`] since the last call: the request as a bare message on one
    /// line, without `msg_id`, `wait_ms` and its closing brace.
    pub fn take_bare_texts(&mut self) -> Vec<Vec<u8>> {
        self.parser.take_bare_texts()
    }

    /// Takes more input, and gives `out` each message that it completes. No bytes mean the end of input.
    pub fn feed(&mut self, input: &[u8], out: &mut impl FnMut(Incoming)) {
        let is_last = input.is_empty();
        let mut scratch = std::mem::take(&mut self.scratch);
        let mut rest = self.encoding.decode(input, is_last, &mut scratch);
        while let Some(end) = memchr::memchr2(b'\n', b'\r', rest) {
            let second_half_of_crlf = end == 0 && rest[0] == b'\n' && self.after_carriage_return;
            if !second_half_of_crlf {
                self.take(&rest[..end], true, out);
                self.end_line(out);
            }
            self.after_carriage_return = rest[end] == b'\r';
            rest = &rest[end + 1..];
        }
        self.after_carriage_return &= rest.is_empty();
        self.take(rest, is_last, out);
        if is_last {
            self.end_input(out);
        }
        self.scratch = scratch;
    }

    /// Takes a part of one line, after what was left undecided of it.
    fn take(&mut self, part: &[u8], ends_line: bool, out: &mut impl FnMut(Incoming)) {
        let mut text = std::mem::take(&mut self.undecided);
        if text.is_empty() {
            let used = self.advance(part, ends_line, out);
            self.undecided.extend_from_slice(&part[used..]);
        } else if text.try_reserve(part.len()).is_ok() {
            text.extend_from_slice(part);
            let used = self.advance(&text, ends_line, out);
            text.drain(..used);
            self.undecided = text;
        } else {
            let problem = open::out_of_memory(text.len());
            self.close_open(out);
            out(Incoming::Unanswerable { line_number: self.line_number, problem });
            self.place = Place::Ignored;
        }
    }

    /// Returns how much of `text` it has used, which is all if `text` ends its line.
    fn advance(&mut self, text: &[u8], ends_line: bool, out: &mut impl FnMut(Incoming)) -> usize {
        let mut used = 0;
        while used < text.len()
            && let Some(count) = self.step(&text[used..], ends_line, out)
        {
            used += count;
        }
        used
    }

    /// Uses the start of `text`, and returns how much that was. `None` if it must see more first.
    fn step(
        &mut self,
        text: &[u8],
        ends_line: bool,
        out: &mut impl FnMut(Incoming),
    ) -> Option<usize> {
        if self.place == Place::Ignored {
            return Some(text.len());
        }
        let limit_bytes = self.limit_bytes.load(Ordering::Relaxed);
        if self.place == Place::Text
            && let Some(open) = &mut self.open
        {
            let end = open.take(text, limit_bytes, out);
            if end.is_some() {
                self.close_open(out);
            }
            return Some(end.unwrap_or(text.len()));
        }
        match (Token::first(text, ends_line)?, &mut self.open) {
            (Token::Blank, _) => self.indent += usize::from(self.place == Place::Margin),
            (Token::ByteOrderMark, _) => return Some(BYTE_ORDER_MARK.len()),
            (Token::Comment, _) => self.place = Place::Ignored,
            (Token::RecordSeparator, _) => self.close_open(out),
            (Token::Other(_), Some(open)) => {
                let (indent, is_listed) = (self.indent, self.list.has_been_seen());
                let line = NextLine { text, is_whole: ends_line, indent, is_listed };
                if open.is_interrupted_by(&line, limit_bytes)? {
                    self.close_open(out);
                } else {
                    open.start_line(indent);
                    self.place = Place::Text;
                }
                return Some(0);
            }
            (Token::Other(first), None) => {
                let is_whole_line = self.place == Place::Margin && ends_line;
                self.place = Place::Text;
                if !self.list.take_punctuation(first, self.line_number) {
                    return Some(self.start(text, is_whole_line && text.len() <= limit_bytes, out));
                }
            }
        }
        Some(1)
    }

    /// Starts a message, or what stands in the place of one. Returns how much of `text` it has used.
    fn start(&mut self, text: &[u8], is_whole_line: bool, out: &mut impl FnMut(Incoming)) -> usize {
        let is_object = text[0] == b'{';
        self.list.start_item(is_object);
        // Nearly every message is a line that came in one piece, and is parsed where it lies.
        if is_whole_line
            && text.ends_with(b"}")
            && let Ok(incoming) = self.parser.parse(text, self.line_number)
        {
            incoming.into_iter().for_each(out);
            return text.len();
        }
        let kind = if is_object {
            Kind::Message
        } else if self.list.is_in_array() {
            Kind::StrayItem
        } else {
            Kind::StrayLine
        };
        self.open = Some(Open::new(kind, self.line_number, self.indent));
        0
    }

    fn end_line(&mut self, out: &mut impl FnMut(Incoming)) {
        let limit_bytes = self.limit_bytes.load(Ordering::Relaxed);
        if let Some(open) = &mut self.open
            && !open.goes_on_after_line(self.line_number, limit_bytes, out)
        {
            self.close_open(out);
        }
        self.line_number += 1;
        self.indent = 0;
        self.place = Place::Margin;
    }

    fn end_input(&mut self, out: &mut impl FnMut(Incoming)) {
        if self.open.is_some() {
            self.close_open(out);
        } else if let Some(line_number) = self.list.unclosed_since() {
            let problem = "the input ends before the array that starts here is closed".to_owned();
            out(Incoming::Unanswerable { line_number, problem });
        }
    }

    /// Ends the open message here, whole or not.
    fn close_open(&mut self, out: &mut impl FnMut(Incoming)) {
        if let Some((text, line_number)) = self.open.take().and_then(Open::into_text) {
            let parsed = self.parser.parse(text.trim_ascii_end(), line_number);
            // `out` makes another copy of a write.
            drop(text);
            parsed.unwrap_or_else(Some).into_iter().for_each(out);
        }
    }
}

#[cfg(test)]
mod tests;
