//! Users' JSON values, in one canonical spelling.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;
use smol_str::SmolStr;

/// `serde_json` keeps this name for itself, and will not pass over an object that starts with it in
/// any spelling. So an entry that held one could not be applied.
pub(crate) const RESERVED_NAME: &str = "$serde_json::private::RawValue";

/// An error message shows this much of a value.
const SHOWN_CHARACTERS: usize = 80;

/// Any JSON value as text without white space, with object keys sorted and strings escaped one way.
/// So equal values are equal text. Numbers stay exactly as they were written, and are never rounded.
///
/// A short value, as most keys are, is stored inline. The clones of a longer one share one
/// allocation.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Json(SmolStr);

impl Json {
    /// The caller has checked that `source` is one JSON value, and bounds its nesting. It fails on half
    /// of an escaped surrogate pair, and with a data error if [`RESERVED_NAME`] sorts first in an object.
    pub fn canonical(source: &str) -> serde_json::Result<Self> {
        if is_canonical_scalar(source) {
            return Ok(Self::from_text(source));
        }
        let mut text = Vec::with_capacity(source.len());
        Source::new(source).write_value(0, &mut text)?;
        Ok(Self::from_written(&text))
    }

    pub fn string(string: &str) -> Self {
        let mut text = Vec::with_capacity(string.len() + 2);
        write_string(string, &mut text);
        Self::from_written(&text)
    }

    /// `string` in quotes, for an error message. Of a long one, only the start is shown or even copied.
    pub fn excerpt(string: &str) -> impl fmt::Display + use<> {
        let cut = string.char_indices().nth(SHOWN_CHARACTERS).map_or(string.len(), |it| it.0);
        Self::string(&string[..cut])
    }

    fn from_written(text: &[u8]) -> Self {
        Self::from_text(std::str::from_utf8(text).expect("only whole characters were written"))
    }

    /// Text that [`Self::text`] gave.
    pub fn from_text(text: &str) -> Self {
        Self(text.into())
    }

    pub fn text(&self) -> &str {
        &self.0
    }
}

/// Whether the JSON text `source` is a number, a literal, or a string without escapes.
fn is_canonical_scalar(source: &str) -> bool {
    !source.starts_with(['[', '{']) && memchr::memchr(b'\\', source.as_bytes()).is_none()
}

/// Valid JSON text, on its way to the canonical spelling. Places in it are counted in bytes.
///
/// An object's fields must all be found before the first is written. To find them by reading through
/// their values would read the innermost once for each level, so their ends are noted beforehand.
struct Source<'a> {
    text: &'a str,
    /// The start and the end of each list or object that is a field's value, in the order of the text.
    spans: Vec<(usize, usize)>,
}

impl<'a> Source<'a> {
    fn new(text: &'a str) -> Self {
        let mut source = Self { text, spans: Vec::new() };
        // For each open bracket, its index in `spans` if it has one.
        let mut open = Vec::new();
        let (mut place, mut is_field) = (0, false);
        while let Some(byte) = source.byte(place) {
            match byte {
                b'"' => place = source.string_end(place) - 1,
                b'[' | b'{' => {
                    open.push(is_field.then_some(source.spans.len()));
                    source.spans.extend(is_field.then_some((place, text.len())));
                }
                b']' | b'}' => {
                    if let Some(Some(index)) = open.pop() {
                        source.spans[index].1 = place + 1;
                    }
                }
                _ => {}
            }
            is_field = byte == b':' || is_field && byte.is_ascii_whitespace();
            place += 1;
        }
        source
    }

    /// Writes the value that starts at `start`, and returns where it ends.
    fn write_value(&self, start: usize, out: &mut Vec<u8>) -> serde_json::Result<usize> {
        match self.byte(start) {
            Some(b'[') => self.write_list(start, out),
            Some(b'{') => self.write_object(start, out),
            _ => {
                let scalar = &self.text[start..self.value_end(start)];
                if is_canonical_scalar(scalar) {
                    out.extend_from_slice(scalar.as_bytes());
                } else {
                    write_string(&decode_string(scalar)?, out);
                }
                Ok(start + scalar.len())
            }
        }
    }

    fn write_list(&self, start: usize, out: &mut Vec<u8>) -> serde_json::Result<usize> {
        out.push(b'[');
        let (mut place, mut separator) = (self.next_token(start + 1), None);
        while self.byte(place).is_some_and(|byte| byte != b']') {
            out.extend(separator.replace(b','));
            place = self.next_token(self.write_value(place, out)?);
        }
        out.push(b']');
        Ok(place + 1)
    }

    fn write_object(&self, start: usize, out: &mut Vec<u8>) -> serde_json::Result<usize> {
        let (mut place, mut fields) = (self.next_token(start + 1), BTreeMap::new());
        while self.byte(place) == Some(b'"') {
            let name_end = self.string_end(place);
            let value_start = self.next_token(name_end);
            fields.insert(decode_string(&self.text[place..name_end])?, value_start);
            place = self.next_token(self.value_end(value_start));
        }
        if fields.first_key_value().is_some_and(|(name, _)| name == RESERVED_NAME) {
            return Err(serde::de::Error::custom("the object starts with a reserved name"));
        }
        out.push(b'{');
        for (index, (name, &value_start)) in fields.iter().enumerate() {
            out.extend((index > 0).then_some(b','));
            write_string(name, out);
            out.push(b':');
            self.write_value(value_start, out)?;
        }
        out.push(b'}');
        Ok(place + 1)
    }

