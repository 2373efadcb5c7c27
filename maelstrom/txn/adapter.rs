//! Turns each `txn` into requests to the log.
//!
//! A transaction that appends is one entry, and takes effect at that entry's offset: it reads what
//! the entries before it add up to. One that only reads takes effect at the end of the log. So
//! transactions are strictly serializable if appends and scans are linearizable.
//!
//! Every transaction that reads scans from offset 0. A cache would be faster, but it would go on
//! serving entries that the log had lost.

use std::collections::HashMap;
use std::ffi::OsString;
use std::sync::mpsc;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::relay::{self, CRASH, Event, Message, NodeInput, UNAVAILABLE};
use crate::transaction::{Lists, Transaction};

/// The `src` of the adapter's own requests. Their replies go no further.
const OWN_NAME: &str = "txn";

/// Maelstrom's code for a malformed request.
const MALFORMED: u64 = 12;

/// Runs until the node ends. Its input is closed when ours has ended and all is answered.
pub fn run(command: &[OsString]) -> Result<()> {
    let (sender, events) = mpsc::channel();
    relay::read_input(sender.clone());
    let (mut child, node) = relay::spawn(&mut relay::command(command)?, sender)?;
    let mut adapter = Adapter { node, waiting: HashMap::new(), last_msg_id: 0 };

    let mut input_ended = false;
    for event in events {
        match event {
            Event::Input(line) => adapter.on_input(line)?,
            Event::InputEnded => input_ended = true,
            Event::NodeOutput(line) => adapter.on_output(&line)?,
            Event::NodeOutputEnded => break,
        }
        if input_ended && adapter.waiting.is_empty() {
            adapter.node.close();
        }
    }
    adapter.node.close();
    let status = child.wait()?;
    ensure!(input_ended, "the node ended by itself, with {status}");
    ensure!(status.success(), "the node ended with {status}");
    Ok(())
}

struct Adapter {
    node: NodeInput,
    /// By the `msg_id` of the request to the node that each waits for.
    waiting: HashMap<u64, Job>,
    last_msg_id: u64,
}

/// A transaction under way.
struct Job {
    request: Message,
    transaction: Transaction,
    lists: Lists,
    /// The offset of its own entry, once the node has acknowledged it.
    offset: Option<u64>,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Reply {
    WalAppendOk { offset: u64 },
    WalScanOk { entries: Vec<Entry>, next_offset: u64 },
    Error { code: u64, text: String },
}

#[derive(Deserialize)]
struct Entry {
    offset: u64,
    payload: String,
}

impl Adapter {
    fn on_input(&mut self, line: String) -> Result<()> {
        let Some(request) = Message::parse(&line).filter(|message| message.kind() == "txn") else {
            self.node.send(line);
            return Ok(());
        };
        let transaction = match Transaction::deserialize(&request.body["txn"]) {
            Ok(transaction) => transaction,
            Err(cause) => {
                let error = relay::error(MALFORMED, &format!("`txn` is wrong: {cause}"));
                return relay::output(&request.reply(error));
            }
        };
        let job = Job { request, lists: Lists::read_by(&transaction), transaction, offset: None };
        if job.transaction.appends() {
            self.ask(json!({"type": "wal_append", "payload": job.payload()}), job);
        } else {
            self.scan(0, job);
        }
        Ok(())
    }

    fn on_output(&mut self, line: &str) -> Result<()> {
        let Some(message) = Message::parse(line).filter(|message| message.dest == OWN_NAME) else {
            return relay::output(line);
        };
        let msg_id = message.body["in_reply_to"].as_u64();
        let job = msg_id.and_then(|msg_id| self.waiting.remove(&msg_id));
        let mut job = job.with_context(|| format!("nothing waits for this reply: {line}"))?;
        let reply = serde_json::from_value(message.body);

        match reply.with_context(|| format!("cannot read this reply: {line}"))? {
            Reply::WalAppendOk { offset } => {
                if !job.transaction.reads() {
                    return job.succeed();
                }
                job.offset = Some(offset);
                self.scan(0, job);
            }
            Reply::WalScanOk { entries, next_offset } => {
                if job.take_page(&entries)? {
                    return job.succeed();
                }
                self.scan(next_offset, job);
            }
            Reply::Error { code, text } => return job.fail(code, &text),
        }
        Ok(())
    }

    fn scan(&mut self, offset: u64, job: Job) {
        self.ask(json!({"type": "wal_scan", "offset": offset}), job);
    }

    fn ask(&mut self, mut body: Value, job: Job) {
        self.last_msg_id += 1;
        body["msg_id"] = self.last_msg_id.into();
        self.node.send(relay::line(OWN_NAME, &job.request.dest, body));
        self.waiting.insert(self.last_msg_id, job);
    }
}

impl Job {
    fn payload(&self) -> String {
        json!(self.transaction).to_string()
    }

    /// Replays the entries that come before this transaction, and says whether that was all.
    fn take_page(&mut self, entries: &[Entry]) -> Result<bool> {
        for entry in entries {
            if self.offset.is_some_and(|own| entry.offset >= own) {
                self.check_own_entry(Some(entry));
                return Ok(true);
            }
            let earlier = serde_json::from_str(&entry.payload)
                .with_context(|| format!("the entry at {} is not a transaction", entry.offset))?;
            self.lists.replay(&earlier);
        }
        if entries.is_empty() {
            self.check_own_entry(None);
        }
        Ok(entries.is_empty())
    }

    /// Logs a line, on which `maelstrom/run` fails the run, unless `found` is the acknowledged entry.
    /// The client still gets what the scan showed, since an error would hide the loss from Elle.
    fn check_own_entry(&self, found: Option<&Entry>) {
        let Some(offset) = self.offset else { return };
        if !found.is_some_and(|entry| entry.offset == offset && entry.payload == self.payload()) {
            relay::log(&format!("txn: the log lacks the entry that it acknowledged at {offset}"));
        }
    }

    fn succeed(self) -> Result<()> {
        let completed = self.lists.complete(self.transaction);
        relay::output(&self.request.reply(json!({"type": "txn_ok", "txn": completed})))
    }

    fn fail(self, node_code: u64, text: &str) -> Result<()> {
        let code = if !self.transaction.appends() {
            // A read has no effect, whatever became of it.
            UNAVAILABLE
        } else if self.offset.is_some() {
            // The entry is in the log, however definite the scan's error is.
            CRASH
        } else {
            // The node says whether the append may have happened, and Elle holds it to its word.
            node_code
        };
        relay::output(&self.request.reply(relay::error(code, text)))
    }
}
