//! `walnode serve`: real servers on loopback, alone and as clusters.

#![cfg(unix)]

#[path = "../common/mod.rs"]
mod common;
mod rig;

mod bad_clients;
mod cluster;
mod connections;
mod flags;
mod roles;
mod stopping;
