//! What the node's entries hold. A plain payload is the user's own bytes; the other kinds are JSON.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::json::Json;
use crate::cluster::Command;
use crate::log::Kind;

impl Kind {
    pub const WRITE: Self = Self(2);
    pub const CAS: Self = Self(3);
    pub const MESSAGE: Self = Self(4);
    pub const COMMIT: Self = Self(5);
    /// An entry of another kind, prefixed with its [precondition](super::precondition).
    pub const CONDITIONAL: Self = Self(6);

    /// What users are told an entry is. Nothing for a plain payload.
    pub fn name(self) -> Option<&'static str> {
        Some(match self {
            Self::PLAIN => return None,
            Self::RAFT => "raft",
            Self::WRITE => "write",
            Self::CAS => "cas",
            Self::MESSAGE => "message",
            Self::COMMIT => "commit",
            Self::LOST => "lost",
            _ => "unknown",
        })
    }
}

/// The content of one kind of entry.
pub(crate) trait Content: Serialize {
    const KIND: Kind;

    fn command(&self) -> Command {
        let payload = serde_json::to_vec(self).expect("the content holds only checked JSON");
        Command { kind: Self::KIND, payload }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Write {
    pub key: Json,
    pub value: Json,
}

/// A compare-and-set. It is logged before it is known to succeed, since the entries ahead of it
/// decide that.
#[derive(Serialize, Deserialize)]
pub(crate) struct Cas {
    pub key: Json,
    pub from: Json,
    pub to: Json,
    pub create_if_not_exists: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Message<'a> {
    #[serde(borrow)]
    pub topic: Cow<'a, str>,
    pub partition: u32,
    /// Unix seconds.
    pub timestamp: u64,
    pub message: &'a serde_json::value::RawValue,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Commit {
    pub group: String,
    /// Whether an offset may move backwards.
    pub rewind: bool,
    pub offsets: Vec<CommittedOffset>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CommittedOffset {
    pub topic: String,
    pub partition: u32,
    pub offset: u64,
}

impl Content for Write {
    const KIND: Kind = Kind::WRITE;
}

impl Content for Cas {
    const KIND: Kind = Kind::CAS;
}

impl Content for Message<'_> {
    const KIND: Kind = Kind::MESSAGE;
}

impl Content for Commit {
    const KIND: Kind = Kind::COMMIT;
}
