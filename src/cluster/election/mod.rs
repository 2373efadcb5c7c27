//! Who leads, and when that changes.
//!
//! The [`failure_detector`] says whether there is a live leader, and how much longer to wait on a
//! slow network or disk. [`elections`] runs the heartbeat and election timers on that, and answers
//! requests for votes, by the [`rules`]. A [`leadership_transfer`] replaces a leader on purpose,
//! without waiting for a timeout.

pub(super) mod elections;
pub(super) mod failure_detector;
pub(super) mod leadership_transfer;
mod rules;
