//! A running process with all three of its streams in the test's hands.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::{self, JoinHandle};

use serde_json::{Value, json};

use super::{PATIENCE, number};

/// Threads drain its output, so sending never deadlocks. Dropping it kills the process.
pub struct Node {
    child: Child,
    stdin: Option<ChildStdin>,
    lines: Receiver<String>,
    stderr: Option<JoinHandle<String>>,
}

#[derive(Debug)]
pub struct Exit {
    /// `None` if a signal ended the process.
    pub code: Option<i32>,
    /// The lines that had not been taken yet.
    pub stdout: Vec<String>,
    pub stderr: String,
}

impl Exit {
    /// Whether stderr tells of nothing but compactions.
    pub fn is_quiet(&self) -> bool {
        self.stderr.lines().all(|line| line.starts_with("walnode: compacted "))
    }
}

impl Node {
    pub fn spawn(command: &mut Command) -> Self {
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().unwrap();
        let (stdout, mut stderr) = (child.stdout.take().unwrap(), child.stderr.take().unwrap());
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            for line in BufReader::new(stdout).split(b'\n') {
                let _ = sender.send(String::from_utf8_lossy(&line.unwrap()).into_owned());
            }
        });
        let stderr = thread::spawn(move || {
            let mut text = String::new();
            stderr.read_to_string(&mut text).unwrap();
            text
        });
        Self { stdin: child.stdin.take(), child, lines, stderr: Some(stderr) }
    }

    /// A process that has ended takes nothing, which its missing replies then show.
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        let _ = self.stdin.as_mut().expect("the input is open").write_all(bytes);
    }

    /// Sends all of `requests` in one write, and does not wait.
    pub fn send(&mut self, requests: impl IntoIterator<Item = Value>) {
        let text: String = requests.into_iter().map(|request| format!("{request}\n")).collect();
        self.send_bytes(text.as_bytes());
    }

    /// The next line of stdout, or `None` at its end.
    #[track_caller]
    pub fn line(&mut self) -> Option<String> {
        match self.lines.recv_timeout(PATIENCE) {
            Ok(line) => Some(line),
            Err(RecvTimeoutError::Disconnected) => None,
            Err(RecvTimeoutError::Timeout) => panic!("the process hangs: {:?}", self.kill()),
        }
    }

    /// The body of the next reply, whether it is bare or not.
    #[track_caller]
    pub fn reply(&mut self) -> Value {
        let Some(line) = self.line() else { panic!("no reply: {:?}", self.wait()) };
        let mut message: Value = serde_json::from_str(&line).unwrap();
        message.get_mut("body").map(Value::take).unwrap_or(message)
    }

    #[track_caller]
    pub fn ask(&mut self, request: Value) -> Value {
        self.send([request]);
        self.reply()
    }

    /// As [`Self::ask`], for a request that must succeed.
    #[track_caller]
    pub fn ok(&mut self, request: Value) -> Value {
        self.all_ok([request]).remove(0)
    }

    /// Pipelines requests that must all succeed.
    #[track_caller]
    pub fn all_ok(&mut self, requests: impl IntoIterator<Item = Value>) -> Vec<Value> {
        let mut count = 0;
        self.send(requests.into_iter().inspect(|_| count += 1));
        let mut replies = Vec::new();
        for _ in 0..count {
            let reply = self.reply();
            assert_ne!(reply["type"], "error", "{reply}");
            replies.push(reply);
        }
        replies
    }

    /// Every entry from `offset` on, as `wal_scan` shows it.
    pub fn scan(&mut self, mut offset: u64) -> Vec<Value> {
        let mut entries = Vec::new();
        loop {
            let mut page = self.ok(json!({"type": "wal_scan", "offset": offset}));
            offset = number(&page, "next_offset");
            match page["entries"].as_array_mut().unwrap() {
                page if page.is_empty() => return entries,
                page => entries.append(page),
            }
        }
    }

    /// Sends a signal such as `"TERM"`.
    pub fn signal(&self, name: &str) {
        let script = format!("kill -s {name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    /// Waits for the process to end while its input stays open.
    pub fn wait(&mut self) -> Exit {
        let stdout = std::iter::from_fn(|| self.line()).collect();
        let mut status = None;
        super::eventually("the process ends", || {
            status = self.child.try_wait().unwrap();
            status.is_some()
        });
        let stderr = self.stderr.take().expect("it ends once").join().unwrap();
        Exit { code: status.unwrap().code(), stdout, stderr }
    }

    /// Ends the input, and waits.
    pub fn finish(&mut self) -> Exit {
        self.stdin = None;
        self.wait()
    }

    /// As [`Self::finish`], for a process that must exit with 0 and have nothing more to say,
    /// other than what it has compacted.
    #[track_caller]
    pub fn close(&mut self) {
        let exit = self.finish();
        assert!(exit.code == Some(0) && exit.stdout.is_empty() && exit.is_quiet(), "{exit:?}");
    }

    /// `kill -9`. The last line of stdout may be cut short.
    pub fn kill(&mut self) -> Exit {
        self.child.kill().unwrap();
        self.finish()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
