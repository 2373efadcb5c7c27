//! What both programs need to stand between Maelstrom and a node: the node's process, one queue of
//! the lines from either side, and a way to look into a line.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Sender};
use std::thread;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::{Value, json};

/// Maelstrom's code for a request that certainly had no effect.
pub const UNAVAILABLE: u64 = 11;

/// Maelstrom's code for a request that may have had an effect, or may yet have one.
pub const CRASH: u64 = 13;

/// Something that happened on either side of a relay. A line comes without its end.
pub enum Event {
    Input(String),
    InputEnded,
    NodeOutput(String),
    NodeOutputEnded,
}

/// Turns this process's stdin into events.
pub fn read_input(events: Sender<Event>) {
    thread::spawn(move || {
        for line in whole_lines(io::stdin()) {
            let _ = events.send(Event::Input(line));
        }
        let _ = events.send(Event::InputEnded);
    });
}

/// Writes a line to Maelstrom.
pub fn output(line: &str) -> Result<()> {
    writeln!(io::stdout(), "{line}").context("cannot write to stdout")
}

/// Writes a line to stderr in one piece, so that it does not mix with the node's own.
pub fn log(line: &str) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// Leaves out a last line that has no end, as a killed writer may have cut it short.
fn whole_lines(pipe: impl Read) -> impl Iterator<Item = String> {
    let mut reader = BufReader::new(pipe);
    std::iter::from_fn(move || {
        let mut line = Vec::new();
        reader.read_until(b'\n', &mut line).ok()?;
        let line = line.strip_suffix(b"\n")?;
        Some(String::from_utf8_lossy(line).into_owned())
    })
}

/// Makes a command from a program's name and its arguments.
pub fn command(words: &[OsString]) -> Result<Command> {
    let (program, arguments) = words.split_first().context("the node's command is missing")?;
    let mut command = Command::new(program);
    command.args(arguments);
    Ok(command)
}

/// The way to a node's stdin. Sending never blocks, even if the node is paused.
pub struct NodeInput(Option<Sender<String>>);

impl NodeInput {
    /// A node that has ended takes nothing. The end of its output tells the relay so.
    pub fn send(&self, line: String) {
        if let Some(lines) = &self.0 {
            let _ = lines.send(line);
        }
    }

    /// Ends the node's input after the lines that were already sent.
    pub fn close(&mut self) {
        self.0 = None;
    }
}

/// Starts a node whose stdout becomes events, and whose stderr is ours.
pub fn spawn(command: &mut Command, events: Sender<Event>) -> Result<(Child, NodeInput)> {
    let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut child = spawned.with_context(|| format!("cannot start {:?}", command.get_program()))?;
    let mut stdin = child.stdin.take().expect("stdin is piped");
    let stdout = child.stdout.take().expect("stdout is piped");

    let (sender, lines) = mpsc::channel::<String>();
    thread::spawn(move || {
        lines.iter().try_for_each(|line| stdin.write_all((line + "\n").as_bytes()))
    });
    thread::spawn(move || {
        for line in whole_lines(stdout) {
            let _ = events.send(Event::NodeOutput(line));
        }
        let _ = events.send(Event::NodeOutputEnded);
    });
    Ok((child, NodeInput(Some(sender))))
}

/// A message in Maelstrom's envelope. Relays pass on the line itself, so that nothing is respelt.
#[derive(Deserialize)]
pub struct Message {
    pub src: String,
    pub dest: String,
    pub body: Value,
}

impl Message {
    pub fn parse(line: &str) -> Option<Self> {
        serde_json::from_str(line).ok()
    }

    /// The body's `type`, or nothing if it has none.
    pub fn kind(&self) -> &str {
        self.body["type"].as_str().unwrap_or_default()
    }

    /// The line that answers this request with `body`.
    pub fn reply(&self, mut body: Value) -> String {
        body["in_reply_to"] = self.body["msg_id"].clone();
        line(&self.dest, &self.src, body)
    }
}

pub fn line(src: &str, dest: &str, body: Value) -> String {
    json!({"src": src, "dest": dest, "body": body}).to_string()
}

/// The body of an error.
pub fn error(code: u64, text: &str) -> Value {
    json!({"type": "error", "code": code, "text": text})
}
