//! The brackets and commas around messages that come as a JSON array, or were copied out of one.

#[derive(Default)]
pub(super) struct List {
    /// How many arrays are open. Those within another are flattened.
    depth: usize,
    /// Where the outermost starts.
    line_number: u64,
    /// Whether the outermost has had an object. Until then it may be text such as `[INFO]`.
    holds_messages: bool,
    has_been_seen: bool,
}

impl List {
    /// Takes `byte` if it belongs to a list, and says whether it did.
    pub fn take_punctuation(&mut self, byte: u8, line_number: u64) -> bool {
        match byte {
            b',' => self.has_been_seen = true,
            b'[' if self.depth == 0 => {
                *self = Self { depth: 1, line_number, holds_messages: false, ..*self };
            }
            b'[' => self.depth += 1,
            b']' if self.depth > 0 => self.depth -= 1,
            _ => return false,
        }
        true
    }

    /// Notes the start of anything else. Only an object can be the first item of a list.
    pub fn start_item(&mut self, is_object: bool) {
        if is_object {
            self.holds_messages = true;
            self.has_been_seen |= self.is_in_array();
        } else if !self.holds_messages {
            self.depth = 0;
        }
    }

    pub fn is_in_array(&self) -> bool {
        self.depth > 0
    }

    /// Whether this input has had messages in an array, or commas between them.
    pub fn has_been_seen(&self) -> bool {
        self.has_been_seen
    }

    /// The line on which an array starts that is still open.
    pub fn unclosed_since(&self) -> Option<u64> {
        self.is_in_array().then_some(self.line_number)
    }
}
