//! Users' JSON values, in one canonical spelling.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;
use smol_str::SmolStr;

/// Any JSON value as text without white space, with object keys sorted and strings escaped one way.
/// So equal values are equal text. Numbers stay exactly as they were written, and are never rounded.
///
/// A short one, as most keys are, needs no memory of its own. The clones of a longer one share theirs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Json(SmolStr);

impl Json {
    /// The caller has checked that `source` is one JSON value, and bounds its nesting. It fails on half
    /// of an escaped surrogate pair.
    pub fn canonical(source: &str) -> serde_json::Result<Self> {
        if is_canonical_scalar(source) {
            return Ok(Self::from_text(source));
        }
        let mut text = String::with_capacity(source.len());
        write_canonical(source, &mut text)?;
        Ok(Self(text.into()))
    }

    pub fn string(string: &str) -> Self {
        let mut text = String::with_capacity(string.len() + 2);
        write_string(string, &mut text);
        Self(text.into())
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

fn write_canonical(source: &str, text: &mut String) -> serde_json::Result<()> {
    match source.as_bytes().first() {
        Some(b'"') if source.contains('\\') => {
            write_string(&serde_json::from_str::<String>(source)?, text)
        }
        Some(b'[') => {
            text.push('[');
            for (index, item) in serde_json::from_str::<Vec<&RawValue>>(source)?.iter().enumerate()
            {
                text.push_str(if index > 0 { "," } else { "" });
                write_canonical(item.get(), text)?;
            }
            text.push(']');
        }
        Some(b'{') => {
            let fields: BTreeMap<String, &RawValue> = serde_json::from_str(source)?;
            text.push('{');
            for (index, (name, field)) in fields.iter().enumerate() {
                text.push_str(if index > 0 { "," } else { "" });
                write_string(name, text);
                text.push(':');
                write_canonical(field.get(), text)?;
            }
            text.push('}');
        }
        _ => text.push_str(source),
    }
    Ok(())
}

fn write_string(string: &str, text: &mut String) {
    // A fold rather than `any`, so that it is vectorised.
    let special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
    if string.bytes().fold(false, |found, byte| found | special(byte)) {
        text.push_str(&serde_json::Value::from(string).to_string());
    } else {
        text.push('"');
        text.push_str(string);
        text.push('"');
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
        match self.0.char_indices().nth(80) {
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
