//! The message loop.
//!
//! Each request is answered in one place: [`writes`], [`queries`], [`topics`] or [`admin`]. A node
//! [`alone`] and a [`clustered`] one differ only in how a write is committed and a read is ordered.

mod admin;
mod alone;
mod benchmark;
pub(crate) mod clustered;
mod inbox;
mod queries;
mod reader;
mod scratch;
mod topics;
mod writes;

use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, bail};

pub(crate) use admin::DIAGNOSTICS_DROPPED;
pub(crate) use inbox::Inbox;
use reader::Reader;
use scratch::Scratch;

use crate::cluster::{PEER_MESSAGE_BYTES, Settings};
use crate::disk::Dir;
use crate::error::{Error, Quoted};
use crate::log::SyncMode;
use crate::log::format::metadata::Owner;
use crate::protocol::{Code, Failure, Framer, Incoming, Output, Reply, ReplyTo, Request};
use crate::store::{Store, StoreOptions};

/// JSON can spell one byte with six, so a message may be several times its payload.
const MESSAGE_BYTES_PER_PAYLOAD_BYTE: usize = 8;

/// However small the payload limit, an `init` must fit.
const SMALLEST_MESSAGE_LIMIT_BYTES: usize = 4 << 10;

pub(crate) struct Config {
    /// `None` for a scratch directory.
    pub data_dir: Option<PathBuf>,
    /// Whether the first bad message ends the input.
    pub is_strict: bool,
    pub store: StoreOptions,
    pub cluster: Settings,
}

/// Runs a node until `input` ends, or `inbox` is stopped.
pub(crate) fn run(
    config: &Config,
    inbox: &Arc<Inbox>,
    input: impl Read + Send + 'static,
    output: impl Write + Send + 'static,
) -> anyhow::Result<()> {
    let limit_bytes = MESSAGE_BYTES_PER_PAYLOAD_BYTE * config.store.log.max_entry_bytes;
    let limit_bytes = Arc::new(AtomicUsize::new(limit_bytes.max(SMALLEST_MESSAGE_LIMIT_BYTES)));
    let reader = Reader {
        framer: Framer::new(limit_bytes.clone()),
        inbox: inbox.clone(),
        is_strict: config.is_strict,
        max_entry_bytes: config.store.log.max_entry_bytes,
    };
    reader.spawn(input)?;

    let mut output = Output::new(output);
    if let Some(start) = wait_for_start(config, inbox, &mut output) {
        output.identify(&start.owner.node);
        let mut scratch = None;
        if start.owner.is_replicated() {
            limit_bytes.fetch_max(PEER_MESSAGE_BYTES, Ordering::Relaxed);
            let engine = start.open(clustered::open, config, &mut scratch, &mut output)?;
            output = clustered::run(engine, config.cluster, start.window, inbox, output)?;
        } else {
            let store = start.open(Store::open_in, config, &mut scratch, &mut output)?;
            output = alone::run(store, start.window, inbox, output)?;
        }
    }
    if let Some(error) = inbox.take_failure() {
        return Err(error);
    }
    match inbox.unreadable() {
        0 => {}
        1 => tracing::warn!("1 message could not be read, and was skipped"),
        count => tracing::warn!("{count} messages could not be read, and were skipped"),
    }
    match output.failure() {
        Some(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            bail!("cannot write to stdout: {error}")
        }
        _ => Ok(()),
    }
}

/// The request that starts the node.
struct Start {
    owner: Owner,
    reply_to: ReplyTo,
    /// That request and all that came with it. An `init` is answered like any repeated one.
    window: Vec<Incoming>,
}

/// Turns requests away until an `init` or a bare request comes. `None` if the input ends first.
fn wait_for_start(config: &Config, inbox: &Inbox, output: &mut Output) -> Option<Start> {
    let mut window = Vec::new();
    while output.failure().is_none() && inbox.take(&mut window) {
        for (index, incoming) in window.iter().enumerate() {
            let (reply_to, request) = match incoming {
                Incoming::Request { reply_to, request, .. } => (reply_to, request),
                // Maelstrom starts its nodes one by one, and Raft sends again what it needs.
                Incoming::Peer { .. } => continue,
                Incoming::Unanswerable { line_number, problem } => {
                    report(*line_number, problem);
                    continue;
                }
            };
            let owner = match request {
                Ok(Request::Init(owner))
                    if owner.is_replicated() && config.store.log.sync != SyncMode::Always =>
                {
                    Err(Code::Malformed
                        .because("a cluster must sync each write; use `--sync always`"))
                }
                Ok(Request::Init(owner)) => Ok(owner.clone()),
                Ok(_) if reply_to.route.is_none() => {
                    Ok(Owner { node: "n1".to_owned(), members: vec!["n1".to_owned()] })
                }
                Ok(_) => {
                    Err(Code::Unavailable.because("the node has not started; send `init` first"))
                }
                Err(failure) => Err(failure.clone()),
            };
            match owner {
                Ok(owner) => {
                    return Some(Start {
                        owner,
                        reply_to: reply_to.clone(),
                        window: window.split_off(index),
                    });
                }
                Err(failure) => output.reply(reply_to, &Err(failure)),
            }
        }
        window.clear();
        output.flush();
    }
    None
}

impl Start {
    /// Opens the node's directory with `open`. A failure is also the answer to the request.
    fn open<T>(
        &self,
        open: fn(Dir, StoreOptions) -> Result<T, Error>,
        config: &Config,
        scratch: &mut Option<Scratch>,
        output: &mut Output,
    ) -> anyhow::Result<T> {
        let opened = data_dir(config, scratch).and_then(|data_dir| {
            let directory = data_dir.join(&self.owner.node);
            let mut options = config.store.clone();
            options.log.owner = self.owner.clone();
            let opened = open(Dir::at(&directory), options)?;
            benchmark::clean_up(&directory);
            Ok(opened)
        });
        opened.inspect_err(|error| {
            let code = match error.downcast_ref() {
                Some(Error::WrongOwner { .. }) => Code::Malformed,
                _ => Code::Crash,
            };
            output.reply(&self.reply_to, &Err(code.because(format!("{error:#}"))));
            output.flush();
        })
    }
}

fn data_dir(config: &Config, scratch: &mut Option<Scratch>) -> anyhow::Result<PathBuf> {
    if let Some(data_dir) = &config.data_dir {
        return Ok(data_dir.clone());
    }
    let created =
        Scratch::create().context("cannot create a scratch directory; give --data-dir")?;
    let scratch = scratch.insert(created);
    scratch.sweep();
    let data_dir = scratch.data_dir();
    tracing::info!("no --data-dir, so the log is in {} and is removed at exit", Quoted(&data_dir));
    Ok(data_dir)
}

fn repeated_init(started_as: &Owner, asked: &Owner) -> Result<Reply, Failure> {
    match started_as == asked {
        true => Ok(Reply::InitOk),
        false => {
            Err(Code::Malformed.because(format!("this is {started_as}, and cannot become {asked}")))
        }
    }
}

/// Tells of input that cannot be answered.
fn report(line_number: u64, problem: &str) {
    tracing::warn!("line {line_number}: {problem}");
}
