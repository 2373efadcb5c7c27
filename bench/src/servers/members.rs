//! Server processes on this machine, each with its address on 127.0.0.1.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow};
use rustix::process::Pid;
use tempfile::TempDir;

use crate::bench::Bench;
use crate::process::{Process, wait_for};

pub struct Members {
    pub all: Vec<Member>,
    /// It comes last, so that it is removed after they have been killed.
    pub dir: TempDir,
}

pub struct Member {
    pub process: Process,
    /// Where it takes clients.
    pub address: SocketAddr,
    command: Command,
}

impl Members {
    pub fn new(bench: &Bench) -> Result<Self> {
        Ok(Self { all: Vec::new(), dir: bench.new_dir()? })
    }

    pub fn start(&mut self, mut command: Command, address: SocketAddr) -> Result<()> {
        command.current_dir(&self.dir).stdin(Stdio::null()).stdout(Stdio::null());
        self.all.push(Member { process: Process::spawn(&mut command)?, address, command });
        Ok(())
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.all.iter().map(|member| member.address).collect()
    }

    pub fn processes(&self) -> Vec<Pid> {
        self.all.iter().map(|member| member.process.id()).collect()
    }

    /// Tries again and again, for as long as all of them run, since a server takes time to get ready.
    pub fn retry<T>(&mut self, what: &str, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let mut failure = anyhow!("nothing was tried");
        let outcome = wait_for(what, || {
            self.all.iter_mut().try_for_each(|member| member.process.ensure_running())?;
            Ok(attempt().map_err(|error| failure = error).ok())
        });
        outcome.with_context(|| format!("{failure:#}"))
    }
}

impl Member {
    /// Kills it if it still runs, and starts it again on its own files.
    pub fn restart(&mut self) -> Result<()> {
        self.process.kill()?;
        self.process = Process::spawn(&mut self.command)?;
        Ok(())
    }
}

/// Distinct ports that were free a moment ago.
pub fn free_addresses(count: usize) -> Result<Vec<SocketAddr>> {
    let listeners = (0..count).map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
    let listeners = listeners.collect::<Result<Vec<_>, _>>()?;
    Ok(listeners.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?)
}
