//! The commands that talk to a server, and the example programs that do.

mod compacted;
mod connect;
mod errors;
mod examples;
mod failover;
mod go_betweens;
mod misfits;
mod status;
mod tail;

use serde_json::Value;

use crate::common::{Exit, Sandbox};

/// Runs `walnode` to its end, with nothing on its stdin.
fn run(sandbox: &Sandbox, arguments: &str) -> Exit {
    sandbox.walnode(arguments).finish()
}

fn parse(line: &str) -> Value {
    serde_json::from_str(line).unwrap()
}
