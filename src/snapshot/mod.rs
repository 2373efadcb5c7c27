//! Snapshots: the streaming file, the set of them in a directory, and when to take one.
//!
//! A snapshot at offset N holds the effect of every entry below N, as items of bytes that only its
//! state machine understands.

pub(crate) mod format;
mod policy;
mod reader;
pub(crate) mod set;
mod writer;

pub use policy::{AnyPolicy, Backlog, CountPolicy, SizePolicy, SnapshotPolicy, TimePolicy};
pub use reader::SnapshotReader;
pub use writer::SnapshotWriter;
