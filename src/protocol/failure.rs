//! Errors as Maelstrom knows them.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    /// No answer came in time. The request may have had an effect.
    Timeout = 0,
    NotSupported = 10,
    /// The request had no effect.
    Unavailable = 11,
    Malformed = 12,
    /// The request may have had an effect.
    Crash = 13,
    NotFound = 20,
    PreconditionFailed = 22,
}

/// The body of an `error` message.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "type", rename = "error")]
pub(crate) struct Failure {
    pub code: Code,
    pub text: String,
    /// Where the log or partition starts, if the request was for something below that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_offset: Option<u64>,
    #[serde(skip)]
    pub is_damage: bool,
}

impl Code {
    pub fn because(self, text: impl Into<String>) -> Failure {
        Failure { code: self, text: text.into(), first_offset: None, is_damage: false }
    }
}

impl Serialize for Code {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u8(*self as u8)
    }
}
