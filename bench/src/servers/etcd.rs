//! Three etcd members with their default settings on 127.0.0.1, and a client for their leader.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tokio::runtime::{self, Runtime};
use tokio::task::JoinSet;
use tokio::time::{timeout, timeout_at};

use super::grpc::Channel;
use super::{MEMBERS, Replicated, followers};
use crate::payloads::Sets;
use crate::process::{PATIENCE, Process, wait_for};

pub const SERVER: &str = "etcd";

pub struct Etcd {
    members: Vec<Process>,
    channels: Vec<Channel>,
    leader: usize,
    runtime: Runtime,
}

struct Status {
    leads: bool,
    /// One more than the number of writes applied.
    revision: u64,
}

impl Etcd {
    pub fn start(dir: &Path) -> Result<Self> {
        let addresses = free_addresses(2 * MEMBERS)?;
        let (clients, peers) = addresses.split_at(MEMBERS);
        let spawn = |member| Process::spawn(&mut command(dir, member, clients[member], peers));
        let mut members = (0..MEMBERS).map(spawn).collect::<Result<Vec<_>>>()?;
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let mut channels = Vec::new();
        for &address in clients {
            channels.push(wait_for("etcd to listen", || {
                members.iter_mut().try_for_each(Process::ensure_running)?;
                Ok(runtime.block_on(Channel::connect(address)).ok())
            })?);
        }
        let mut etcd = Self { members, channels, leader: 0, runtime };
        etcd.leader = wait_for("a leader", || {
            let statuses = (0..MEMBERS).map(|member| etcd.status(member));
            Ok(statuses.collect::<Result<Vec<_>>>()?.iter().position(|status| status.leads))
        })?;
        Ok(etcd)
    }

    fn status(&self, member: usize) -> Result<Status> {
        // The numbers of the fields in etcd's StatusResponse and ResponseHeader.
        const HEADER: u32 = 1;
        const LEADER: u32 = 4;
        const MEMBER_ID: u32 = 2;
        const REVISION: u32 = 3;

        let reply = self.run(self.channels[member].call("etcdserverpb.Maintenance/Status", &[]))?;
        let header = reply.message(HEADER)?;
        let leads = reply.integer(LEADER) == header.integer(MEMBER_ID);
        Ok(Status { leads, revision: header.integer(REVISION) })
    }

    fn run<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let bounded = async { timeout(PATIENCE, work).await };
        self.runtime.block_on(bounded).context("etcd does not answer")?
    }
}

impl Replicated for Etcd {
    fn write_until(&mut self, deadline: Instant, in_flight: usize) -> Result<u64> {
        let count = Arc::new(AtomicU64::new(0));
        let writer = |_| {
            let (channel, count) = (self.channels[self.leader].clone(), count.clone());
            async move {
                while Instant::now() < deadline {
                    put(&channel, count.fetch_add(1, Ordering::Relaxed)).await?;
                }
                Ok(())
            }
        };
        self.run(async {
            let writers: JoinSet<Result<()>> = (0..in_flight).map(writer).collect();
            writers.join_all().await.into_iter().collect::<Result<()>>()
        })?;
        Ok(count.load(Ordering::Relaxed))
    }

    fn verify(&mut self, count: u64) -> Result<()> {
        (0..MEMBERS).try_for_each(|member| {
            wait_for("a member to hold every write", || {
                Ok((self.status(member)?.revision == count + 1).then_some(()))
            })
        })
    }

    fn kill_leader(&mut self) -> Result<()> {
        ensure!(self.status(self.leader)?.leads, "the leader has changed");
        Ok(self.members[self.leader].kill()?)
    }

    fn write_to_survivors(&mut self, interval: Duration) -> Result<()> {
        self.run(async {
            let mut attempts = JoinSet::new();
            for (number, member) in (0..).zip(followers(self.leader)) {
                let channel = self.channels[member].clone();
                attempts.spawn(async move { put(&channel, number).await });
                let next = tokio::time::Instant::now() + interval;
                while let Ok(Some(attempt)) = timeout_at(next, attempts.join_next()).await {
                    if attempt?.is_ok() {
                        return Ok(());
                    }
                }
                tokio::time::sleep_until(next).await;
            }
            bail!("writes did not resume")
        })
    }
}

async fn put(channel: &Channel, number: u64) -> Result<()> {
    let (key, value) = (Sets::USUAL.key(number), Sets::USUAL.value(number));
    channel.call("etcdserverpb.KV/Put", &[key.as_bytes(), value.as_bytes()]).await.map(drop)
}

fn command(dir: &Path, member: usize, client: SocketAddr, peers: &[SocketAddr]) -> Command {
    let entries = peers.iter().enumerate().map(|(member, peer)| format!("m{member}=http://{peer}"));
    let mut command = Command::new(SERVER);
    command.current_dir(dir).stdout(Stdio::null()).args([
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

/// Distinct ports that were free a moment ago.
fn free_addresses(count: usize) -> Result<Vec<SocketAddr>> {
    let listeners = (0..count).map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
    let listeners = listeners.collect::<Result<Vec<_>, _>>()?;
    Ok(listeners.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?)
}
