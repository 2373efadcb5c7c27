//! The log: numbered entries of bytes, in checksummed segments. It knows nothing of what they mean.
//!
//! Its folders hold the [`format`](mod@format), and the code to [`read`], [`write`](mod@write) and
//! [`open`] it. The files beside them are the methods of [`Log`], by subject.
//!
//! An entry is read only once it is committed, so a reader never sees what a failed sync lost.

mod handle;

mod awaiting;
mod follower;
pub(crate) mod format;
pub(crate) mod open;
mod options;
mod pipeline;
pub(crate) mod read;
mod read_only;
mod stats;
mod status;
mod truncate;
mod uncollected;
pub(crate) mod write;

pub use follower::Follower;
pub use format::record::Entry;
pub(crate) use format::record::{Kind, plain};
pub use handle::Log;
#[cfg(feature = "node")]
pub(crate) use options::SyncObserver;
pub use options::{Options, SyncMode};
pub use read::cursor::Entries;
pub use read_only::ReadOnlyLog;
pub use stats::Stats;
pub(crate) use truncate::Reclaim;
pub(crate) use write::disk_reserve::{Demand, ReserveSize};
