//! Whole clusters in one thread, on virtual time, simulated disks and a simulated network.
//!
//! The members run the real code from the bytes of their input to the bytes of their output. A seed
//! decides everything, so a failure can be run again.
//!
//! A [`cluster`] has fixed members that talk in lines, as on stdin, or [`servers`] that talk in a
//! server's binary messages. An [`operator`] can change the servers, and [`changes`] has one do so
//! at random. A server runs the real [`front_end`], and [`streams`] of requests reach it through the
//! real client, over [`sockets`] that fail.

mod bad_disks;
mod bad_networks;
mod changes;
mod checks;
mod clock;
mod cluster;
mod copies;
mod damage;
mod founding;
mod front_end;
mod healing;
mod history;
mod identities;
pub(super) mod journal;
mod ledger;
mod load;
mod membership;
mod network;
mod openraft_upgrades;
mod operator;
mod other_machine;
mod pipelines;
mod random;
mod regions;
mod replication;
mod retries;
mod servers;
mod set_aside;
mod sockets;
mod streams;
mod transfers;
mod waits;
