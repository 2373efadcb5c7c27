//! A message whose end has not come yet.
//!
//! One that is still open at the end of a line may go on, or may simply be broken. So each line after
//! it is checked for being a new message.
//!
//! A message that is given up halfway is still followed to its end. Otherwise an object inside it
//! could pass for a bare request.

use crate::protocol::fields::Envelope;
use crate::protocol::message::Incoming;
use crate::protocol::nesting::Nesting;
use crate::protocol::syntax::{WRONG_QUOTES, closes_with_curly_quote};

pub(super) struct Open {
    kind: Kind,
    /// `None` once it has been given up, and reported.
    text: Option<Vec<u8>>,
    nesting: Nesting,
    line_number: u64,
    indent: usize,
    layout: Layout,
    lookahead: Lookahead,
}

/// Follows a line that starts with a brace, while it is not known whether that is a new message.
///
/// Only a line of one object can be. Any other must not be held to its end, or the millions of
/// messages that it may go on with would all be parsed at once.
#[derive(Default)]
struct Lookahead {
    nesting: Nesting,
    seen_bytes: usize,
    is_object_closed: bool,
}

impl Lookahead {
    /// Whether `line`, as far as it has come, has more than commas after its first object.
    fn sees_more_than_an_object(&mut self, line: &[u8]) -> bool {
        let mut fresh = &line[std::mem::replace(&mut self.seen_bytes, line.len())..];
        if !self.is_object_closed {
            let Some(end) = self.nesting.follow(fresh) else { return false };
            (self.is_object_closed, fresh) = (true, &fresh[end..]);
        }
        fresh.iter().any(|&byte| byte != b',' && !byte.is_ascii_whitespace())
    }
}

/// Text that is no message is gathered like one, so that the parser can say what is wrong with it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// Ends with its closing brace.
    Message,
    /// Ends at the array's next comma, or with its line.
    StrayItem,
    /// Ends with its line.
    StrayLine,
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

/// A line that comes while a message is open.
pub(super) struct NextLine<'a> {
    /// From its first character that is not blank, as far as it has come.
    pub text: &'a [u8],
    pub is_whole: bool,
    pub indent: usize,
    /// Whether messages in this input are followed by commas.
    pub is_listed: bool,
}

impl Open {
    pub fn new(kind: Kind, line_number: u64, indent: usize) -> Self {
        let (text, nesting) = (Some(Vec::new()), Nesting::default());
        let (layout, lookahead) = (Layout::Unknown, Lookahead::default());
        Self { kind, text, nesting, line_number, indent, layout, lookahead }
    }

    /// Takes a part of a line. If the message ends in it, returns the index after that.
    pub fn take(
        &mut self,
        part: &[u8],
        limit_bytes: usize,
        out: &mut impl FnMut(Incoming),
    ) -> Option<usize> {
        let end = match self.kind {
            Kind::Message | Kind::StrayItem => self.nesting.follow(part),
            Kind::StrayLine => None,
        };
        self.keep(&part[..end.unwrap_or(part.len())], limit_bytes, out);
        end
    }

    /// Takes the end of a line, and says whether the message can go on in the next.
    pub fn goes_on_after_line(
        &mut self,
        line_number: u64,
        limit_bytes: usize,
        out: &mut impl FnMut(Incoming),
    ) -> bool {
        let is_first_line = line_number == self.line_number;
        let is_cut_in_string = self.nesting.end_string();
        if self.kind != Kind::Message || is_first_line && is_cut_in_string {
            return false;
        }
        if is_cut_in_string {
            let mut problem =
                format!("not a JSON message: a string is not closed on line {line_number}");
            if self.text.as_deref().is_some_and(closes_with_curly_quote) {
                problem = format!("{problem}; {WRONG_QUOTES}");
            }
            self.give_up(problem, out);
        }
        if is_first_line && self.text.as_ref().is_some_and(|text| text.trim_ascii_end() == b"{") {
            self.layout = Layout::Flat;
        }
        self.keep(b"\n", limit_bytes, out);
        true
    }

    /// Notes a line that belongs to the message.
    pub fn start_line(&mut self, indent: usize) {
        self.lookahead = Lookahead::default();
        if self.layout == Layout::Flat && indent > self.indent {
            self.layout = Layout::Pretty;
        }
    }

    /// Whether `line` starts a new message, which means that this one is broken. `None` if only the
    /// rest of the line can tell.
    pub fn is_interrupted_by(&mut self, line: &NextLine<'_>, limit_bytes: usize) -> Option<bool> {
        let is_outdented = line.indent <= self.indent;
        let is_out_of_place = !self.nesting.expects_value();
        match line.text[0] {
            b'{' => {}
            b'[' => return Some(is_out_of_place && is_outdented && self.layout == Layout::Unknown),
            _ => return Some(false),
        }
        if is_out_of_place && (is_outdented || self.layout != Layout::Pretty) {
            return Some(true);
        }
        if self.lookahead.sees_more_than_an_object(&line.text[..line.text.len().min(limit_bytes)]) {
            return Some(false);
        }
        if line.text.len() > limit_bytes {
            return Some(is_outdented);
        }
        if !line.is_whole {
            return None;
        }
        let mut text = line.text.trim_ascii_end();
        if text == b"{" {
            return Some(is_outdented && self.layout != Layout::Flat);
        }
        if line.is_listed {
            text = text.strip_suffix(b",").unwrap_or(text);
        }
        let whole = std::str::from_utf8(text).ok().and_then(|text| Envelope::parse(text).ok());
        Some(whole.is_some_and(|whole| match whole.body {
            Some(_) => whole.top.has("src") && whole.top.has("dest"),
            None => is_outdented && whole.top.has("type"),
        }))
    }

    pub fn held_bytes(&self) -> usize {
        self.text.as_ref().map_or(0, Vec::len)
    }

    /// The text and the line on which it starts, unless it was given up.
    pub fn into_text(self) -> Option<(Vec<u8>, u64)> {
        Some((self.text?, self.line_number))
    }

    fn keep(&mut self, more: &[u8], limit_bytes: usize, out: &mut impl FnMut(Incoming)) {
        let Some(text) = &mut self.text else { return };
        match reserve_within(text, more.len(), limit_bytes) {
            Ok(()) => text.extend_from_slice(more),
            Err(problem) => self.give_up(problem, out),
        }
    }

    fn give_up(&mut self, problem: String, out: &mut impl FnMut(Incoming)) {
        if self.text.take().is_some() {
            out(Incoming::Unanswerable { line_number: self.line_number, problem });
        }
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
        bytes.try_reserve_exact(capacity - bytes.len()).map_err(|_| out_of_memory(bytes.len()))?;
    }
    Ok(())
}

pub(super) fn out_of_memory(held_bytes: usize) -> String {
    format!("the message is over {held_bytes} bytes, and there is no memory for more; skipped")
}
