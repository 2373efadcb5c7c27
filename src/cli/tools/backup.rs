//! `walnode backup`: copies the committed data of a running server into a directory.

use std::fmt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::json;

use super::{destination, output};
use crate::backup::{CopyError, Decoder, Import, NewOwner, Part};
use crate::cli::client::ServerFlags;
use crate::cli::diagnostics::printable;
use crate::client::Client;
use crate::error::Quoted;
use crate::units::Offset;

const HELP: &str = "Examples:
  walnode backup backup-$(date +%F)
  walnode backup monday --server host1:7470,host2:7470

The backup holds every write that was acknowledged before it began. With TLS it takes an admin's
certificate. `walnode restore` makes a node from it.
Exit status: 0 once the backup is whole and verified, else 1.";

/// How often a backup is begun, if its server fails half-way each time.
const MAX_ATTEMPTS: u32 = 5;

#[derive(clap::Args)]
#[command(after_help = HELP)]
pub(in crate::cli) struct Flags {
    /// Where to put the backup. It must be empty or missing
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,

    #[command(flatten)]
    server: ServerFlags,
}

#[derive(Deserialize)]
struct Begun {
    backup: u64,
}

#[derive(Deserialize)]
struct Received {
    data_base64: String,
    checksum: u32,
    last: bool,
}

/// What is needed of the reply to `cluster_status`.
#[derive(Deserialize)]
struct Status {
    members: Vec<Member>,
}

#[derive(Deserialize)]
struct Member {
    name: String,
    address: String,
    /// `None` if it did not answer.
    first_offset: Option<u64>,
}

impl fmt::Display for Member {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} at {}", printable(&self.name), printable(&self.address))
    }
}

/// Why a copy did not get to its end.
enum Interruption {
    /// Another server may do better, or the same one later.
    Server(anyhow::Error),
    /// This machine's disk has failed.
    Disk(CopyError),
}

pub(in crate::cli) fn run(flags: &Flags) -> anyhow::Result<ExitCode> {
    let path = Quoted(&flags.directory);
    destination::check(&flags.directory)?;
    let mut client = flags.server.client()?;
    // The server is asked before the directory is made, so that a wrong address or certificate leaves no directory behind.
    let first = begin(&mut client)?;
    let mut import = destination::claim(&flags.directory, NewOwner::Backup)?;
    let failed = || format!("the backup into {path} failed");
    copy(&mut client, first, &mut import).with_context(failed)?;
    let address = client.address().map(ToString::to_string).unwrap_or_default();
    // The copy is good without this, so a server that has just failed does not spoil it.
    let status = client.ask_same::<Status>(&json!({"type": "cluster_status"}));
    let offsets = destination::finish(import).with_context(failed)?;

    let members = status.map(|status| status.members).unwrap_or_else(|cause| {
        tracing::warn!("cannot tell whether another member holds more: {cause:#}");
        Vec::new()
    });
    let content = destination::content(&offsets);
    output::print_text(&format!("{path} is a verified backup of {content}.\n"))?;
    if members.len() != 1 {
        let source = members.iter().find(|member| member.address == address);
        let source = source.map_or(address, Member::to_string);
        output::print_text(&format!("It was copied from {source}.\n"))?;
    }
    warn_of_longer_history(&members, offsets.start);
    Ok(ExitCode::SUCCESS)
}

/// Each member compacts by itself, so another may still have entries that the copied one has not.
fn warn_of_longer_history(members: &[Member], start: Offset) {
    let firsts = members.iter().filter_map(|member| Some((member.first_offset?, member)));
    if let Some((first, member)) = firsts.min_by_key(|&(first, _)| first)
        && first < start.0
    {
        tracing::warn!(
            "{member} holds more: its entries start at offset {first}, and the backup's at {start}; \
             to copy those too, give its address alone as --server"
        );
    }
}

fn begin(client: &mut Client) -> anyhow::Result<Begun> {
    client.ask(&json!({"type": "backup_begin"}))
}

/// Only the server that began a backup can go on with it, so after a failure it starts over.
fn copy(client: &mut Client, mut begun: Begun, import: &mut Import) -> anyhow::Result<()> {
    let bar = output::bar("copying");
    let mut attempts = 1;
    loop {
        let cause = match receive(client, &begun, import, &output::progress(&bar)) {
            Ok(()) => return Ok(()),
            Err(Interruption::Disk(error)) => return Err(error.into()),
            Err(Interruption::Server(cause)) if attempts == MAX_ATTEMPTS => return Err(cause),
            Err(Interruption::Server(cause)) => cause,
        };
        bar.suspend(|| tracing::warn!("{cause:#}; starting over"));
        client.move_on(&cause);
        begun = begin(client)?;
        attempts += 1;
    }
}

fn receive(
    client: &mut Client,
    begun: &Begun,
    import: &mut Import,
    progress: &dyn Fn(u64, u64),
) -> Result<(), Interruption> {
    let mut decoder = Decoder::default();
    loop {
        let (part, is_last) =
            fetch(client, begun, decoder.next_number()).map_err(Interruption::Server)?;
        decoder.feed(&part, |piece| import.take(piece)).map_err(|error| match error {
            CopyError::Garbled(_) => Interruption::Server(error.into()),
            error => Interruption::Disk(error),
        })?;
        let (done_bytes, total_bytes) = import.progress();
        progress(done_bytes, total_bytes);
        if is_last {
            return Ok(());
        }
    }
}

fn fetch(client: &mut Client, begun: &Begun, number: u64) -> anyhow::Result<(Part, bool)> {
    let request = json!({"type": "backup_read", "backup": begun.backup, "part": number});
    let Received { data_base64, checksum, last } = client.ask_same(&request)?;
    let data = BASE64_STANDARD.decode(data_base64).context("the server sent bad base64")?;
    Ok((Part { data, checksum }, last))
}
