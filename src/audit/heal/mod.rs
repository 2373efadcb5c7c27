//! Mends a member's directory with what other members hold. `docs/healing.md` argues why it is safe.
//!
//! 1. The [`scan`] of the directory are read, and summed up as its [`inventory`]. How far the log
//!    may have gone is told by its [`tail`].
//! 2. The [`plan`] is decided from the holdings of all members that answer.
//! 3. What it takes from them goes into a [`spool`].
//! 4. [`rebuild`] writes the new files, and swaps them in as a repair does. Of the [`originals`], it
//!    keeps whatever the new log lacks.
//!
//! Talking to other members is the cluster's business, and no part of this.

pub(crate) mod entry_inventory;
mod originals;
pub(crate) mod plan;
pub(crate) mod rebuild;
pub(crate) mod salvage_scan;
pub(crate) mod spool;
mod tail;
