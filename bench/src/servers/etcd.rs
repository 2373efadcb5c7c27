//! Three etcd members with their default settings on 127.0.0.1, and a client for their leader.

use std::cell::Cell;
use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use rustix::process::Pid;

use super::grpc::Channel;
use super::members::{Members, free_addresses};
use super::{MEMBERS, Replicated, Service, run};
use crate::bench::Bench;
use crate::payloads::Sets;
use crate::turns::{Contender, Until};

pub const SERVER: &str = "etcd";
pub const NAME: &str = "etcd";

pub struct Etcd {
    /// One connection, on which HTTP/2 keeps many requests in flight.
    channel: Channel,
    written: u64,
    members: Members,
}

impl Etcd {
    pub fn start(bench: &Bench) -> Result<Self> {
        let addresses = free_addresses(2 * MEMBERS)?;
        let (clients, peers) = addresses.split_at(MEMBERS);
        let mut members = Members::new(bench)?;
        for (member, &address) in clients.iter().enumerate() {
            members.start(command(member, address, peers), address)?;
        }
        let channel = run(Channel::connect(clients[await_leader(&mut members)?]))?;
        Ok(Self { channel, written: 0, members })
    }
}

impl Contender for Etcd {
    fn name(&self) -> String {
        NAME.to_owned()
    }

    fn processes(&self) -> Vec<Pid> {
        self.members.processes()
    }
}

impl Service for Etcd {
    fn write(&mut self, until: Until, in_flight: usize) -> Result<u64> {
        let started = Cell::new(0);
        let writer = |_| async {
            let mut channel = self.channel.clone();
            while until.allowance(started.get()) > 0 {
                Self::put(&mut channel, self.written + started.replace(started.get() + 1)).await?;
            }
            anyhow::Ok(())
        };
        run(try_join_all((0..in_flight).map(writer)))?;
        self.written += started.get();
        Ok(started.get())
    }

    fn verify(&mut self) -> Result<()> {
        self.await_applied(self.written)
    }
}

impl Replicated for Etcd {
    type Link = Channel;

    async fn connect(address: SocketAddr) -> Result<Channel> {
        Channel::connect(address).await
    }

    async fn put(channel: &mut Channel, number: u64) -> Result<()> {
        let (key, value) = (Sets::USUAL.key(number), Sets::USUAL.value(number));
        channel.call("etcdserverpb.KV/Put", &[&key, value.as_bytes()]).await.map(drop)
    }

    fn members(&mut self) -> &mut Members {
        &mut self.members
    }

    fn leader(&mut self) -> Result<usize> {
        await_leader(&mut self.members)
    }

    fn await_applied(&mut self, count: u64) -> Result<()> {
        self.members.addresses().into_iter().try_for_each(|address| {
            self.members.retry("a member to catch up", || {
                let applied = status(address)?.applied;
                ensure!(applied >= count, "it has applied {applied} of {count} writes");
                Ok(())
            })
        })
    }
}

struct Status {
    id: u64,
    leader: u64,
    applied: u64,
}

fn status(address: SocketAddr) -> Result<Status> {
    // The numbers of the fields in etcd's StatusResponse and ResponseHeader.
    const HEADER: u32 = 1;
    const LEADER: u32 = 4;
    const MEMBER_ID: u32 = 2;
    const REVISION: u32 = 3;

    let method = "etcdserverpb.Maintenance/Status";
    let reply = run(async { Channel::connect(address).await?.call(method, &[]).await })?;
    let header = reply.message(HEADER)?;
    // An empty store is at revision 1.
    let applied = header.integer(REVISION).saturating_sub(1);
    Ok(Status { id: header.integer(MEMBER_ID), leader: reply.integer(LEADER), applied })
}

fn await_leader(members: &mut Members) -> Result<usize> {
    let addresses = members.addresses();
    members.retry("a leader", || {
        let statuses = addresses.iter().copied().map(status).collect::<Result<Vec<_>>>()?;
        let leads = |member: &Status| statuses.iter().all(|it| it.leader == member.id);
        statuses.iter().position(leads).context("no leader is agreed on")
    })
}

fn command(member: usize, client: SocketAddr, peers: &[SocketAddr]) -> Command {
    let entries = peers.iter().enumerate().map(|(member, peer)| format!("m{member}=http://{peer}"));
    let mut command = Command::new(SERVER);
    command.args([
        format!("--name=m{member}"),
        format!("--listen-client-urls=http://{client}"),
        format!("--advertise-client-urls=http://{client}"),
        format!("--listen-peer-urls=http://{}", peers[member]),
        format!("--initial-advertise-peer-urls=http://{}", peers[member]),
        format!("--initial-cluster={}", entries.collect::<Vec<_>>().join(",")),
        "--logger=zap".to_owned(),
        "--log-level=error".to_owned(),
    ]);
    // The user's ETCD_* variables could point a member at real data.
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command
}
