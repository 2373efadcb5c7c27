//! How a member is named and reached, and how it comes to be a member.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A member as a transport knows it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Contact {
    /// Empty where only the address is known, as for the member that a joiner is told to ask.
    pub name: String,
    /// Only the transport reads it. Empty where that needs none, as on stdin.
    pub address: String,
}

impl Contact {
    /// For a transport that finds members by their names.
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), address: String::new() }
    }
}

impl fmt::Display for Contact {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.name.as_str(), self.address.as_str()) {
            (name, "") => write!(formatter, "{name:?}"),
            ("", address) => write!(formatter, "the member at {address:?}"),
            (name, address) => write!(formatter, "{name:?} at {address:?}"),
        }
    }
}

/// How an empty directory becomes a member's. For one that already is, the addresses only say where
/// else the other members may be found.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Origin {
    /// Fixed membership: the log's options list the founders, and a majority of them founds the
    /// cluster. They have no addresses, and never change.
    Listed,
    /// All of these found a cluster together. This member is one of them.
    Found(Vec<Contact>),
    /// This member asks to join the cluster that has a member at any of these addresses.
    Join(Vec<String>),
}
