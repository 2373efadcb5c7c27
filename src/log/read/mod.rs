//! Finding entries and checking them.
//!
//! The [`view`] knows the segments. A [`single`] entry is found through an [`index`], some of whose
//! [`extents`] stay in memory. A [`cursor`] goes through many, with a [`scanner`] to decode their batches.

pub(crate) mod cursor;
mod extents;
pub(crate) mod handles;
pub(crate) mod index;
pub(crate) mod scanner;
mod single;
pub(crate) mod view;
mod watch;