    fn byte(&self, place: usize) -> Option<u8> {
        self.text.as_bytes().get(place).copied()
    }

    /// Passes over white space, commas and colons.
    fn next_token(&self, mut place: usize) -> usize {
        while matches!(self.byte(place), Some(b' ' | b'\t' | b'\r' | b'\n' | b',' | b':')) {
            place += 1;
        }
        place
    }

    /// The end of a field's value, or of any scalar.
    fn value_end(&self, start: usize) -> usize {
        match self.byte(start) {
            Some(b'"') => self.string_end(start),
            Some(b'[' | b'{') => self.spans[self.spans.partition_point(|span| span.0 < start)].1,
            _ => {
                let is_part = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
                start + self.text[start..].bytes().take_while(is_part).count()
            }
        }
    }

    fn string_end(&self, start: usize) -> usize {
        let (bytes, mut place) = (self.text.as_bytes(), start + 1);
        while let Some(count) = bytes.get(place..).and_then(|it| memchr::memchr2(b'"', b'\\', it)) {
            if bytes[place + count] == b'"' {
                return place + count + 1;
            }
            place += count + 2;
        }
        bytes.len()
    }
}

fn decode_string(quoted: &str) -> serde_json::Result<Cow<'_, str>> {
    if quoted.contains('\\') {
        serde_json::from_str(quoted).map(Cow::Owned)
    } else {
        Ok(Cow::Borrowed(quoted.trim_matches('"')))
    }
}

fn write_string(string: &str, text: &mut Vec<u8>) {
    // A fold rather than `any`, so that it is vectorised.
    let special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
    if string.bytes().fold(false, |found, byte| found | special(byte)) {
        serde_json::to_writer(text, string).expect("a `Vec` takes all that is written to it");
    } else {
        text.push(b'"');
        text.extend_from_slice(string.as_bytes());
        text.push(b'"');
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let value: &RawValue = serde_json::from_str(&self.0).map_err(serde::ser::Error::custom)?;
        value.serialize(serializer)
    }
}

/// For JSON that this node or a peer wrote, which is canonical already.
impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self::from_text(<&RawValue>::deserialize(deserializer)?.get()))
    }
}

/// For error messages, so a long value is cut short.
impl fmt::Display for Json {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.char_indices().nth(SHOWN_CHARACTERS) {
            Some((cut, _)) => write!(formatter, "{}…", &self.0[..cut]),
            None => formatter.write_str(&self.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(text: &str) -> Json {
        Json::canonical(text).unwrap()
    }

    fn random_value(rng: &mut fastrand::Rng, depth: u32) -> serde_json::Value {
        const TEXTS: [&str; 8] = ["", "a", "b", "é", "\\", "\":[{", "}],\n", "\\\""];
        let (kind, count) = (rng.u8(..if depth == 0 { 3 } else { 7 }), rng.usize(..4));
        let mut field = |_| (TEXTS[rng.usize(..8)], random_value(rng, depth.saturating_sub(1)));
        match kind {
            0 => serde_json::json!([null, true, -1.5e30, 7])[count].clone(),
            1 | 2 => TEXTS[count * usize::from(kind) + 1].into(),
            3 | 4 => (0..count).map(|index| field(index).1).collect(),
            _ => (0..count).map(field).collect(),
        }
    }

    /// With white space around every token, and each object's fields in reverse order.
    fn untidy(value: &serde_json::Value) -> String {
        if let Some(items) = value.as_array() {
            format!("[ {}\t]", items.iter().map(untidy).collect::<Vec<_>>().join(" ,\n"))
        } else if let Some(fields) = value.as_object() {
            let field =
                |(name, it): (&String, _)| format!("{} : {}", Json::string(name), untidy(it));
            format!("{{\r{} }}", fields.iter().rev().map(field).collect::<Vec<_>>().join(" , "))
        } else {
            value.to_string()
        }
    }

    #[test]
    fn the_spelling_is_that_of_serde_json() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let value = random_value(&mut rng, 4);
            assert_eq!(canonical(&untidy(&value)).text(), value.to_string());
        }
    }

    #[test]
    fn spelling_does_not_matter_but_type_and_digits_do() {
        assert_eq!(
            canonical(r#"{ "b": [1, "\u0041"], "a": {} }"#).text(),
            r#"{"a":{},"b":[1,"A"]}"#
        );
        assert_eq!(canonical(r#""a\/\u000a""#), Json::string("a/\n"));
        assert_ne!(canonical("1"), canonical(r#""1""#));
        assert_eq!(
            canonical("123456789012345678901234567890").text(),
            "123456789012345678901234567890"
        );
    }
}
