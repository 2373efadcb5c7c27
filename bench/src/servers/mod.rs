//! The servers, which the benchmark starts and stops, and the clients that drive them.

pub mod cluster;
pub mod etcd;
mod grpc;
pub mod lines;
pub mod node;
pub mod redis;
mod router;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::payloads::Sets;

/// A connection that takes writes and gives a line in reply to each.
pub trait Link {
    /// Adds the request for write `number` to `out`.
    fn encode(&self, sets: Sets, number: u64, out: &mut Vec<u8>) -> Result<()>;

    fn send(&mut self, requests: &[u8]) -> Result<()>;

    /// Waits for replies, checks that each is a success, and counts them.
    fn receive(&mut self) -> Result<usize>;

    /// Makes the numbered writes, replacing each as its reply comes. Returns how many there were.
    fn write(
        &mut self,
        sets: Sets,
        mut numbers: impl Iterator<Item = u64>,
        in_flight: usize,
    ) -> Result<u64> {
        let (mut requests, mut waiting, mut acknowledged) = (Vec::new(), 0, 0);
        loop {
            requests.clear();
            for number in numbers.by_ref().take(in_flight - waiting) {
                self.encode(sets, number, &mut requests)?;
                waiting += 1;
            }
            if waiting == 0 {
                return Ok(acknowledged);
            }
            self.send(&requests)?;
            let replies = self.receive()?;
            ensure!(replies <= waiting, "more replies than requests");
            waiting -= replies;
            acknowledged += replies as u64;
        }
    }
}

/// Three members on this machine, with their leader elected.
pub trait Replicated {
    /// Writes to the leader until `deadline`, and returns how many writes were acknowledged.
    fn write_until(&mut self, deadline: Instant, in_flight: usize) -> Result<u64>;

    /// Fails unless the members hold the `count` writes that were made.
    fn verify(&mut self, count: u64) -> Result<()>;

    fn kill_leader(&mut self) -> Result<()>;

    /// Sends a write to the survivors in turn, one each `interval`, until any succeeds.
    fn write_to_survivors(&mut self, interval: Duration) -> Result<()>;
}

pub const MEMBERS: usize = 3;

/// The members other than `leader`, over and over.
fn followers(leader: usize) -> impl Iterator<Item = usize> {
    (0..MEMBERS).filter(move |&member| member != leader).cycle()
}
