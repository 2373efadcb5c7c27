//! Three walnode processes, and a client that writes to their leader.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::lines::{self, count_successes};
use super::node::{self, APPENDED, Reply};
use super::router::{IDS, Router};
use super::{Link, MEMBERS, Replicated, followers};
use crate::bench::Bench;
use crate::payloads::Sets;
use crate::process::{PATIENCE, Process, wait_for};

pub struct Cluster {
    pub nodes: Vec<Process>,
    pub leader: usize,
    router: Arc<Router>,
    replies: Receiver<Vec<u8>>,
}

impl Cluster {
    pub fn start(bench: &Bench, dir: &Path, flags: &[&str]) -> Result<Self> {
        let spawn = |_| Process::spawn(&mut node::command(bench, dir, flags));
        let mut nodes = (0..MEMBERS).map(spawn).collect::<Result<Vec<_>>>()?;
        let (router, replies) = Router::join(&mut nodes);
        let mut cluster = Self { nodes, leader: 0, router, replies };
        for (member, id) in IDS.iter().enumerate() {
            cluster.call(member, node::init(id, &IDS))?;
        }
        ensure!(cluster.ask(0, "wal_stats")?.0["role"].is_string(), "the nodes formed no cluster");
        cluster.leader = wait_for("a leader", || cluster.agreed_leader())?;
        Ok(cluster)
    }

    fn agreed_leader(&self) -> Result<Option<usize>> {
        let named = |member| Ok(self.ask(member, "wal_stats")?.0["leader"].take());
        let names = (0..MEMBERS).map(named).collect::<Result<Vec<_>>>()?;
        Ok(IDS.iter().position(|id| names.iter().all(|name| name == id)))
    }

    /// Makes a request that has no fields.
    pub fn ask(&self, member: usize, kind: &str) -> Result<Reply> {
        self.call(member, json!({"type": kind}))
    }

    fn call(&self, member: usize, body: Value) -> Result<Reply> {
        self.router.send(member, node::message(IDS[member], body.clone()).as_bytes())?;
        Reply::to(&body, &self.next_replies()?)
    }

    fn next_replies(&self) -> Result<Vec<u8>> {
        self.replies.recv_timeout(PATIENCE).context("the cluster does not answer")
    }

    pub fn set_cut_off(&self, member: usize, cut_off: bool) {
        self.router.set_cut_off(member, cut_off);
    }

    /// Waits until `member` has applied the entries below `offset`.
    pub fn await_offset(&self, member: usize, offset: u64) -> Result<()> {
        wait_for("a member to catch up", || {
            Ok((self.ask(member, "wal_info")?.number("next_offset")? >= offset).then_some(()))
        })
    }
}

impl Link for Cluster {
    fn encode(&self, sets: Sets, number: u64, out: &mut Vec<u8>) -> Result<()> {
        node::encode_set(IDS[self.leader], sets, number, out)
    }

    fn send(&mut self, requests: &[u8]) -> Result<()> {
        self.router.send(self.leader, requests)
    }

    fn receive(&mut self) -> Result<usize> {
        count_successes(&self.next_replies()?, APPENDED)
    }
}

impl Replicated for Cluster {
    fn write_until(&mut self, deadline: Instant, in_flight: usize) -> Result<u64> {
        self.write(Sets::USUAL, (0..).take_while(|_| Instant::now() < deadline), in_flight)
    }

    fn verify(&mut self, count: u64) -> Result<()> {
        let last = count.checked_sub(1).context("no write was made")?;
        (0..MEMBERS).try_for_each(|member| self.await_offset(member, count))?;
        let read = self.call(self.leader, json!({"type": "read", "key": Sets::USUAL.key(last)}))?;
        ensure!(read.0["value"] == Sets::USUAL.value(last), "the last write is not in the state");
        Ok(())
    }

    fn kill_leader(&mut self) -> Result<()> {
        let role = self.ask(self.leader, "wal_stats")?.0["role"].take();
        ensure!(role == "leader", "the leader has become a {role}");
        Ok(self.nodes[self.leader].kill()?)
    }

    fn write_to_survivors(&mut self, interval: Duration) -> Result<()> {
        let give_up = Instant::now() + PATIENCE;
        for (number, member) in (0..).zip(followers(self.leader)) {
            let (mut request, next) = (Vec::new(), Instant::now() + interval);
            node::encode_set(IDS[member], Sets::USUAL, number, &mut request)?;
            self.router.send(member, &request)?;
            let left = || next.saturating_duration_since(Instant::now());
            while let Ok(replies) = self.replies.recv_timeout(left()) {
                if lines::split(&replies).any(|reply| count_successes(reply, APPENDED).is_ok()) {
                    return Ok(());
                }
            }
            if next > give_up {
                break;
            }
        }
        bail!("writes did not resume")
    }
}
