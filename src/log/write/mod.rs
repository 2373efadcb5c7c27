//! Changing the log.
//!
//! An append gets its offset in the [`queue`]. In [`commit`], threads take turns with the one
//! [`writer`], which alone touches the newest segment and the metadata. The other threads sleep, or
//! wait by [`yielding`]. Async [`tasks`] must not block, so a thread of the log commits for them.
//! The [`disk_reserve`] refuses appends before the disk is too full to compact.
//!
//! An entry is *queued*, then *written* to the operating system, then *durable* once it is synced.
//! It is *committed*, and may be acknowledged and read, once it has come as far as the sync mode
//! asks. A *witness* is a later record on disk which says that the entry was durable: a later
//! batch, a *marker* (a batch header without records), or the metadata. Recovery takes bad bytes
//! for damage if they have a witness, and for a torn write if they have none.
//!
//! Three jobs run in the background, each on a thread that exists only while it has work:
//! [`background_sync`], the [`indexer`] of sealed segments, and the filling of the [`spare`], a
//! preallocated file for the next segment. A log that deletes old segments needs no spare, since
//! their files are [`recycled`].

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
