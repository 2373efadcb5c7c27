//! Copies a log to a new owner: from a running server into a backup, and from a backup or a stopped
//! node into a new lone node or cluster.
//!
//! ```text
//! a running server ──┐            ┌─ stream, over a connection ─┐
//!                    ├─▶ Export ──┤                             ├─▶ Import ──▶ a new directory
//! an Original ───────┘            └─────────────────────────────┘
//! ```
//!
//! No file is copied as it is. The [`export`] reads and checks the entries and the snapshots'
//! items, and leaves out all that ties them to their old owner: terms, votes, members and cluster
//! id. The [`import`] writes them at the same offsets, as their [`new_owner`] needs them, into a
//! [`target_dir`] that cannot be opened until it is complete. A server keeps its exports among its
//! [`sessions`].

mod error;
mod export;
mod import;
mod new_owner;
mod original;
mod piece;
mod sessions;
mod stream;
mod target_dir;

pub(crate) use error::CopyError;
pub(crate) use import::Import;
pub(crate) use new_owner::NewOwner;
pub(crate) use original::{Original, Provenance};
pub(crate) use sessions::{SessionError, Sessions};
pub(crate) use stream::{Decoder, Part};
pub(crate) use target_dir::expect_vacant;
