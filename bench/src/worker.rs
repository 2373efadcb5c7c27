//! Runs a library in a process of its own, which can be stopped and whose memory is its own.
//!
//! The worker is this same program. It reads orders and prints answers, a line of JSON each.

use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::Pid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::libraries::Library;
use crate::libraries::load::Load;
use crate::process::{PATIENCE, Process};
use crate::report::Sample;
use crate::turns::Contender;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Task {
    Append(Load),
    Read { entries: u64 },
    Replay,
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub library: Library,
    pub dir: PathBuf,
    pub task: Task,
}

#[derive(Serialize, Deserialize)]
enum Order {
    Prepare,
    Work(Duration),
}

pub struct Worker {
    library: Library,
    process: Process,
    socket: BufReader<UnixStream>,
}

impl Worker {
    pub fn start(library: Library, dir: &Path, task: Task) -> Result<Self> {
        let job = serde_json::to_string(&Job { library, dir: dir.to_owned(), task })?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["--job", &job]);
        let (process, socket) = Process::spawn_on_socket(command)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { library, process, socket: BufReader::new(socket) })
    }

    /// Has all do a step of their untimed preparation, side by side.
    pub fn prepare_all(workers: &mut [Self]) -> Result<()> {
        workers.iter_mut().try_for_each(|worker| worker.order(&Order::Prepare))?;
        workers.iter_mut().try_for_each(Self::answer)
    }

    /// Has it work for `duration`, by its own clock.
    pub fn turn(&mut self, duration: Duration) -> Result<Sample> {
        self.order(&Order::Work(duration))?;
        self.answer()
    }

    /// Ends its turns, and returns its last answer once it has checked its work.
    pub fn finish<T: DeserializeOwned>(mut self) -> Result<T> {
        self.socket.get_ref().shutdown(Shutdown::Write)?;
        let answer = self.answer()?;
        self.process.finish()?;
        Ok(answer)
    }

    fn order(&mut self, order: &Order) -> Result<()> {
        let line = serde_json::to_string(order)? + "\n";
        self.socket.get_mut().write_all(line.as_bytes()).with_context(|| self.failure())
    }

    fn failure(&self) -> String {
        format!("{} failed: {}", self.library, self.process.complaints())
    }

    fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = String::new();
        self.socket.read_line(&mut line).with_context(|| self.failure())?;
        ensure!(!line.is_empty(), self.failure());
        Ok(serde_json::from_str(&line)?)
    }
}

impl Contender for Worker {
    fn name(&self) -> String {
        self.library.to_string()
    }

    fn processes(&self) -> Vec<Pid> {
        vec![self.process.id()]
    }
}

/// In the worker: carries out orders until they end.
pub fn take_turns(
    mut prepare: impl FnMut() -> Result<()>,
    mut turn: impl FnMut(Duration) -> Result<Sample>,
) -> Result<()> {
    std::io::stdin().lines().try_for_each(|line| match serde_json::from_str(&line?)? {
        Order::Prepare => prepare().and_then(answer),
        Order::Work(duration) => turn(duration).and_then(answer),
    })
}

/// In the worker: gives an answer.
pub fn answer(value: impl Serialize) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{}", serde_json::to_string(&value)?)?)
}
