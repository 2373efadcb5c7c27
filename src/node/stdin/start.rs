//! Waits for the request that says which node this is, and opens its directory.

use std::path::PathBuf;

use anyhow::Context;

use super::inbox::{Inbox, Window, report};
use super::outbox::Outbox;
use super::scratch::Scratch;
use crate::disk::Dir;
use crate::error::{Error, Quoted};
use crate::log::SyncMode;
use crate::log::format::metadata::Owner;
use crate::node::config::Config;
use crate::node::directory::node_directory;
use crate::protocol::request::Session;
use crate::protocol::{Code, Failure, Incoming, ReplyTo, Request};
use crate::service;
use crate::store::StoreOptions;

/// The request that starts the node.
pub(super) struct Start {
    owner: Owner,
    reply_to: ReplyTo,
    /// Removed when this is dropped.
    scratch: Option<Scratch>,
}

impl Start {
    /// Turns requests away until an `init` or a bare request comes, and returns it with the window
    /// that it heads. `None` if the input ends first.
    pub fn wait(config: &Config, inbox: &Inbox, outbox: &Outbox) -> Option<(Self, Window)> {
        let mut window = Vec::new();
        while outbox.flush() && inbox.take(&mut window) {
            for (index, incoming) in window.iter().enumerate() {
                match incoming {
                    Incoming::Request { reply_to, request, .. } => {
                        match owner(request, reply_to, config) {
                            Ok(owner) => {
                                outbox.identify(&owner.node);
                                let start =
                                    Self { owner, reply_to: reply_to.clone(), scratch: None };
                                return Some((start, window.split_off(index)));
                            }
                            Err(failure) => outbox.reply(reply_to, &Err(failure)),
                        }
                    }
                    // Maelstrom starts its nodes one by one, and Raft sends again what it needs.
                    Incoming::Peer(_) => {}
                    Incoming::Unanswerable { line_number, problem } => {
                        report(*line_number, problem)
                    }
                }
            }
            window.clear();
        }
        None
    }

    pub fn is_replicated(&self) -> bool {
        self.owner.is_replicated()
    }

    /// Opens the node's directory with `open`. A failure is also the answer to the request.
    pub fn open<T>(
        &mut self,
        open: Open<T>,
        config: &Config,
        outbox: &Outbox,
    ) -> anyhow::Result<T> {
        self.try_open(open, config).inspect_err(|error| {
            let code = match error.downcast_ref() {
                Some(Error::WrongOwner { .. }) => Code::Malformed,
                _ => Code::Crash,
            };
            outbox.reply(&self.reply_to, &Err(code.because(crate::error::with_sources(&**error))));
            outbox.flush();
        })
    }

    fn try_open<T>(&mut self, open: Open<T>, config: &Config) -> anyhow::Result<T> {
        let data_dir = match &config.data_dir {
            Some(data_dir) => data_dir.clone(),
            None => self.create_scratch()?,
        };
        let dir = node_directory(&data_dir, &self.owner.node)?;
        let mut options = config.store.clone();
        options.log.owner = self.owner.clone();
        let opened = open(dir.clone(), options)?;
        service::clean_up_benchmark(&dir);
        Ok(opened)
    }

    fn create_scratch(&mut self) -> anyhow::Result<PathBuf> {
        let created =
            Scratch::create().context("cannot create a scratch directory; give --data-dir")?;
        created.sweep();
        let data_dir = self.scratch.insert(created).data_dir();
        tracing::info!(
            "no --data-dir, so the log is in {} and is removed at exit",
            Quoted(&data_dir)
        );
        Ok(data_dir)
    }
}

type Open<T> = fn(Dir, StoreOptions) -> Result<T, Error>;

/// The node that `request` starts, or why it starts none.
fn owner<W>(
    request: &Result<Request<W>, Failure>,
    reply_to: &ReplyTo,
    config: &Config,
) -> Result<Owner, Failure> {
    let owner = match request {
        Ok(Request::Session(Session::Init { node, members })) => {
            Owner::listed(node.clone(), members.clone())
        }
        Ok(_) if reply_to.route.is_none() => Owner::lone("n1"),
        Ok(_) => {
            return Err(Code::Unavailable.because("the node has not started; send `init` first"));
        }
        Err(failure) => return Err(failure.clone()),
    };
    if owner.is_replicated() && config.store.log.sync != SyncMode::Always {
        return Err(Code::Malformed.because("a cluster must sync each write; use `--sync always`"));
    }
    Ok(owner)
}
