//! Changing the log.
//!
//! An append gets its offset in the [`queue`]. In [`commit`], threads take turns with the one
//! [`writer`], which alone touches the newest segment and the metadata. The others sleep, or wait by
//! [`yielding`]. Async [`tasks`] leave their turn to a thread of the log.
//!
//! Three jobs run in the background, each on a thread that exists only while it has work:
//! [`background_sync`], the [`indexer`] of sealed segments, and the filling of the [`spare`]. A log
//! that also deletes old segments needs no spare, since their files are [`recycled`].

pub(super) mod background_sync;
pub(super) mod commit;
pub(super) mod counters;
pub(crate) mod disk_reserve;
mod group;
pub(super) mod indexer;
pub(super) mod metadata_files;
mod queue;
pub(super) mod recycled;
mod space;
pub(super) mod spare;
mod state;
pub(super) mod tasks;
pub(crate) mod temp_segment;
pub(super) mod writer;
pub(super) mod yielding;
