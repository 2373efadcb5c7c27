//! A lone walnode process that reads stdin. That is a Unix socket, as Redis's is beside it.

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use rustix::process::Pid;
use tempfile::TempDir;

use super::clients::Clients;
use super::connection::Connection;
use super::protocol::{self, Reply, Writes};
use super::{Service, run};
use crate::bench::Bench;
use crate::process::Process;
use crate::turns::{Contender, Until};

pub struct Node {
    pub name: String,
    pub process: Process,
    /// From starting the process to its first reply.
    pub start_seconds: f64,
    clients: Clients<Writes>,
    dir: TempDir,
}

impl Node {
    pub fn start(bench: &Bench, flags: &[&str], writes: Writes) -> Result<Self> {
        Self::start_in(bench.new_dir()?, bench, flags, writes)
    }

    /// Ends its input, waits for a clean exit, and starts it again on the same files.
    pub fn restart(self, bench: &Bench, flags: &[&str]) -> Result<Self> {
        drop(self.clients.connections);
        self.process.finish()?;
        let mut node = Self::start_in(self.dir, bench, flags, self.clients.dialect)?;
        (node.name, node.clients.written) = (self.name, self.clients.written);
        Ok(node)
    }

    fn start_in(dir: TempDir, bench: &Bench, flags: &[&str], writes: Writes) -> Result<Self> {
        let mut command = Command::new(&bench.walnode);
        command.env_clear().arg("--data-dir").arg(dir.path()).args(flags);
        let start = Instant::now();
        let (process, socket) = Process::spawn_on_socket(command)?;
        let mut connection = Connection::unix(socket)?;
        run(protocol::ask(&mut connection, "wal_info")).with_context(|| process.complaints())?;
        let start_seconds = start.elapsed().as_secs_f64();
        let clients = Clients::new(writes, vec![connection]);
        Ok(Self { name: "walnode".to_owned(), process, start_seconds, clients, dir })
    }

    pub fn connection(&mut self) -> &mut Connection {
        &mut self.clients.connections[0]
    }

    /// Makes a request that has no fields.
    pub fn ask(&mut self, kind: &str) -> Result<Reply> {
        run(protocol::ask(self.connection(), kind)).with_context(|| self.process.complaints())
    }
}

impl Contender for Node {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn processes(&self) -> Vec<Pid> {
        vec![self.process.id()]
    }
}

impl Service for Node {
    fn write(&mut self, until: Until, in_flight: usize) -> Result<u64> {
        run(self.clients.write(until, in_flight)).with_context(|| self.process.complaints())
    }

    fn verify(&mut self) -> Result<()> {
        let (writes, count) = (self.clients.dialect, self.clients.written);
        run(writes.verify_alone(self.connection(), count))
    }
}
