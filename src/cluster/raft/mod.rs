//! The adapter between openraft and the rest of walnode.
//!
//! openraft asks for three things: a log ([`log_store`]), a state machine ([`applier`]) and a
//! [`network`]. [`types`] converts between its types and ours.
//!
//! - The log caches its [`recent`] entries, which Raft reads before they are synced.
//! - The network sends each follower a [`pipeline`] of appends, and notes what it has
//!   [`acknowledged`].
//! - [`gather`] collects the results of a batch of proposals.
//! - Whatever relies on openraft's internals stands in [`workarounds`].

mod acknowledged;
pub(crate) mod applier;
pub(super) mod gather;
pub(crate) mod log_store;
pub(super) mod network;
mod pipeline;
mod recent;
pub(crate) mod types;
pub(super) mod workarounds;
