//! The `net` layer on real sockets, all of them on loopback.

#![cfg(unix)]

mod authority;
mod certificates;
mod handshakes;
mod listening;
mod rig;
mod transport;
