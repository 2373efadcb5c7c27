//! A lone node on a simulated disk, which is given its requests as JSON values.

use std::io::{self, Write};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;

use super::disk::SimDisk;
use crate::log::format::metadata::Owner;
use crate::node::stdin::lone::answer_window;
use crate::node::stdin::{Inbox, Outbox};
use crate::protocol::{Framer, Incoming};
use crate::service::{self, LoneNode};
use crate::state::State;
use crate::store::{Store, StoreOptions};

#[derive(Clone, Default)]
struct Replies(Arc<Mutex<Vec<u8>>>);

impl Write for Replies {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn open(disk: &SimDisk, max_segment_bytes: u64) -> Store<State> {
    let mut options = StoreOptions::default();
    (options.log.threads, options.log.max_segment_bytes) = (false, max_segment_bytes);
    options.log.owner = Owner::lone("n1");
    service::lone::open(disk.dir(), options).unwrap()
}

pub(super) fn parse(requests: &[Value]) -> Vec<Incoming<service::Prepared>> {
    let (mut framer, mut messages) = (Framer::new(Arc::new(usize::MAX.into())), Vec::new());
    requests.iter().for_each(|it| {
        framer.feed(format!("{it}\n").as_bytes(), &mut |message| messages.push(message))
    });
    let prepare = |write| service::prepare(write, || 0);
    messages.into_iter().map(|message| message.map_write(prepare)).collect()
}

pub(super) struct Node {
    node: LoneNode,
    outbox: Outbox,
    replies: Replies,
}

impl Node {
    pub fn start(disk: &SimDisk, max_segment_bytes: u64) -> Self {
        let replies = Replies::default();
        let outbox = Outbox::new(replies.clone());
        Self { node: LoneNode::new(open(disk, max_segment_bytes), 1 << 20), outbox, replies }
    }

    /// Pipelines `requests`.
    pub fn ask(&self, requests: &[Value]) -> Vec<Value> {
        self.ask_ahead_of(requests, None)
    }

    /// The same, while the further requests in `inbox` are already waiting.
    pub fn ask_ahead_of(&self, requests: &[Value], inbox: Option<&Inbox>) -> Vec<Value> {
        answer_window(&self.node, &mut parse(requests), inbox, &self.outbox);
        let lines = String::from_utf8(std::mem::take(&mut self.replies.0.lock())).unwrap();
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
