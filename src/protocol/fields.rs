//! A message as named fields, borrowed from its text. A field is decoded only when it is asked for,
//! so fields come in any order, unknown ones cost little, and each error can name its field.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, Unexpected, Visitor};
use serde_json::value::RawValue;

use super::failure::{Code, Failure};
use super::nesting::{has_more_items_than, is_too_deep};
use super::scanner::Scanner;
use super::spelling::{letters, resembles};
use crate::state::{Json, RESERVED_NAME};

/// Room for this many fields is made at once.
const USUAL_FIELDS: usize = 6;

/// The most fields of an envelope, and of its body.
pub(super) const MAX_FIELDS: usize = 1000;

/// The longest name of a node or a member.
pub(super) const MAX_NODE_ID_BYTES: usize = 255;

/// The most items of a list or map that a request is made of, such as `keys`. An item takes many times
/// more memory than text, so the limit on a message's size is no bound on that.
const MAX_ITEMS: usize = 100_000;

#[derive(Debug, PartialEq)]
pub(super) struct Envelope<'a> {
    /// All but `body`. In a bare message these are the request's own fields.
    pub top: Fields<'a>,
    pub body: Option<Fields<'a>>,
}

impl<'a> Envelope<'a> {
    pub fn parse(text: &'a str) -> serde_json::Result<Self> {
        Self::scan(text).map_or_else(|| Self::deserialize(text), Ok)
    }

    /// Gives what [`Self::deserialize`] gives, or nothing.
    fn scan(text: &'a str) -> Option<Self> {
        let mut scanner = Scanner::new(text)?;
        Self::scan_object(&mut scanner, true).filter(|_| scanner.is_at_end())
    }

    fn scan_object(scanner: &mut Scanner<'a>, has_body: bool) -> Option<Self> {
        let (mut fields, mut body) = (Vec::with_capacity(USUAL_FIELDS), None);
        scanner.punctuation('{')?;
        loop {
            let name = scanner.name().filter(|_| fields.len() <= MAX_FIELDS)?;
            if !has_body || name != "body" {
                fields.push(Named::new(Cow::Borrowed(name), scanner.value()?));
            } else if body.replace(Self::scan_object(scanner, false)?.top).is_some() {
                return None;
            }
            if scanner.punctuation(',').is_none() {
                return scanner.punctuation('}').map(|()| Self { top: Fields(fields), body });
            }
        }
    }

    fn deserialize(text: &'a str) -> serde_json::Result<Self> {
        let mut deserializer = serde_json::Deserializer::from_str(text);
        let envelope = deserializer.deserialize_any(ObjectVisitor { has_body: true })?;
        deserializer.end().map(|()| envelope)
    }

    /// The request's own fields.
    pub fn request(&self) -> &Fields<'a> {
        self.body.as_ref().unwrap_or(&self.top)
    }

    /// Whether each field has been asked for, so that none is extra or still to read.
    pub fn is_exhausted(&self) -> bool {
        self.top.unread().chain(self.body.iter().flat_map(Fields::unread)).next().is_none()
    }

    pub fn has_too_many_fields(&self) -> bool {
        self.top.0.len().max(self.request().0.len()) > MAX_FIELDS
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct Fields<'a>(Vec<Named<'a>>);

#[derive(Debug, PartialEq)]
struct Named<'a> {
    name: Cow<'a, str>,
    /// Valid JSON, as it was given.
    value: &'a str,
    /// Whether it has been asked for. If not, it is unknown or misspelt.
    is_known: Cell<bool>,
}

impl<'a> Named<'a> {
    fn new(name: Cow<'a, str>, value: &'a str) -> Self {
        Self { name, value, is_known: Cell::new(false) }
    }
}

/// A type that a field can have.
pub(super) trait Field<'a>: Sized {
    const EXPECTED: &'static str;

    /// Whether each of its items is decoded, so that [`MAX_ITEMS`] applies.
    const HAS_ITEMS: bool = false;

    fn decode(value: &'a str) -> Option<Self>;
}

impl<'a> Fields<'a> {
    pub(super) fn has(&self, name: &str) -> bool {
        self.0.iter().any(|field| field.name == name)
    }

