//! A member's use of its disk.
//!
//! All access goes through the [`store`], which keeps waits for the disk off the async thread.
//! [`disk_watch`] times those waits. The [`compactor`] takes snapshots and applies retention, to
//! entries that were set aside too ([`aside_expiry`]). The [`disk_reserve`] refuses entries while
//! there is still space to compact.

mod aside_expiry;
pub(super) mod compactor;
pub(super) mod disk_reserve;
pub(super) mod disk_watch;
mod store;

pub(crate) use store::{MemberEngine, Progress, Storage};
