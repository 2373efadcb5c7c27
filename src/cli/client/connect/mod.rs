//! `walnode connect`: joins stdin and stdout to a [`Relay`].

mod input;
mod printer;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use tokio::sync::Notify;

use self::printer::Printer;
use super::flags::ServerFlags;
use super::runtime::{keep_roster_fresh, runtime};
use crate::cli::blocking::Blocking;
use crate::cli::diagnostics::prompt_for_messages;
use crate::cli::flags::size;
use crate::client::{Relay, Sink};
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
    let (failover, runtime) = (flags.server.failover()?, runtime()?);
    keep_roster_fresh(&failover)?;
    let interrupt = listen_for_signals()?;
    prompt_for_messages();
    let limit_bytes = max_message_bytes(flags.max_entry_bytes as usize);
    let input = input::spawn(Blocking::new(io::stdin(), "cannot read stdin"), limit_bytes)?;
    let mut printer =
        Printer::new(Blocking::new(io::stdout(), "cannot write to stdout"), flags.strict);
    let mut relay = Relay::new(failover, input, interrupt, Box::new(random), &mut printer);
    let outcome = runtime.block_on(relay.run());
    let in_doubt = relay.last_line_in_doubt();
    let (flushed, reported) = (printer.flush(), printer.report_skipped());
    let explain = |error| anyhow!("{error:#}. {}", printer.what_is_stored(in_doubt));
    outcome.and(flushed).and(reported).map_err(explain)
}

fn random() -> u128 {
    // The keys of this hasher come from the operating system's randomness.
    let [high, low] = [0, 1].map(|half| u128::from(RandomState::new().hash_one(half)));
    high << 64 | low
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
