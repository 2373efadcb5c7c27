//! Replication: openraft, with our log as its log and our snapshots as its snapshots.
//!
//! - [`member`] is what the node talks to: it commits writes and orders reads.
//! - [`log_store`], [`state_machine`] and [`network`] are openraft's three contracts.
//! - [`wire`] and [`link`] carry calls between members, and [`peers`] answers them.
//! - [`forward`], [`rejoin`], [`transfer`] and [`upkeep`] are the parts that openraft leaves to us.
//!
//! All of it runs on one async thread. Whatever may wait for the disk goes through [`storage`].
//! openraft's types stay inside this module, and reach neither the files nor the wire.

mod budget;
#[cfg(test)]
mod conformance;
mod forward;
mod link;
mod log_store;
mod member;
mod network;
mod outbox;
mod peers;
mod recent;
mod rejoin;
mod settings;
mod state_machine;
mod storage;
mod transfer;
mod types;
mod upkeep;
mod wire;

pub(crate) use budget::Permit;
pub(crate) use member::Member;
pub(crate) use outbox::Outbox;
pub(crate) use settings::{MAX_CHUNK_BYTES, PEER_MESSAGE_BYTES, Settings};
#[cfg(test)]
pub(crate) use types::Runtime;
