//! A Redis server that syncs before each reply, and listens only on a private Unix socket.
//!
//! Its own snapshots and the rewriting of its log are off, so it does nothing but append.

use std::fs::File;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::Link;
use super::lines::{Lines, count_successes};
use crate::payloads::Sets;
use crate::process::{PATIENCE, Process, wait_for};

pub const SERVER: &str = "redis-server";
const SOCKET_NAME: &str = "socket";

pub struct Redis {
    _process: Process,
    /// Apart from the data, because a socket's path must be short.
    socket_dir: TempDir,
    input: UnixStream,
    output: Lines<UnixStream>,
}

impl Redis {
    pub fn start(dir: &Path) -> Result<Self> {
        let socket_dir = TempDir::new()?;
        let socket = socket_dir.path().join(SOCKET_NAME);
        let mut command = Command::new(SERVER);
        command.args(["--port", "0", "--unixsocketperm", "700", "--unixsocket"]).arg(&socket);
        command.args(["--appendonly", "yes", "--appendfsync", "always"]);
        command.args(["--save", "", "--auto-aof-rewrite-percentage", "0"]);
        let mut process = Process::spawn(command.current_dir(dir).stdout(Stdio::null()))?;
        let input = wait_for("Redis to listen", || {
            process.ensure_running()?;
            Ok(UnixStream::connect(&socket).ok())
        })?;
        input.set_read_timeout(Some(PATIENCE))?;
        let output = Lines::new(input.try_clone()?);
        let mut redis = Self { _process: process, socket_dir, input, output };
        redis.send(b"PING\r\n")?;
        count_successes(redis.output.read()?, "+PONG")?;
        Ok(redis)
    }

    /// Feeds it a file of `count` writes through `redis-cli --pipe`.
    pub fn pipe(&self, requests: File, count: u64) -> Result<()> {
        let report = self.cli(&["--pipe"], requests.into())?;
        ensure!(report.ends_with(&format!("errors: 0, replies: {count}")), "Redis said: {report}");
        Ok(())
    }

    /// Fails unless it was syncing, has had `count` writes, and shows the last.
    pub fn verify(&self, sets: Sets, count: u64) -> Result<()> {
        let ask = |words: &[&str]| self.cli(words, Stdio::null());
        ensure!(ask(&["CONFIG", "GET", "appendfsync"])?.ends_with("always"), "Redis did not sync");
        let calls = format!("cmdstat_set:calls={count},");
        ensure!(ask(&["INFO", "commandstats"])?.contains(&calls), "Redis missed writes");
        let value = ask(&["GET", &sets.key(count - 1)])?;
        ensure!(value == sets.value(count - 1), "Redis does not have the last write");
        Ok(())
    }

    fn cli(&self, words: &[&str], input: Stdio) -> Result<String> {
        let mut command = Command::new("redis-cli");
        command.arg("-s").arg(self.socket_dir.path().join(SOCKET_NAME)).args(words);
        let output = command.stdin(input).output()?;
        ensure!(output.status.success(), "redis-cli: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?.trim_end().to_owned())
    }
}

pub fn encode_set(sets: Sets, number: u64, out: &mut impl Write) -> Result<()> {
    let (key, value) = (sets.key(number), sets.value(number));
    Ok(write!(
        out,
        "*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${}\r\n{value}\r\n",
        key.len(),
        value.len()
    )?)
}

impl Link for Redis {
    fn encode(&self, sets: Sets, number: u64, out: &mut Vec<u8>) -> Result<()> {
        encode_set(sets, number, out)
    }

    fn send(&mut self, requests: &[u8]) -> Result<()> {
        Ok(self.input.write_all(requests)?)
    }

    fn receive(&mut self) -> Result<usize> {
        count_successes(self.output.read()?, "+OK")
    }
}
