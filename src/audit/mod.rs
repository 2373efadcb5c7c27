//! Reads a directory past its damage, and repairs it. It prints nothing.
//!
//! Recovery stops at the first damage; the audit goes on, with the log's own decoders:
//!
//! 1. The [`inventory`] works out which files make up the log, from their [`headers`]. What is lost
//!    of those, [`reconstruct`] guesses.
//! 2. The [`checker`] reads each of those files, a segment through the [`segment_reader`].
//! 3. The result is a [`checked_log`], which lists all [`damage`]. A [`repair`] is planned from
//!    that, and so is the way to [`heal`] a member from its peers.
//!
//! Only those two write, or need the lock. All else is safe beside a writer, thanks to [`recheck`].

#[cfg(feature = "replica")]
mod batches;
pub(crate) mod checked_log;
pub(crate) mod checker;
pub(crate) mod damage;
#[cfg(feature = "replica")]
pub(crate) mod findings;
#[cfg(feature = "replica")]
pub(crate) mod forecast;
mod headers;
#[cfg(feature = "replica")]
pub(crate) mod heal;
#[cfg(feature = "replica")]
pub(crate) mod intact_entries;
pub(crate) mod inventory;
pub(crate) mod recheck;
mod reconstruct;
#[cfg(feature = "replica")]
pub(crate) mod repair;
mod segment_reader;
#[cfg(feature = "replica")]
pub(crate) mod set_aside;
mod verify;

pub use verify::verify;
