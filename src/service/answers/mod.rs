//! What each request is answered with, the same on a lone node and on a member.

pub(super) mod admin;
pub(super) mod backups;
pub(super) mod benchmark;
mod failures;
pub(super) mod queries;
pub(super) mod session;
mod topics;
pub(super) mod writes;
