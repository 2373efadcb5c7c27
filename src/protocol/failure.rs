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
    /// The caller's role may not do this. Maelstrom leaves the codes from 1000 on to its users.
    Forbidden = 1000,
}

/// The body of an `error` message.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "type", rename = "error")]
pub(crate) struct Failure {
    pub code: Code,
    pub text: String,
    #[serde(flatten)]
    pub hint: Option<Hint>,
    #[serde(skip)]
    pub is_damage: bool,
}

/// A field that tells a program how to go on after an error.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Hint {
    /// Where the log or partition starts, if the request was for something below that.
    FirstOffset(u64),
    /// What a producer must send next, if its write was out of turn.
    NextSequence(u64),
    /// Where the log or partition ends, if a read was beyond that or a message expected another end.
    EndOffset(u64),
}

impl Code {
    pub fn because(self, text: impl Into<String>) -> Failure {
        Failure { code: self, text: text.into(), hint: None, is_damage: false }
    }
}

impl Failure {
    pub fn with(self, hint: Hint) -> Self {
        Self { hint: Some(hint), ..self }
    }
}

impl Serialize for Code {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u16(*self as u16)
    }
}
