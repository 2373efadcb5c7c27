//! Changing the log.
//!
//! An append gets its offset in the [`queue`]. In [`commit`], threads take turns with the one
//! [`writer`], which alone touches the newest segment and the metadata.

pub(crate) mod commit;
pub(crate) mod draft;
pub(crate) mod flusher;
pub(crate) mod janitor;
pub(crate) mod queue;
pub(crate) mod space;
pub(crate) mod stats;
pub(crate) mod truncate;
pub(crate) mod writer;
