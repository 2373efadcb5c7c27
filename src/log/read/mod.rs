//! Finding entries and checking them.
//!
//! The [`view`] knows the segments, and finds one entry through an [`index`]. A [`cursor`] goes through
//! many, with a [`scanner`] to decode their batches.

pub(crate) mod cursor;
pub(crate) mod handles;
pub(crate) mod index;
pub(crate) mod scanner;
pub(crate) mod view;
mod watch;
