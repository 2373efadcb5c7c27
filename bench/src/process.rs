//! A child process that does not outlive its run, and what Linux tells of its resources.

use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use tempfile::NamedTempFile;

/// How long anything may take to happen before its scenario fails.
pub const PATIENCE: Duration = Duration::from_secs(60);

const SHOWN_LINES: usize = 5;

pub struct Process {
    child: Child,
    stderr: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let stderr = NamedTempFile::new()?;
        let spawned = command.stderr(stderr.reopen()?).spawn();
        let child =
            spawned.with_context(|| format!("cannot start {}", command.get_program().display()))?;
        Ok(Self { child, stderr })
    }

    /// Starts it with a Unix socket as its stdin and stdout, and returns the other end.
    pub fn spawn_on_socket(mut command: Command) -> Result<(Self, UnixStream)> {
        let (ours, theirs) = UnixStream::pair()?;
        command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs));
        Ok((Self::spawn(&mut command)?, ours))
    }

    pub fn id(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// The last lines that it wrote to stderr.
    pub fn complaints(&self) -> String {
        let text = fs::read_to_string(&self.stderr).unwrap_or_default();
        let lines: Vec<_> = text.lines().collect();
        lines[lines.len().saturating_sub(SHOWN_LINES)..].join("\n")
    }

    pub fn is_running(&mut self) -> Result<bool> {
        Ok(self.child.try_wait()?.is_none())
    }

    pub fn ensure_running(&mut self) -> Result<()> {
        ensure!(self.is_running()?, "a server exited: {}", self.complaints());
        Ok(())
    }

    /// Waits for it to exit with success.
    pub fn finish(mut self) -> Result<()> {
        let status = wait_for("a process to exit", || Ok(self.child.try_wait()?))?;
        ensure!(status.success(), "{status}: {}", self.complaints());
        Ok(())
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.ensure_running()?;
        Ok(kill_process(self.id(), signal)?)
    }

    /// Sends SIGKILL, and waits for it to go.
    pub fn kill(&mut self) -> io::Result<()> {
        self.child.kill()?;
        self.child.wait().map(drop)
    }

    pub fn memory_bytes(&self) -> Result<f64> {
        proc_bytes(&self.proc_path("status"), "VmRSS")
    }

    pub fn peak_memory_bytes(&self) -> Result<f64> {
        proc_bytes(&self.proc_path("status"), "VmHWM")
    }

    /// Lowers the recorded peak to the present memory, and returns that.
    pub fn reset_peak_memory(&self) -> Result<f64> {
        fs::write(self.proc_path("clear_refs"), "5").context("cannot reset the peak memory")?;
        self.memory_bytes()
    }

    pub fn open_files(&self) -> Result<usize> {
        Ok(fs::read_dir(self.proc_path("fd"))?.count())
    }

    fn proc_path(&self, name: &str) -> String {
        format!("/proc/{}/{name}", self.child.id())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.kill();
    }
}

/// Lets this process, and those that it starts, open as many files as the system allows.
pub fn allow_many_files() -> Result<()> {
    let limit = getrlimit(Resource::Nofile);
    Ok(setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?)
}

/// The value of `name` in a file of `name: value` lines.
pub fn proc_field(path: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let field = fields.find(|(key, _)| key.trim() == name);
    Ok(field.with_context(|| format!("{path} has no {name}"))?.1.trim().to_owned())
}

pub fn proc_bytes(path: &str, name: &str) -> Result<f64> {
    Ok(proc_field(path, name)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}

/// Whether `program` is installed. If not, says that it is skipped.
pub fn is_installed(program: &str) -> bool {
    let status = Command::new(program).arg("--version").stdout(Stdio::null()).status();
    let found = status.is_ok_and(|status| status.success());
    if !found {
        eprintln!("  {program} is not installed, so it is skipped");
    }
    found
}

/// Asks until there is an answer.
pub fn wait_for<T>(what: &str, mut ask: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(answer) = ask()? {
            return Ok(answer);
        }
        ensure!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
