//! Wraps a node for Maelstrom, and kills, wipes, pauses and restarts it by a plan.
//!
//! Each member of a cluster has a wrapper of its own. They never talk to each other: they act
//! together because they have the same plan and the same clock.

mod clients;
mod node;
mod options;
mod plan;
#[path = "../relay.rs"]
mod relay;
mod wrapper;

use clap::Parser;

fn main() -> anyhow::Result<()> {
    wrapper::run(options::Options::parse())
}
