//! A child process that does not outlive its run, and what Linux tells of its resources.

use std::fs;
use std::io::{self, Read, Seek};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

/// How long anything may take to happen before its scenario fails.
pub const PATIENCE: Duration = Duration::from_secs(120);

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

    pub fn stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().expect("stdin is piped, and taken once")
    }

    pub fn stdout(&mut self) -> ChildStdout {
        self.child.stdout.take().expect("stdout is piped, and taken once")
    }

    /// The last lines that it wrote to stderr.
    pub fn complaints(&self) -> Result<String> {
        let (mut file, mut text) = (self.stderr.as_file(), String::new());
        file.rewind()?;
        file.read_to_string(&mut text)?;
        let lines: Vec<_> = text.lines().collect();
        Ok(lines[lines.len().saturating_sub(SHOWN_LINES)..].join("\n"))
    }

    pub fn ensure_running(&mut self) -> Result<()> {
        ensure!(self.child.try_wait()?.is_none(), "a server exited: {}", self.complaints()?);
        Ok(())
    }

    /// Waits for it to exit with success.
    pub fn finish(mut self) -> Result<()> {
        let status = self.child.wait()?;
        ensure!(status.success(), "{status}: {}", self.complaints()?);
        Ok(())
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
    let found = Command::new(program).arg("--version").stdout(Stdio::null()).status().is_ok();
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
        std::thread::sleep(Duration::from_millis(20));
    }
}
