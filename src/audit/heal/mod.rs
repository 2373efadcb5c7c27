//! Heals a member's directory with what other members hold. `docs/healing.md` argues why it is
//! safe.
//!
//! 1. A [`salvage_scan`] finds every intact entry in the directory, and sums them up as an
//!    [`entry_inventory`]. The log's [`tail`] shows how far it may have gone.
//! 2. The [`plan`] is decided from the inventories of all members that answer.
//! 3. What the plan needs from other members goes into a [`spool`].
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
