//! `walnode serve`: real servers on loopback, alone and as clusters.

#![cfg(unix)]

#[path = "../common/mod.rs"]
mod common;
#[cfg(target_os = "linux")]
#[expect(dead_code, reason = "only the small disk is needed here")]
#[path = "../process/isolation.rs"]
mod isolation;
mod rig;
mod secured;

mod backup;
mod bad_clients;
mod certificates;
mod clients;
mod cluster;
mod compaction;
mod connections;
mod fairness;
mod flags;
mod last_copies;
mod limits;
mod metrics;
mod pem_files;
mod renewal;
mod restore;
mod settings;
mod stopping;
mod tls;
