//! Answers a stream of requests.
//!
//! A [`reader`] parses a source of bytes into the [`inbox`]. A loop takes requests from there and
//! leaves its replies in the [`outbox`], knowing neither where they come from nor where they go.
//!
//! Each request is answered in one place: [`session`], [`writes`], [`queries`], [`topics`] or [`admin`].
//! The loops [`alone`] and [`clustered`] differ only in how a write is committed and a read is ordered.
//! A damaged member is in [`healing`] instead, and the [`scrub`] looks for damage beside all three.
//!
//! A [`server`] gives the same answers to the requests of many connections, and may show its [`metrics`].

mod admin;
pub(crate) mod alone;
mod benchmark;
pub(crate) mod clustered;
mod config;
mod failures;
mod group;
mod healing;
mod inbox;
mod metrics;
mod outbox;
mod queries;
mod reader;
pub(crate) mod replicated;
mod scratch;
mod scrub;
pub(crate) mod server;
mod session;
mod start;
mod topics;
mod turns;
mod waits;
pub(crate) mod writes;

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

pub(crate) use admin::DIAGNOSTICS_DROPPED;
use alone::Alone;
pub(crate) use config::{Config, max_message_bytes};
pub(crate) use inbox::{Inbox, report_unreadable};
pub(crate) use outbox::Outbox;
pub(crate) use queries::content;
use reader::Reader;
use scrub::Scrub;
use start::Start;
pub(crate) use start::holds_a_log;

use crate::cluster::PEER_MESSAGE_BYTES;
use crate::protocol::Framer;

/// Runs a node until `input` ends, or `inbox` is stopped.
pub(crate) fn run(
    config: &Config,
    inbox: &Arc<Inbox>,
    input: impl Read + Send + 'static,
    output: impl Write + Send + 'static,
) -> anyhow::Result<()> {
    let limit_bytes = Arc::new(AtomicUsize::new(config.max_message_bytes()));
    Reader::new(config, Framer::new(limit_bytes.clone()), inbox.clone()).spawn(input)?;

    let outbox = Arc::new(Outbox::new(output));
    if let Some((mut start, window)) = Start::wait(config, inbox, &outbox) {
        if start.is_replicated() {
            limit_bytes.fetch_max(PEER_MESSAGE_BYTES, Ordering::Relaxed);
            let home = start.open(clustered::open, config, &outbox)?;
            let _scrub = Scrub::of_member(&home, config.scrub_rate);
            clustered::run(&home, config.cluster, window, inbox, &outbox)?;
        } else {
            let store = start.open(alone::open, config, &outbox)?;
            let node = Alone::new(store, config.store.log.max_entry_bytes);
            let _scrub = Scrub::of_lone_node(&node, config.scrub_rate);
            alone::run(node, window, inbox, &outbox)?;
        }
    }
    inbox.finish()?;
    Ok(outbox.finish()?)
}
