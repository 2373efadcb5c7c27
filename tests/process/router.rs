//! Local node processes, with their stdin and stdout joined as Maelstrom joins them.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::common::Sandbox;

pub const NAMES: [&str; 3] = ["n1", "n2", "n3"];

/// Longer than a node waits for any outcome.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Nodes {
    binary: PathBuf,
    flags: Vec<String>,
    children: BTreeMap<String, Child>,
    wiring: Arc<Mutex<Wiring>>,
    to_client: Sender<Value>,
    replies: Receiver<Value>,
    next_msg_id: u64,
}

#[derive(Default)]
struct Wiring {
    inputs: BTreeMap<String, Sender<String>>,
}

impl Nodes {
    pub fn new(binary: impl Into<PathBuf>, flags: Vec<String>) -> Self {
        let (to_client, replies) = mpsc::channel();
        let (children, wiring) = Default::default();
        Self { binary: binary.into(), flags, children, wiring, to_client, replies, next_msg_id: 0 }
    }

    /// Starts the node, or starts it anew, and returns its reply to `init`.
    pub fn start(&mut self, name: &str) -> io::Result<Value> {
        self.kill(name);
        let mut command = Command::new(&self.binary);
        command
            .args(&self.flags)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn()?;
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(mut stdin), Some(stdout), Some(stderr)) = pipes else {
            unreachable!("all are piped")
        };
        self.children.insert(name.to_owned(), child);

        let (input, lines) = mpsc::channel::<String>();
        self.wiring().inputs.insert(name.to_owned(), input);
        thread::spawn(move || {
            lines.iter().try_for_each(|line| stdin.write_all((line + "\n").as_bytes()))
        });

        let (wiring, to_client) = (self.wiring.clone(), self.to_client.clone());
        thread::spawn(move || lines_of(stdout).for_each(|line| route(&wiring, &to_client, line)));
        let label = name.to_owned();
        thread::spawn(move || lines_of(stderr).for_each(|line| eprintln!("[{label}] {line}")));
        self.ask(name, json!({"type": "init", "node_id": name, "node_ids": NAMES}))
    }

    /// `kill -9`.
    pub fn kill(&mut self, name: &str) {
        self.wiring().inputs.remove(name);
        if let Some(mut child) = self.children.remove(name) {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Sends a request, which must be an object, and returns its `msg_id`.
    pub fn send(&mut self, name: &str, mut body: Value) -> io::Result<u64> {
        self.next_msg_id += 1;
        body["msg_id"] = self.next_msg_id.into();
        let line = json!({"src": "c1", "dest": name, "body": body}).to_string();
        match self.wiring().inputs.get(name).map(|input| input.send(line)) {
            Some(Ok(())) => Ok(self.next_msg_id),
            _ => Err(io::Error::other(format!("{name} is not running"))),
        }
    }

    /// Sends a request and waits for the body of its reply. Replies to others are dropped.
    pub fn ask(&mut self, name: &str, body: Value) -> io::Result<Value> {
        let (msg_id, deadline) = (self.send(name, body)?, Instant::now() + PATIENCE);
        while let Ok(reply) =
            self.replies.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            if reply["in_reply_to"] == msg_id {
                return Ok(reply);
            }
        }
        Err(io::Error::other(format!("{name} did not answer")))
    }

    fn wiring(&self) -> MutexGuard<'_, Wiring> {
        self.wiring.lock().unwrap()
    }
}

impl Drop for Nodes {
    fn drop(&mut self) {
        NAMES.iter().for_each(|name| self.kill(name));
    }
}

pub fn nodes_in(sandbox: &Sandbox, flags: &str) -> Nodes {
    let data_dir = format!("--data-dir={}", sandbox.path("data").display());
    let flags = flags.split_whitespace().map(str::to_owned).chain([data_dir]);
    let mut nodes = Nodes::new(env!("CARGO_BIN_EXE_walnode"), flags.collect());
    NAMES.iter().for_each(|name| assert_eq!(nodes.start(name).unwrap()["type"], "init_ok"));
    nodes
}

/// Asks until the answer is not that the cluster is unavailable, or that the outcome is unknown.
pub fn insist(nodes: &mut Nodes, name: &str, request: &Value) -> Value {
    for _ in 0..200 {
        let reply = nodes.ask(name, request.clone()).unwrap();
        if !matches!(reply["code"].as_u64(), Some(0 | 11 | 13)) {
            return reply;
        }
        thread::sleep(Duration::from_millis(50));
    }
    panic!("{name} never serves {request}");
}

fn lines_of(pipe: impl io::Read) -> impl Iterator<Item = String> {
    BufReader::new(pipe).lines().map_while(Result::ok)
}

fn route(wiring: &Mutex<Wiring>, to_client: &Sender<Value>, line: String) {
    // A killed node's last line may be cut short.
    let Ok(mut message) = serde_json::from_str::<Value>(&line) else { return };
    let Some(dest) = message["dest"].as_str() else {
        return;
    };
    let wiring = wiring.lock().unwrap();
    if !NAMES.contains(&dest) {
        let _ = to_client.send(message["body"].take());
    } else if let Some(input) = wiring.inputs.get(dest) {
        let _ = input.send(line);
    }
}
