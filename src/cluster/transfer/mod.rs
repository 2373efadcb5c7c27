//! Streams the base snapshot from a leader's file to a follower's.
//!
//! 1. `offer` names the snapshot. The follower answers with how much of it it already has.
//! 2. Each `chunk` is answered once it is written, and sent again until it is.
//! 3. `install` is answered with `installed` only when the whole file has passed its checks and has
//!    durably replaced the follower's history. Nothing else tells the leader that it has.

mod receiver;
mod sender;

pub(super) use receiver::Receiver;
pub(super) use sender::Sender;
