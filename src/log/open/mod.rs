//! Opening a log: first decide, changing nothing, and then act.
//!
//! The [`listing`] leaves out other people's files.
//! The [`survey`] follows the [`chain`] of headers, and [`tail`] tells a torn write from damage.
//! Then [`recovery`] finishes whatever a crash interrupted. A reader in another process does only the
//! first half, again and again, in its [`mirror`].

pub(crate) mod chain;
pub(crate) mod listing;
pub(super) mod mirror;
pub(crate) mod recovery;
pub(crate) mod survey;
pub(crate) mod tail;
