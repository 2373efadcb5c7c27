//! A quick way through a message that has no escapes and no control characters, as most have not.
//!
//! In such text a string ends at the next quote. The scanner explains nothing: where it gives up,
//! `serde_json` reads the message, and says what is wrong with it.

use serde_json::value::RawValue;

pub(super) struct Scanner<'a> {
    rest: &'a str,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str) -> Option<Self> {
        // A fold rather than `any`, so that it is vectorised.
        let is_special = |byte: u8| (byte < b' ') | (byte == b'\\');
        let has_special = text.bytes().fold(false, |found, byte| found | is_special(byte));
        (!has_special).then_some(Self { rest: text })
    }

    /// Passes over `mark`, if that comes next.
    pub fn punctuation(&mut self, mark: char) -> Option<()> {
        self.rest = self.rest.trim_ascii_start().strip_prefix(mark)?;
        Some(())
    }

    /// The next field's name, without its quotes and its colon.
    pub fn name(&mut self) -> Option<&'a str> {
        self.punctuation('"')?;
        // Names are too short for `memchr` to pay.
        let name = self.take(self.rest.bytes().position(|byte| byte == b'"')?);
        self.punctuation('"')?;
        self.punctuation(':')?;
        Some(name)
    }

    /// The text of the next value, which is valid JSON.
    pub fn value(&mut self) -> Option<&'a str> {
        self.rest = self.rest.trim_ascii_start();
        let size_bytes = match self.rest.strip_prefix('"') {
            Some(inside) => memchr::memchr(b'"', inside.as_bytes())? + 2,
            None => {
                let mut values = serde_json::Deserializer::from_str(self.rest).into_iter();
                values.next()?.map(RawValue::get).ok()?.len()
            }
        };
        Some(self.take(size_bytes))
    }

    pub fn is_at_end(&self) -> bool {
        self.rest.trim_ascii_start().is_empty()
    }

    fn take(&mut self, size_bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(size_bytes);
        self.rest = rest;
        taken
    }
}
