//! A lone walnode process, and the messages that any node is sent.

use std::io::{BufWriter, Write};
use std::ops::Range;
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::Link;
use super::lines::{Lines, count_successes};
use crate::bench::Bench;
use crate::payloads::Sets;
use crate::process::Process;

pub const LONE_ID: &str = "n1";
pub const APPENDED: &str = r#""wal_append_ok""#;
pub const NO_AUTOMATIC_SNAPSHOTS: &str = "--snapshot-every-bytes=0";

const PIPE_BYTES: usize = 64 << 10;

pub fn command(bench: &Bench, dir: &Path, flags: &[&str]) -> Command {
    let mut command = Command::new(&bench.walnode);
    command.arg("--data-dir").arg(dir).args(flags).stdin(Stdio::piped()).stdout(Stdio::piped());
    command
}

/// `body` as a line for node `id`.
pub fn message(id: &str, mut body: Value) -> String {
    body["msg_id"] = 0.into();
    format!("{}\n", json!({"src": "c1", "dest": id, "body": body}))
}

pub fn init(id: &str, ids: &[&str]) -> Value {
    json!({"type": "init", "node_id": id, "node_ids": ids})
}

pub fn encode_set(id: &str, sets: Sets, number: u64, out: &mut impl Write) -> Result<()> {
    let (key, value) = (sets.key(number), sets.value(number));
    write!(out, r#"{{"src":"c1","dest":"{id}","body":{{"type":"wal_append","msg_id":{number},"#)?;
    Ok(writeln!(out, r#""payload":"set {key}={value}"}}}}"#)?)
}

/// The body of a reply that is known to be a success.
pub struct Reply(pub Value);

impl Reply {
    pub fn to(request: &Value, line: &[u8]) -> Result<Self> {
        let body = serde_json::from_slice::<Value>(line)?["body"].take();
        let kind = body["type"].as_str().and_then(|kind| kind.strip_suffix("_ok"));
        ensure!(kind == request["type"].as_str(), "{} was answered with {body}", request["type"]);
        Ok(Self(body))
    }

    pub fn number(&self, field: &str) -> Result<u64> {
        self.0[field].as_u64().with_context(|| format!("no {field} in {}", self.0))
    }
}

pub struct Node {
    pub process: Process,
    input: ChildStdin,
    output: Lines<ChildStdout>,
}

impl Node {
    /// Starts a node, and returns at its `init_ok`.
    pub fn start(bench: &Bench, dir: &Path, flags: &[&str]) -> Result<Self> {
        Self::start_with(&mut command(bench, dir, flags))
    }

    pub fn start_with(command: &mut Command) -> Result<Self> {
        let mut process = Process::spawn(command)?;
        let (input, output) = (process.stdin(), Lines::new(process.stdout()));
        let mut node = Self { process, input, output };
        node.call(init(LONE_ID, &[LONE_ID]))?;
        Ok(node)
    }

    /// Makes a request that has no fields.
    pub fn ask(&mut self, kind: &str) -> Result<Reply> {
        self.call(json!({"type": kind}))
    }

    fn call(&mut self, body: Value) -> Result<Reply> {
        self.send(message(LONE_ID, body.clone()).as_bytes())?;
        Reply::to(&body, self.replies()?)
    }

    pub fn replies(&mut self) -> Result<&[u8]> {
        self.output.read().with_context(|| self.process.complaints().unwrap_or_default())
    }

    /// Makes the numbered writes as fast as the node reads them.
    pub fn flood(&mut self, sets: Sets, numbers: Range<u64>) -> Result<()> {
        let Self { process, input, output } = self;
        let count = numbers.end - numbers.start;
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let mut input = BufWriter::with_capacity(PIPE_BYTES, input);
                for number in numbers {
                    encode_set(LONE_ID, sets, number, &mut input)?;
                }
                Ok(input.flush()?)
            });
            if let Err(error) = await_appends(output, count) {
                // The writer would wait for ever on a node whose replies go unread.
                process.kill()?;
                return Err(error.context(process.complaints()?));
            }
            writer.join().expect("the writer does not panic")
        })
    }

    /// Fails unless the log has had `count` writes, and the state shows the last.
    pub fn verify(&mut self, sets: Sets, count: u64) -> Result<()> {
        let info = self.ask("wal_info")?;
        let is_whole = info.number("next_offset")? == count && info.0["fsynced"] == true;
        ensure!(is_whole, "after {count} writes, the log is {}", info.0);
        let read = self.call(json!({"type": "read", "key": sets.key(count - 1)}))?;
        ensure!(read.0["value"] == sets.value(count - 1), "the last write is not in the state");
        Ok(())
    }

    /// Ends its input, and waits for a clean exit.
    pub fn stop(self) -> Result<()> {
        drop(self.input);
        self.process.finish()
    }
}

pub fn await_appends(output: &mut Lines<ChildStdout>, count: u64) -> Result<()> {
    let mut acknowledged = 0;
    while acknowledged < count {
        acknowledged += count_successes(output.read()?, APPENDED)? as u64;
    }
    Ok(())
}

impl Link for Node {
    fn encode(&self, sets: Sets, number: u64, out: &mut Vec<u8>) -> Result<()> {
        encode_set(LONE_ID, sets, number, out)
    }

    fn send(&mut self, requests: &[u8]) -> Result<()> {
        self.input
            .write_all(requests)
            .with_context(|| self.process.complaints().unwrap_or_default())
    }

    fn receive(&mut self) -> Result<usize> {
        count_successes(self.replies()?, APPENDED)
    }
}