    pub(super) fn get<T: Field<'a>>(&self, name: &str) -> Result<T, Failure> {
        if let Some(value) = self.raw(name)? {
            return decode(name, value);
        }
        let mut text = format!("`{name}` is missing; it must be {}", T::EXPECTED);
        if let Some((given, _)) = self.unread().find(|(given, _)| resembles(&letters(given), name))
        {
            text += &format!(". Is {} a misspelling of it?", Json::excerpt(given));
        }
        Err(Code::Malformed.because(text))
    }

    /// A field that may be left out, or be `null`.
    #[inline]
    pub(super) fn optional<T: Field<'a>>(&self, name: &str) -> Result<Option<T>, Failure> {
        let value = self.raw(name)?.filter(|&value| value != "null");
        value.map(|value| decode(name, value)).transpose()
    }

    /// All fields in the order given, for an object whose names are the user's.
    pub(super) fn all<T: Field<'a>>(&self, object: &str) -> Result<Vec<(&str, T)>, Failure> {
        let each = self.0.iter().map(|Named { name, value, .. }| {
            let path = || format!("{object}.{}", Json::excerpt(name));
            Ok((&**name, T::decode(value).ok_or_else(|| mistyped::<T>(&path(), value))?))
        });
        each.collect()
    }

    /// The fields that have been asked for, as an object on one line that lacks its closing brace.
    /// Those that a relay sets for itself are left out.
    pub(super) fn to_open_line(&self, capacity: usize) -> Vec<u8> {
        let is_the_relays = |field: &Named<'_>| match &*field.name {
            "msg_id" | "in_reply_to" | "wait_ms" => true,
            "producer" | "sequence" => field.value == "null",
            _ => false,
        };
        let mut line = Vec::with_capacity(capacity);
        for field in self.0.iter().filter(|field| field.is_known.get() && !is_the_relays(field)) {
            line.extend_from_slice(if line.is_empty() { b"{\"" } else { b",\"" });
            line.extend_from_slice(field.name.as_bytes());
            line.extend_from_slice(b"\":");
            // In JSON a line can end only between tokens.
            for part in field.value.split('\n') {
                line.extend_from_slice(part.as_bytes());
            }
        }
        line
    }

    #[inline]
    fn raw(&self, name: &str) -> Result<Option<&'a str>, Failure> {
        let mut found = self.0.iter().filter(|field| field.name == name);
        let Some(field) = found.next() else { return Ok(None) };
        if found.next().is_some() {
            return Err(given_twice(name));
        }
        field.is_known.set(true);
        Ok(Some(field.value))
    }

    /// The name and the JSON text of each field that has not been asked for.
    pub(super) fn unread(&self) -> impl Iterator<Item = (&str, &'a str)> {
        self.0.iter().filter(|field| !field.is_known.get()).map(|field| (&*field.name, field.value))
    }

    /// The JSON text of a field, unless it is absent or `null`. This does not count as asking for it.
    pub(super) fn text(&self, name: &str) -> Option<&'a str> {
        let field = self.0.iter().find(|field| field.name == name)?;
        Some(field.value).filter(|&value| value != "null")
    }
}

fn decode<'a, T: Field<'a>>(name: &str, value: &'a str) -> Result<T, Failure> {
    if T::HAS_ITEMS && has_more_items_than(MAX_ITEMS, value.as_bytes()) {
        let text = format!("`{name}` has more than the limit of {MAX_ITEMS} items");
        return Err(Code::Malformed.because(text));
    }
    T::decode(value).ok_or_else(|| mistyped::<T>(name, value))
}

#[cold]
fn given_twice(name: &str) -> Failure {
    Code::Malformed.because(format!("`{name}` is given twice"))
}

#[cold]
fn mistyped<'a, T: Field<'a>>(name: &str, value: &str) -> Failure {
    let too_deep = is_too_deep(value.as_bytes());
    Code::Malformed.because(match (!too_deep).then(|| Json::canonical(value)) {
        Some(Ok(found)) => format!("`{name}` must be {}, not {found}", T::EXPECTED),
        Some(Err(error)) if error.is_data() => {
            format!("`{name}` holds the name `{RESERVED_NAME}`, which is reserved")
        }
        Some(Err(_)) => format!("`{name}` is not valid text: it holds half of a surrogate pair"),
        None => format!("`{name}` must be {}", T::EXPECTED),
    })
}

impl<'a> Field<'a> for Cow<'a, str> {
    const EXPECTED: &'static str = "a string";

    fn decode(value: &'a str) -> Option<Self> {
        let inside = value.strip_prefix('"')?.strip_suffix('"')?;
        match memchr::memchr(b'\\', inside.as_bytes()) {
            None => Some(Cow::Borrowed(inside)),
            Some(_) => serde_json::from_str(value).ok().map(Cow::Owned),
        }
    }
}

impl Field<'_> for String {
    const EXPECTED: &'static str = "a string";

    fn decode(value: &str) -> Option<Self> {
        <Cow<'_, str>>::decode(value).map(Cow::into_owned)
    }
}

/// Bytes that are given as base64.
pub(super) struct Base64(pub Vec<u8>);

