//! Calls between members, over a network that may lose, repeat, delay and reorder messages.
//!
//! [`wire`] defines the messages. All of them pass through the [`link`], which pairs calls with their
//! answers, and resends by the measured [`round_trips`]. It splits large payloads into [`fragments`],
//! paced by a congestion [`window`].
//!
//! The [`gate`] refuses messages from other clusters, and [`duplicates`] finds a second process that
//! runs under a member's id.

mod duplicates;
mod fragments;
pub(super) mod gate;
pub(super) mod link;
mod round_trips;
mod window;
pub(crate) mod wire;
