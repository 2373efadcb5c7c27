//! Serves Maelstrom's `txn-list-append` with nothing but a node's `wal_append` and `wal_scan`, so
//! that Elle's verdict is one on the log itself. All other messages pass through.

mod adapter;
#[path = "../relay.rs"]
mod relay;
mod transaction;

use std::ffi::OsString;

use clap::Parser;

/// Serves Maelstrom's txn-list-append workload from a node's log.
#[derive(Parser)]
#[command(name = "maelstrom-txn")]
struct Options {
    /// The node's program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

fn main() -> anyhow::Result<()> {
    adapter::run(&Options::parse().command)
}
