//! One request at a time, to whichever server answers.

use std::time::Duration;

use anyhow::Context;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;
use tokio::time::{Instant, timeout_at};

use super::connection::Connection;
use super::failover::Failover;
use super::replies::{self, Refusal};
use crate::net::Address;

pub(crate) struct Client {
    failover: Failover,
    connection: Option<Connection>,
    /// How many connections have been made.
    connections: u64,
    /// When the client gives up, if it has been without progress since.
    deadline: Option<Instant>,
    runtime: Runtime,
}

impl Client {
    /// Connects only once there is something to ask. Each call blocks on `runtime`.
    pub fn new(failover: Failover, runtime: Runtime) -> Self {
        Self { failover, connection: None, connections: 0, deadline: None, runtime }
    }

    /// Sends a request that does no harm if it is repeated, to one server after another. Fails after
    /// the timeout, or with a [`Refusal`] that is not a matter of the server's state.
    pub fn ask<T: DeserializeOwned>(&mut self, request: &impl Serialize) -> anyhow::Result<T> {
        self.ask_and_wait(request, Duration::ZERO)
    }

    /// As [`Self::ask`], for a request that a sound server may hold for `wait`.
    pub fn ask_and_wait<T: DeserializeOwned>(
        &mut self,
        request: &impl Serialize,
        wait: Duration,
    ) -> anyhow::Result<T> {
        let request = serde_json::to_vec(request)?;
        let Self { failover, connection, connections, deadline, runtime } = self;
        let give_up_at = *deadline.get_or_insert(Instant::now() + wait + failover.timeout());
        let insist = async {
            loop {
                let mut current = match connection.take() {
                    Some(current) => current,
                    None => failover.connect().await.inspect(|_| *connections += 1)?,
                };
                let cause = match current.ask(&request, wait + failover.patience()).await {
                    Ok(reply) => match Refusal::find(&reply).filter(Refusal::may_pass) {
                        Some(refusal) => refusal.into(),
                        None => {
                            *connection = Some(current);
                            return anyhow::Ok(reply);
                        }
                    },
                    Err(cause) => cause,
                };
                failover.note_failure(current.address(), &cause);
            }
        };
        let reply = runtime.block_on(async { timeout_at(give_up_at, insist).await });
        let answer = replies::decode(&reply.map_err(|_| failover.timed_out())??)?;
        failover.note_progress();
        *deadline = None;
        Ok(answer)
    }

    /// Sends a request once, on the connection that gave the last reply. It may take all of the timeout.
    pub fn ask_same<T: DeserializeOwned>(&mut self, request: &impl Serialize) -> anyhow::Result<T> {
        let request = serde_json::to_vec(request)?;
        let mut connection = self.connection.take().context("the connection was lost")?;
        let reply = self.runtime.block_on(connection.ask(&request, self.failover.timeout()));
        let reply = reply.with_context(|| connection.address().to_string())?;
        self.connection = Some(connection);
        replies::decode(&reply)
    }

    /// Counts the last refusal as progress, so that the next request gets all of the timeout.
    pub fn accept_refusal(&mut self) {
        self.failover.note_progress();
        self.deadline = None;
    }

    /// Changes with each new connection.
    pub fn connections(&self) -> u64 {
        self.connections
    }

    /// Where the last reply came from.
    pub fn address(&self) -> Option<&Address> {
        self.connection.as_ref().map(Connection::address)
    }

    /// Leaves the present server, so that the next request goes to another.
    pub fn move_on(&mut self, cause: &anyhow::Error) {
        if let Some(connection) = self.connection.take() {
            self.failover.note_failure(connection.address(), cause);
        }
    }

    pub fn failover(&self) -> &Failover {
        &self.failover
    }
}
