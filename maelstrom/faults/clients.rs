//! The clients' unanswered requests, and the errors that they get in the node's place.
//!
//! A client of a real server learns at once that its connection was refused or broken. Maelstrom's
//! would wait 5 s, and so sleep through the restart that the run is there to test.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::Value;

use crate::relay::{self, CRASH, Message, UNAVAILABLE};

pub struct Clients {
    /// By the client's name and the request's `msg_id`.
    unanswered: BTreeMap<(String, u64), Message>,
    /// The types of request whose errors are all to be indefinite.
    indefinite: Vec<String>,
}

impl Clients {
    pub fn new(indefinite: Vec<String>) -> Self {
        Self { unanswered: BTreeMap::new(), indefinite }
    }

    /// Notes a request that is handed to the node.
    pub fn remember(&mut self, request: Message) {
        if let Some(msg_id) = request.body["msg_id"].as_u64() {
            self.unanswered.insert((request.src.clone(), msg_id), request);
        }
    }

    /// Passes on a `line` from the node, which holds `message`.
    pub fn pass_on(&mut self, message: Message, line: &str) -> Result<()> {
        let msg_id = message.body["in_reply_to"].as_u64();
        let request = msg_id.and_then(|id| self.unanswered.remove(&(message.dest.clone(), id)));
        match request {
            Some(request) if message.kind() == "error" => self.fail(&request, message.body),
            _ => relay::output(line),
        }
    }

    /// Answers a request that no node has seen, and that therefore has no effect.
    pub fn refuse(&self, request: &Message) -> Result<()> {
        self.fail(request, relay::error(UNAVAILABLE, "the node is down"))
    }

    /// Answers the requests that a killed node took with it. It may have acted on any of them.
    pub fn abandon_all(&mut self) -> Result<()> {
        for request in std::mem::take(&mut self.unanswered).into_values() {
            self.fail(&request, relay::error(CRASH, "the node was killed"))?;
        }
        Ok(())
    }

    fn fail(&self, request: &Message, mut error: Value) -> Result<()> {
        if self.indefinite.iter().any(|kind| kind == request.kind()) {
            error["code"] = CRASH.into();
        }
        relay::output(&request.reply(error))
    }
}
