//! Follows the brackets and strings of JSON text, without parsing it.

pub(super) const MAX_NESTING: usize = 128;

#[derive(Default)]
pub(super) struct Nesting {
    depth: usize,
    deepest: usize,
    /// How many fields the objects have had, at any depth.
    fields: usize,
    /// A bit for each open bracket, the innermost lowest, set for an array.
    arrays: u128,
    in_string: bool,
    escaped: bool,
    /// The last byte outside a string that was not white space.
    last: u8,
}

impl Nesting {
    /// Follows `text` until the outermost bracket closes, and returns the index after it. A value
    /// without brackets ends before the comma or bracket of the array that it is in.
    pub fn follow(&mut self, text: &[u8]) -> Option<usize> {
        let mut index = 0;
        while let Some(&byte) = text.get(index) {
            if self.in_string {
                index += self.follow_string(&text[index..]);
                continue;
            }
            match byte {
                b'"' => self.in_string = true,
                b'{' | b'[' => {
                    self.depth += 1;
                    self.deepest = self.deepest.max(self.depth);
                    self.arrays = self.arrays << 1 | u128::from(byte == b'[');
                }
                b':' => self.fields += 1,
                b',' | b']' if self.depth == 0 => return Some(index),
                b'}' | b']' if self.depth <= 1 => return Some(index + 1),
                b'}' | b']' => {
                    self.depth -= 1;
                    self.arrays >>= 1;
                }
                _ => {}
            }
            if !byte.is_ascii_whitespace() {
                self.last = byte;
            }
            index += 1;
        }
        None
    }

    /// Goes past the next quote, backslash or escaped byte, and returns how far that is.
    fn follow_string(&mut self, text: &[u8]) -> usize {
        if std::mem::take(&mut self.escaped) {
            return 1;
        }
        let Some(index) = memchr::memchr2(b'"', b'\\', text) else { return text.len() };
        self.escaped = text[index] == b'\\';
        self.in_string = self.escaped;
        index + 1
    }

    /// Takes the end of a line, which no string may cross. Returns whether one was open.
    pub fn end_string(&mut self) -> bool {
        self.escaped = false;
        std::mem::take(&mut self.in_string)
    }

    /// Whether a value may come next.
    pub fn expects_value(&self) -> bool {
        matches!(self.last, b':' | b'[') || self.last == b',' && self.arrays & 1 == 1
    }
}

/// Whether the list or object `text` has more than `limit` items. It stops counting there.
pub(super) fn has_more_items_than(limit: usize, text: &[u8]) -> bool {
    let [b'[' | b'{', rest @ ..] = text else { return false };
    if rest.len() <= 2 * limit {
        return false;
    }
    let (mut rest, mut commas) = (rest, 0);
    while commas < limit {
        match Nesting::default().follow(rest) {
            Some(0) if rest[0] == b',' => (rest, commas) = (&rest[1..], commas + 1),
            Some(0) | None => return false,
            Some(end) => rest = &rest[end..],
        }
    }
    true
}

/// Whether the objects in `text`, at any depth, have more than `limit` fields together.
pub(super) fn has_more_fields_than(limit: usize, text: &[u8]) -> bool {
    if text.len() <= limit || memchr::memchr_iter(b':', text).count() <= limit {
        return false;
    }
    let mut nesting = Nesting::default();
    nesting.follow(text);
    nesting.fields > limit
}

pub(super) fn is_too_deep(text: &[u8]) -> bool {
    // Nearly all messages are cleared by their length, or by counting brackets.
    if text.len() <= 2 * MAX_NESTING
        || memchr::memchr2_iter(b'{', b'[', text).count() <= MAX_NESTING
    {
        return false;
    }
    let mut nesting = Nesting::default();
    nesting.follow(text);
    nesting.deepest > MAX_NESTING
}