impl Field<'_> for Base64 {
    const EXPECTED: &'static str = "a string in standard base64";

    fn decode(value: &str) -> Option<Self> {
        let mut text = String::decode(value)?.into_bytes();
        // The `base64` command breaks its output into lines, and some encoders do not pad theirs.
        text.retain(|byte| !byte.is_ascii_whitespace());
        let engine = if text.ends_with(b"=") { BASE64_STANDARD } else { BASE64_STANDARD_NO_PAD };
        engine.decode(text).ok().map(Self)
    }
}

impl Field<'_> for Json {
    const EXPECTED: &'static str = "a JSON value";

    fn decode(value: &str) -> Option<Self> {
        Self::canonical(value).ok()
    }
}

impl Field<'_> for bool {
    const EXPECTED: &'static str = "true or false";

    fn decode(value: &str) -> Option<Self> {
        value.parse().ok()
    }
}

macro_rules! serde_fields {
    ($($type:ty: $expected:literal, has_items: $has_items:literal;)*) => {$(
        impl<'a> Field<'a> for $type {
            const EXPECTED: &'static str = $expected;
            const HAS_ITEMS: bool = $has_items;

            fn decode(value: &'a str) -> Option<Self> {
                // serde would quote all of a string in an error, only for that to be dropped.
                if Self::HAS_ITEMS && value.starts_with('"') {
                    return None;
                }
                serde_json::from_str(value).ok()
            }
        }
    )*};
}

serde_fields! {
    &'a RawValue: "a JSON value", has_items: false;
    Vec<String>: "a list of strings", has_items: true;
    Fields<'a>: "an object", has_items: true;
    Vec<&'a RawValue>: "a list of objects", has_items: true;
}

macro_rules! whole_number_fields {
    ($($type:ty: $expected:literal,)*) => {$(
        impl Field<'_> for $type {
            const EXPECTED: &'static str = $expected;

            fn decode(value: &str) -> Option<Self> {
                // Programs that hold numbers as floats write 7 as 7.0.
                let (whole, fraction) = value.split_once('.').unwrap_or((value, ""));
                whole.parse().ok().filter(|_| fraction.bytes().all(|digit| digit == b'0'))
            }
        }
    )*};
}

whole_number_fields! {
    u32: "a whole number from 0 to 4294967295",
    u64: "a whole number from 0 to 18446744073709551615",
    // Wide enough for a signed or an unsigned 64-bit number.
    i128: "a whole number",
}

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(deserializer.deserialize_any(ObjectVisitor { has_body: false })?.top)
    }
}

struct ObjectVisitor {
    /// Splits `body` into fields in the same pass.
    has_body: bool,
}

impl<'de> Visitor<'de> for ObjectVisitor {
    type Value = Envelope<'de>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    /// serde's own error would quote all of `text`, at up to six times its size.
    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Err(E::invalid_type(Unexpected::Other(&format!("string {}", Json::excerpt(text))), &self))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        #[derive(Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

        let (mut fields, mut body) = (Vec::with_capacity(USUAL_FIELDS), None);
        while let Some(Name(name)) = map.next_key()? {
            if self.has_body && name == "body" {
                if body.replace(map.next_value()?).is_some() {
                    return Err(serde::de::Error::duplicate_field("body"));
                }
            } else if fields.len() <= MAX_ITEMS {
                fields.push(Named::new(name, map.next_value::<&RawValue>()?.get()));
            } else {
                // Enough are held to show that the object passes every limit.
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(Envelope { top: Fields(fields), body })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGES: [&str; 3] = [
        r#"{"type":"wal_append","payload":"set é={1,2}: x"}"#,
        r#"{"src": "c1", "dest": "n1", "body": {"type": "write", "key": -1.5e3, "value": null}}"#,
        r#"{"body":{"body":{"a":["}",true]},"":0,"":10},"id":[{}]}"#,
    ];

    const SLIPS: [&str; 18] = [
        "",
        " ",
        "\t",
        "\x0C",
        "\x7F",
        "\"",
        "\\",
        "\\n",
        "{",
        "}",
        "[",
        "]",
        ",",
        ":",
        "0",
        "é",
        r#""body":{"a":1},"#,
        r#""body":1,"#,
    ];

    #[test]
    fn the_scanner_takes_nothing_that_serde_reads_otherwise_or_refuses() {
        assert!(MESSAGES.iter().all(|message| Envelope::scan(message).is_some()));
        let (mut rng, mut scanned) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let mut parts: Vec<_> = rng.choice(MESSAGES).unwrap().split("").collect();
            for _ in 0..rng.u8(1..4) {
                let place = rng.usize(..parts.len());
                parts.splice(place..place + rng.usize(..2), rng.choice(SLIPS));
            }
            let text = parts.concat();
            if let Some(envelope) = Envelope::scan(&text) {
                assert_eq!(Some(envelope), Envelope::deserialize(&text).ok(), "{text}");
                scanned += 1;
            }
        }
        assert!((1000..19_000).contains(&scanned), "{scanned}");
    }
}
