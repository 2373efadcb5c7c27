//! The node on stdin and stdout.
//!
//! A [`reader`] parses the input into the [`inbox`], and the first request decides how the node is to
//! [`start`]. The loop of a [`lone`] node or of a [`member`] then takes requests from the inbox, and leaves
//! its replies in the [`outbox`].

mod inbox;
pub(crate) mod lone;
pub(crate) mod member;
mod outbox;
mod reader;
mod scratch;
mod start;

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

pub(crate) use inbox::{Inbox, report_unreadable};
pub(crate) use outbox::Outbox;
use reader::Reader;
use start::Start;

use super::config::Config;
use crate::cluster::{MemberDir, PEER_MESSAGE_BYTES};
use crate::protocol::Framer;
use crate::service::{self, LoneNode, Scrub};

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
            let member_dir = start.open(MemberDir::open, config, &outbox)?;
            let _scrub = Scrub::of_member(&member_dir, config.scrub_rate);
            member::run(&member_dir, config.cluster, window, inbox, &outbox)?;
        } else {
            let store = start.open(service::lone::open, config, &outbox)?;
            let node = LoneNode::new(store, config.store.log.max_entry_bytes);
            let _scrub = Scrub::of_lone_node(&node, config.scrub_rate);
            lone::run(node, window, inbox, &outbox)?;
        }
    }
    inbox.finish()?;
    Ok(outbox.finish()?)
}
