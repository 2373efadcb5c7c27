//! The `net` layer on real sockets, all of them on loopback.

mod authority;
mod certificates;
mod handshakes;
mod listening;
mod rig;
mod transport;
