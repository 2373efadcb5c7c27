//! `Replica` through its public API, on loopback and Unix sockets.
#![cfg(unix)]

mod appends;
#[cfg(feature = "node")]
mod certificates;
mod errors;
mod members;
mod rig;
mod snapshots;
mod starts;
mod user_code;
