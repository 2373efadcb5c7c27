//! Wraps a node for Maelstrom, and kills, wipes, pauses and restarts it by a plan.
//!
//! Each member of a cluster has a wrapper of its own. They never talk to each other: they act
//! together because they have the same plan and the same clock.

#[cfg(unix)]
mod clients;
#[cfg(unix)]
mod node;
#[cfg(unix)]
mod options;
#[cfg(unix)]
mod plan;
#[cfg(unix)]
#[path = "../relay.rs"]
mod relay;
#[cfg(unix)]
mod wrapper;

#[cfg(unix)]
fn main() -> anyhow::Result<()> {
    wrapper::run(clap::Parser::parse())
}

#[cfg(not(unix))]
fn main() -> anyhow::Result<()> {
    anyhow::bail!("the faults are made with signals, which only Unix has")
}
