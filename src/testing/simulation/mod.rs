//! Whole clusters in one thread, on virtual time, simulated disks and a simulated network.
//!
//! The members run the real code from the bytes of their input to the bytes of their output. A seed
//! decides everything, so a failure can be run again.

mod bad_disks;
mod bad_networks;
mod checks;
mod clock;
mod cluster;
mod damage;
mod healing;
mod history;
mod identities;
pub(super) mod journal;
mod ledger;
mod load;
mod network;
mod other_machine;
mod pipelines;
mod random;
mod regions;
mod replication;
mod retries;
mod transfers;
mod waits;
