//! What a client reads in a server's replies.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Context;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::protocol::Code;

/// A reply of the type `error`.
#[derive(Debug, Deserialize)]
pub(crate) struct Refusal {
    pub code: u32,
    pub text: String,
    pub first_offset: Option<u64>,
    pub end_offset: Option<u64>,
    pub next_sequence: Option<u64>,
}

impl Refusal {
    /// `None` for any other reply. A server writes `type` first, so most replies need no parsing.
    pub fn find(reply: &[u8]) -> Option<Self> {
        let is_error = reply.starts_with(br#"{"type":"error""#);
        is_error.then(|| serde_json::from_slice(reply).ok())?
    }

    pub fn is(&self, code: Code) -> bool {
        self.code == code as u32
    }

    /// Whether it tells of the server's state, so that another server, or a later try, may do better.
    pub fn may_pass(&self) -> bool {
        self.is(Code::Timeout) || self.is(Code::Unavailable) || self.is(Code::Crash)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} (error {})", self.text, self.code)
    }
}

impl std::error::Error for Refusal {}

/// `None` unless the server has compacted some of what a read asked for. Of two servers, the one with
/// the lower number holds more.
pub(super) fn compacted_below(reply: &[u8]) -> Option<u64> {
    #[derive(Deserialize)]
    struct Page {
        /// Named, so that no topic is taken for the name that `serde_json` keeps for itself.
        #[serde(rename = "msgs")]
        _msgs: BTreeMap<String, IgnoredAny>,
        #[serde(rename = "end_offsets", default)]
        _end_offsets: BTreeMap<String, u64>,
        start_offsets: BTreeMap<String, u64>,
    }
    let is_poll = reply.starts_with(br#"{"type":"poll_ok""#);
    if is_poll && memchr::memmem::rfind(reply, br#""start_offsets":"#).is_some() {
        let page: Page = serde_json::from_slice(reply).ok()?;
        return page.start_offsets.into_values().reduce(u64::saturating_add);
    }
    Refusal::find(reply)?.first_offset
}

/// Fails with a [`Refusal`] if the reply is one.
pub(crate) fn decode<T: DeserializeOwned>(reply: &[u8]) -> anyhow::Result<T> {
    match Refusal::find(reply) {
        Some(refusal) => Err(refusal.into()),
        None => serde_json::from_slice(reply).context("the answer is not a walnode server's"),
    }
}
