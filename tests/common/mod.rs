//! Runs the real `walnode` binary for tests: a [`Sandbox`] to run it in, and a [`Node`] to talk to.

#![allow(dead_code, reason = "each test binary uses its own part of this module")]

mod node;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

#[allow(unused_imports, reason = "not every test binary names `Exit`")]
pub use node::{Exit, Node};
use serde_json::{Value, json};

pub const WALNODE: &str = env!("CARGO_BIN_EXE_walnode");

/// Turns a hang into a failure. No test comes near it, even on a crowded machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// A fresh working directory, with a temporary directory of its own at `tmp`.
pub struct Sandbox(tempfile::TempDir);

impl Sandbox {
    pub fn new() -> Self {
        let sandbox = Self(tempfile::tempdir().unwrap());
        fs::create_dir(sandbox.path("tmp")).unwrap();
        sandbox
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.0.path().join(relative)
    }

    /// `program` as run in the sandbox, with `walnode` on its `PATH`.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let inherited = std::env::var_os("PATH").unwrap_or_default();
        let ours = Path::new(WALNODE).parent().unwrap().to_owned();
        let path = [ours].into_iter().chain(std::env::split_paths(&inherited));
        let mut command = Command::new(program);
        command.current_dir(self.0.path()).env("PATH", std::env::join_paths(path).unwrap());
        command.env("TMPDIR", self.path("tmp")).env("LC_ALL", "C");
        // The docs have a user export some of these.
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"WALNODE_") {
                command.env_remove(name);
            }
        }
        command
    }

    /// Starts `sh -c script`. Begin its last command with `exec` if that is to get signals.
    pub fn shell(&self, script: &str) -> Node {
        Node::spawn(self.command("sh").args(["-c", script]))
    }

    /// Starts `walnode` with `arguments`, which are split at white space.
    pub fn walnode(&self, arguments: &str) -> Node {
        Node::spawn(self.command(WALNODE).args(arguments.split_whitespace()))
    }

    /// Starts a node whose files are in `data/n1` once it has had a bare request.
    pub fn node(&self, flags: &str) -> Node {
        self.walnode(&format!("--data-dir data {flags}"))
    }

    /// The names in a directory that end with `ending`, sorted.
    pub fn files(&self, directory: &str, ending: &str) -> Vec<String> {
        let name = |entry: fs::DirEntry| entry.file_name().into_string().unwrap();
        let names = fs::read_dir(self.path(directory)).unwrap().flatten().map(name);
        let mut names: Vec<_> = names.filter(|name| name.ends_with(ending)).collect();
        names.sort();
        names
    }

    /// Flips a bit of the first `text` in a file.
    pub fn damage(&self, file: &str, text: &str) {
        let mut bytes = fs::read(self.path(file)).unwrap();
        let found = memchr::memmem::find(&bytes, text.as_bytes());
        bytes[found.unwrap_or_else(|| panic!("{file} does not hold {text:?}"))] ^= 1;
        fs::write(self.path(file), bytes).unwrap();
    }
}

pub fn init(node: &str, members: &[&str]) -> Value {
    let body = json!({"type": "init", "msg_id": 1, "node_id": node, "node_ids": members});
    json!({"src": "c0", "dest": node, "body": body})
}

pub fn append(payload: impl AsRef<str>) -> Value {
    json!({"type": "wal_append", "payload": payload.as_ref()})
}

/// A request without fields, such as `wal_info`.
pub fn request(kind: &str) -> Value {
    json!({"type": kind})
}

#[track_caller]
pub fn number(reply: &Value, field: &str) -> u64 {
    reply[field].as_u64().unwrap_or_else(|| panic!("no number `{field}` in {reply}"))
}

/// Waits for background work to make `condition` true.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Says that a test cannot run here, past the harness, which hides what passing tests print.
/// Where `WALNODE_NO_SKIP` is set, as it is in CI, the test fails instead.
pub fn skip(why: &str) {
    assert!(std::env::var_os("WALNODE_NO_SKIP").is_none(), "this test cannot run here: {why}");
    let line = format!("SKIPPED {}: {why}\n", test_name());
    std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
}

/// The harness names each test's thread after it.
pub fn test_name() -> String {
    std::thread::current().name().unwrap_or_default().to_owned()
}
