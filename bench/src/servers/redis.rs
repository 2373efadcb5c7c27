//! A Redis server that syncs before each reply.
//!
//! Its own snapshots and the rewriting of its log are off, so it does nothing but append.

use std::fmt::Write;
use std::os::unix::net::UnixStream;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bytes::BytesMut;
use rustix::process::Pid;
use tempfile::TempDir;

use super::clients::{Clients, Dialect, put_all};
use super::connection::Connection;
use super::members::{Members, free_addresses};
use super::{Service, run};
use crate::bench::Bench;
use crate::payloads::{ENTRY_BYTES, Sets, text};
use crate::turns::{Contender, Until};

pub const SERVER: &str = "redis-server";
pub const NAME: &str = "Redis";

const SETS: Sets = Sets::USUAL;

#[derive(Clone, Copy)]
pub enum Writes {
    Set,
    /// Appends to a stream.
    Xadd,
}

#[derive(Clone, Copy)]
pub enum Sockets {
    Unix,
    Tcp { connections: usize },
}

pub struct Redis {
    clients: Clients<Writes>,
    members: Members,
}

impl Redis {
    pub fn start(bench: &Bench, writes: Writes, sockets: Sockets) -> Result<Self> {
        // The socket is apart from the data, because its path must be short.
        let (socket_dir, address) = (TempDir::new()?, free_addresses(1)?[0]);
        let socket = socket_dir.path().join("socket");
        let mut command = Command::new(SERVER);
        command.args(["--appendonly", "yes", "--appendfsync", "always"]);
        command.args(["--save", "", "--auto-aof-rewrite-percentage", "0"]);
        command.args(["--bind", &address.ip().to_string(), "--port"]);
        match sockets {
            Sockets::Unix => command.args(["0", "--unixsocket"]).arg(&socket),
            Sockets::Tcp { .. } => command.arg(address.port().to_string()),
        };
        let mut members = Members::new(bench)?;
        members.start(command, address)?;

        let connections = members.retry("Redis to listen", || match sockets {
            Sockets::Unix => Ok(vec![Connection::unix(UnixStream::connect(&socket)?)?]),
            Sockets::Tcp { connections } => {
                (0..connections).map(|_| run(Connection::tcp(address))).collect()
            }
        })?;
        let mut redis = Self { clients: Clients::new(writes, connections), members };
        let mode = redis.ask("CONFIG GET appendfsync")?;
        ensure!(mode.contains("always"), "Redis does not sync each write: {mode}");
        Ok(redis)
    }

    /// The whole reply to a command. A `PING` after it shows where that ends.
    fn ask(&mut self, command: &str) -> Result<String> {
        let (connection, mut reply) = (&mut self.clients.connections[0], String::new());
        run(async {
            connection.send(format!("{command}\r\nPING\r\n")).await?;
            while !reply.ends_with("+PONG\r\n") {
                reply += str::from_utf8(&connection.replies.one().await?)?;
            }
            Ok(reply)
        })
    }
}

impl Dialect for Writes {
    fn encode(&self, _: usize, number: u64, out: &mut BytesMut) {
        let value = match self {
            Self::Set => {
                put_all(&[b"*3\r\n$3\r\nSET\r\n$8\r\n", &SETS.key(number), b"\r\n"], out);
                SETS.value(number)
            }
            Self::Xadd => {
                out.extend_from_slice(b"*5\r\n$4\r\nXADD\r\n$3\r\nlog\r\n$1\r\n*\r\n$1\r\np\r\n");
                text(number, ENTRY_BYTES)
            }
        };
        write!(out, "${}\r\n{value}\r\n", value.len()).expect("a buffer grows");
    }

    fn acknowledges(&self, line: &[u8]) -> Option<bool> {
        match (self, line[0]) {
            // The reply to `XADD` is a length, and then the entry's id.
            (Self::Xadd, b'$') => Some(false),
            (Self::Xadd, b'0'..=b'9') | (Self::Set, b'+') => Some(true),
            _ => None,
        }
    }
}

impl Contender for Redis {
    fn name(&self) -> String {
        NAME.to_owned()
    }

    fn processes(&self) -> Vec<Pid> {
        self.members.processes()
    }
}

impl Service for Redis {
    fn write(&mut self, until: Until, in_flight: usize) -> Result<u64> {
        run(self.clients.write(until, in_flight))
    }

    fn verify(&mut self) -> Result<()> {
        let count = self.clients.written;
        let last = count.checked_sub(1).context("no write was made")?;
        let holds_all = match self.clients.dialect {
            Writes::Set => {
                let read = format!("GET {}", str::from_utf8(&SETS.key(last))?);
                self.ask("INFO commandstats")?.contains(&format!("cmdstat_set:calls={count},"))
                    && self.ask(&read)?.contains(SETS.value(last))
            }
            Writes::Xadd => self.ask("XLEN log")?.starts_with(&format!(":{count}\r\n")),
        };
        ensure!(holds_all, "Redis does not hold the {count} writes");
        Ok(())
    }
}
