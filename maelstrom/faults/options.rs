//! The wrapper's flags.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use crate::plan::Fault;

/// Runs a node under Maelstrom, and kills, wipes, pauses and restarts it by a plan.
#[derive(clap::Parser)]
#[command(name = "maelstrom-faults")]
pub struct Options {
    /// The faults, one a round: kill, wipe or pause, a hyphen, and one, leader or all. After the
    /// last, the node is left alone
    #[arg(long, value_name = "FAULT,...", value_delimiter = ',')]
    pub plan: Vec<Fault>,

    /// The time before the first round, and from the start of each round to that of the next
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_time)]
    pub every: Duration,

    /// How long the node stays dead or paused
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_time)]
    pub lasting: Duration,

    /// A new file, the same for all members. The first to start creates it, and all count their
    /// rounds from then. Without it, each counts from its own start
    #[arg(long, value_name = "FILE")]
    pub clock: Option<PathBuf>,

    /// The node's --data-dir. A wipe deletes DIR/<node_id>
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// Makes every error in reply to this type of request an indefinite one
    #[arg(long, value_name = "TYPE")]
    pub indefinite: Vec<String>,

    /// The node's program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    pub command: Vec<OsString>,
}

/// The limit keeps sums of times from overflowing.
fn parse_time(text: &str) -> anyhow::Result<Duration> {
    let time = humantime::parse_duration(text)?;
    anyhow::ensure!(time <= Duration::from_secs(24 * 60 * 60), "it must be a day at most");
    Ok(time)
}
