//! `walnode connect`: joins stdin and stdout to a server, so that each write is stored once and in
//! order, and each request gets one reply, whichever members fail.
//!
//! [`input`] parses stdin, and the [`pipeline`] holds each request until it is answered. It numbers
//! writes from a [`series`], has each error [judged](verdict), and hands replies to the [`printer`].
//! A read of what one member has compacted starts a [`search`] of the others.
//! The [`relay`] moves the bytes, and keeps the time.

mod input;
mod pipeline;
mod printer;
mod relay;
mod search;
mod series;
mod verdict;

use std::io;
use std::sync::Arc;

use anyhow::Context;
use tokio::sync::Notify;

use self::printer::Printer;
use self::relay::Relay;
use super::failover::{self, Failover};
use super::flags::ServerFlags;
use crate::cli::blocking::Blocking;
use crate::cli::diagnostics::prompt_for_messages;
use crate::cli::flags::size;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::node::max_message_bytes;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// Stop at the first message that is broken or malformed, and exit with 1
    #[arg(long)]
    strict: bool,

    /// As on the server. A message that is over 8 times as large is skipped without being sent
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size::<1, { MAX_ENTRY_BYTES as u64 }>)]
    max_entry_bytes: u64,

    #[command(flatten)]
    server: ServerFlags,
}

pub(super) fn run(flags: &Flags) -> anyhow::Result<()> {
    let failover = Failover::new(&flags.server)?;
    failover.keep_roster_fresh()?;
    let interrupt = listen_for_signals()?;
    prompt_for_messages();
    let limit_bytes = max_message_bytes(flags.max_entry_bytes as usize);
    let input = input::spawn(Blocking::new(io::stdin(), "cannot read stdin"), limit_bytes)?;
    let printer = Printer::new(Blocking::new(io::stdout(), "cannot write to stdout"), flags.strict);
    failover::runtime()?.block_on(Relay::new(failover, input, interrupt, printer).run())
}

/// The first SIGINT or SIGTERM ends the input, and the second gives up on what was sent. The third
/// is for a relay that cannot hear them, because nobody reads its output.
fn listen_for_signals() -> anyhow::Result<Arc<Notify>> {
    let interrupt = Arc::new(Notify::new());
    let (notify, mut count) = (interrupt.clone(), 0);
    let handle = move || {
        count += 1;
        if count == 3 {
            std::process::exit(1);
        }
        notify.notify_one();
    };
    ctrlc::set_handler(handle).context("cannot handle signals")?;
    Ok(interrupt)
}
