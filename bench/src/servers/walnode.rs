//! `walnode serve`, alone or as a cluster, with its defaults but for the flags that are given.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bytes::BytesMut;
use rustix::process::Pid;
use serde_json::{Value, json};

use super::clients::{Clients, Dialect};
use super::connection::Connection;
use super::members::{Members, free_addresses};
use super::protocol::{self, Reply, Writes};
use super::tls::Tls;
use super::{Replicated, Service, run};
use crate::bench::Bench;
use crate::payloads::Sets;
use crate::turns::{Contender, Until};

#[derive(Clone, Copy)]
pub struct Setup<'a> {
    /// `None` for a lone server, which is not a cluster of one.
    pub founders: Option<usize>,
    pub flags: &'a [&'a str],
    pub has_tls: bool,
    pub writes: Writes,
    pub connections: usize,
}

impl Setup<'_> {
    pub fn lone(writes: Writes, connections: usize) -> Self {
        Self { founders: None, flags: &[], has_tls: false, writes, connections }
    }

    pub fn cluster(founders: usize, writes: Writes) -> Self {
        Self { founders: Some(founders), ..Self::lone(writes, 1) }
    }
}

pub struct Walnode {
    pub name: String,
    pub clients: Clients<Writes>,
    pub members: Members,
    is_lone: bool,
    tls: Option<Tls>,
}

impl Walnode {
    pub fn start(bench: &Bench, setup: Setup) -> Result<Self> {
        let addresses = free_addresses(setup.founders.unwrap_or(1))?;
        let names: Vec<_> = (0..addresses.len()).map(name_of).collect();
        let mut members = Members::new(bench)?;
        let tls = setup.has_tls.then(|| Tls::create(bench, members.dir.path(), &names));
        let tls = tls.transpose()?;
        let list = names.iter().zip(&addresses).map(|(name, address)| format!("{name}={address}"));
        let founding = format!("--cluster={}", list.collect::<Vec<_>>().join(","));
        for (name, &address) in names.iter().zip(&addresses) {
            let mut command = serve(bench, name, address);
            command.args(setup.flags).args(setup.founders.map(|_| &founding));
            command.args(tls.iter().flat_map(|_| Tls::flags(name)));
            members.start(command, address)?;
        }

        let (name, clients) = ("walnode".to_owned(), Clients::new(setup.writes, Vec::new()));
        let mut servers = Self { name, clients, members, is_lone: setup.founders.is_none(), tls };
        let leader = servers.leader()?;
        let connect = |_| servers.connect_to(leader);
        servers.clients.connections = (0..setup.connections).map(connect).collect::<Result<_>>()?;
        Ok(servers)
    }

    /// A connection that the member has been seen to serve.
    pub fn connect_to(&self, member: usize) -> Result<Connection> {
        run(async {
            let mut connection = open(self.members.all[member].address, self.tls.as_ref()).await?;
            protocol::ask(&mut connection, "wal_info").await?;
            Ok(connection)
        })
    }

    /// Asks a member until it answers with success, and its reply passes `check`.
    pub fn await_reply(
        &mut self,
        member: usize,
        request: &Value,
        check: impl Fn(&Reply) -> bool,
    ) -> Result<Reply> {
        let address = self.members.all[member].address;
        self.members.retry(&name_of(member), || {
            let reply = call(address, self.tls.as_ref(), request.clone())?;
            ensure!(check(&reply), "the last reply was {}", reply.0);
            Ok(reply)
        })
    }

    /// Starts an empty member that joins through the first, and returns its number.
    pub fn join(&mut self, bench: &Bench, flags: &[&str]) -> Result<usize> {
        let (member, address) = (self.members.all.len(), free_addresses(1)?[0]);
        let mut command = serve(bench, &name_of(member), address);
        command.args(flags).arg(format!("--join={}", self.members.all[0].address));
        self.members.start(command, address)?;
        Ok(member)
    }

    /// Undoes [`Self::join`].
    pub fn remove_last(&mut self) -> Result<()> {
        let name = name_of(self.members.all.len() - 1);
        // It must stay until the change is committed, and then exits by itself.
        let leaver = self.members.all.pop();
        self.await_reply(0, &json!({"type": "member_remove", "name": name}), |_| true)?;
        drop(leaver);
        Ok(std::fs::remove_dir_all(self.members.dir.path().join(name))?)
    }
}

impl Contender for Walnode {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn processes(&self) -> Vec<Pid> {
        self.members.processes()
    }
}

impl Service for Walnode {
    fn write(&mut self, until: Until, in_flight: usize) -> Result<u64> {
        run(self.clients.write(until, in_flight))
    }

    fn verify(&mut self) -> Result<()> {
        let (writes, count) = (self.clients.dialect, self.clients.written);
        if self.is_lone {
            return run(writes.verify_alone(&mut self.clients.connections[0], count));
        }
        self.await_applied(count)?;
        (0..self.members.all.len())
            .try_for_each(|member| run(writes.verify_last(&mut self.connect_to(member)?, count)))
    }
}

impl Replicated for Walnode {
    type Link = Connection;

    async fn connect(address: SocketAddr) -> Result<Connection> {
        Connection::tcp(address).await
    }

    async fn put(connection: &mut Connection, number: u64) -> Result<()> {
        let mut request = BytesMut::new();
        Writes::Sets(Sets::USUAL).encode(0, number, &mut request);
        connection.send(request).await?;
        Reply::read(connection).await.map(drop)
    }

    fn members(&mut self) -> &mut Members {
        &mut self.members
    }

    fn leader(&mut self) -> Result<usize> {
        let addresses = self.members.addresses();
        self.members.retry("a leader", || {
            let status = |&it| call(it, self.tls.as_ref(), json!({"type": "cluster_status"}));
            let statuses = addresses.iter().map(status).collect::<Result<Vec<_>>>()?;
            let leads = |member| statuses.iter().all(|it| it.0["leader"] == name_of(member));
            (0..addresses.len()).find(|&member| leads(member)).context("no leader is agreed on")
        })
    }

    fn await_applied(&mut self, count: u64) -> Result<()> {
        let has_all = |info: &Reply| info.number("next_offset").is_ok_and(|next| next >= count);
        let request = json!({"type": "wal_info"});
        (0..self.members.all.len())
            .try_for_each(|member| self.await_reply(member, &request, has_all).map(drop))
    }
}

fn name_of(member: usize) -> String {
    format!("n{}", member + 1)
}

fn serve(bench: &Bench, name: &str, address: SocketAddr) -> Command {
    let mut command = Command::new(&bench.walnode);
    // The user's WALNODE_* variables could point it at a real cluster.
    command.env_clear().args(["serve", "--data-dir=.", "--name", name]);
    command.arg(format!("--listen={address}"));
    command
}

async fn open(address: SocketAddr, tls: Option<&Tls>) -> Result<Connection> {
    match tls {
        Some(tls) => tls.connect(address).await,
        None => Connection::tcp(address).await,
    }
}

/// Makes a request on a connection of its own.
fn call(address: SocketAddr, tls: Option<&Tls>, request: Value) -> Result<Reply> {
    run(async { protocol::call(&mut open(address, tls).await?, request).await })
}
