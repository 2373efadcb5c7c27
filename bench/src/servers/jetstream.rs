//! NATS servers with one JetStream stream in files, which every one of them keeps a replica of.
//!
//! They sync each write, which needs version 2.10 or later; an older one refuses the setting.

use std::fmt::Write;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::BytesMut;
use rustix::process::Pid;
use serde_json::{Value, json};

use super::clients::{Clients, Dialect};
use super::connection::Connection;
use super::members::{Members, free_addresses};
use super::{Service, run};
use crate::bench::Bench;
use crate::payloads::{ENTRY_BYTES, text};
use crate::turns::{Contender, Until};

pub const SERVER: &str = "nats-server";
pub const NAME: &str = "JetStream";

/// A request that comes while there is no leader is never answered.
const API_PATIENCE: Duration = Duration::from_millis(500);

pub struct JetStream {
    pub clients: Clients<Publishes>,
    members: Members,
    leader: usize,
}

impl JetStream {
    pub fn start(bench: &Bench, replicas: usize, connections: usize) -> Result<Self> {
        let addresses = free_addresses(2 * replicas)?;
        let (for_clients, for_routes) = addresses.split_at(replicas);
        let mut members = Members::new(bench)?;
        for (member, &address) in for_clients.iter().enumerate() {
            let path = members.dir.path().join(format!("{member}.conf"));
            std::fs::write(&path, config(member, address, for_routes).to_string())?;
            let mut command = Command::new(SERVER);
            command.arg("--config").arg(path);
            members.start(command, address)?;
        }

        let stream = json!({"name": "log", "storage": "file", "num_replicas": replicas});
        members.retry("a stream", || api(for_clients[0], "STREAM.CREATE.log", &stream))?;
        let leader = members.retry("the stream's replicas", || {
            let info = current_stream(for_clients[0], replicas)?;
            if replicas == 1 { Ok(0) } else { leader_in(&info) }
        })?;
        let connect = |number| run(subscribe(for_clients[leader], format!("r{number}")));
        let connections = (0..connections).map(connect).collect::<Result<_>>()?;
        Ok(Self { clients: Clients::new(Publishes, connections), members, leader })
    }

    /// A connection to a follower, whose own replica feeds it each new message.
    pub fn follow(&mut self) -> Result<Connection> {
        let (addresses, mut attempts) = (self.members.addresses(), 0);
        // The servers choose where a consumer lives, so one is made until they choose a follower.
        self.members.retry("a consumer on a follower", || {
            attempts += 1;
            let name = format!("reader{attempts}");
            let consumer = json!({"stream_name": "log", "config": {
                "name": name, "deliver_subject": name, "deliver_policy": "new",
                "ack_policy": "none", "mem_storage": true, "num_replicas": 1,
            }});
            let created = api(addresses[0], &format!("CONSUMER.CREATE.log.{name}"), &consumer)?;
            let host = leader_in(&created)?;
            if host == self.leader {
                api(addresses[0], &format!("CONSUMER.DELETE.log.{name}"), &json!({}))?;
            }
            ensure!(host != self.leader, "the consumer is on the leader");
            run(subscribe(addresses[host], name))
        })
    }
}

/// Messages for the stream, each of which asks for an acknowledgement on its connection's subject.
pub struct Publishes;

impl Dialect for Publishes {
    fn encode(&self, connection: usize, number: u64, out: &mut BytesMut) {
        let payload = text(number, ENTRY_BYTES);
        write!(out, "PUB log r{connection} {ENTRY_BYTES}\r\n{payload}\r\n")
            .expect("a buffer grows");
    }

    fn acknowledges(&self, line: &[u8]) -> Option<bool> {
        // A server goes on for minutes without an answer to its `PING`.
        let is_other = [&b"MSG "[..], b"PING", b"INFO "].iter().any(|it| line.starts_with(it));
        if is_other { Some(false) } else { line.starts_with(br#"{"stream":"#).then_some(true) }
    }
}

impl Contender for JetStream {
    fn name(&self) -> String {
        NAME.to_owned()
    }

    fn processes(&self) -> Vec<Pid> {
        self.members.processes()
    }
}

impl Service for JetStream {
    fn write(&mut self, until: Until, in_flight: usize) -> Result<u64> {
        run(self.clients.write(until, in_flight))
    }

    fn verify(&mut self) -> Result<()> {
        let addresses = self.members.addresses();
        let ask = || current_stream(addresses[self.leader], addresses.len());
        let info = self.members.retry("the replicas to catch up", ask)?;
        let (held, count) = (&info["state"]["messages"], self.clients.written);
        ensure!(*held == count, "the stream holds {held} of {count} messages");
        ensure!(addresses.len() == 1 || leader_in(&info)? == self.leader, "the leader has changed");
        Ok(())
    }
}

/// A server's configuration file may be JSON.
fn config(member: usize, address: SocketAddr, for_routes: &[SocketAddr]) -> Value {
    let mut config = json!({
        "server_name": format!("m{member}"),
        "listen": address.to_string(),
        "jetstream": {"store_dir": format!("m{member}"), "sync_interval": "always"},
    });
    if for_routes.len() > 1 {
        let routes: Vec<_> = for_routes.iter().map(|route| format!("nats://{route}")).collect();
        let listen = for_routes[member].to_string();
        config["cluster"] = json!({"name": "bench", "listen": listen, "routes": routes});
    }
    config
}

/// The stream's description, if all its replicas are up to date.
fn current_stream(address: SocketAddr, replicas: usize) -> Result<Value> {
    let info = api(address, "STREAM.INFO.log", &json!({}))?;
    let followers = info["cluster"]["replicas"].as_array().into_iter().flatten();
    let current = followers.filter(|it| it["current"] == true && it["lag"].is_null()).count();
    ensure!(current + 1 == replicas, "the stream's cluster is {}", info["cluster"]);
    Ok(info)
}

fn leader_in(info: &Value) -> Result<usize> {
    let number = info["cluster"]["leader"].as_str().and_then(|name| name.strip_prefix('m'));
    Ok(number.context("there is no leader")?.parse()?)
}

/// Makes a request of JetStream, on a connection of its own.
fn api(address: SocketAddr, subject: &str, request: &Value) -> Result<Value> {
    let (inbox, request) = (format!("api{}", fastrand::u64(..)), request.to_string());
    let publish = format!("PUB $JS.API.{subject} {inbox} {}\r\n{request}\r\n", request.len());
    let reply = run(async {
        let mut connection = subscribe(address, inbox).await?;
        connection.send(publish).await?;
        tokio::time::timeout(API_PATIENCE, next_message(&mut connection)).await?
    })?;
    let reply: Value = serde_json::from_slice(&reply)?;
    ensure!(reply["error"].is_null(), "{subject} got {}", reply["error"]);
    Ok(reply)
}

async fn subscribe(address: SocketAddr, subject: String) -> Result<Connection> {
    let mut connection = Connection::tcp(address).await?;
    connection
        .send(format!("CONNECT {{\"verbose\":false}}\r\nSUB {subject} 1\r\nPING\r\n"))
        .await?;
    while !connection.replies.one().await?.starts_with(b"PONG") {}
    Ok(connection)
}

/// The payload of the next message, which must be one line.
pub async fn next_message(connection: &mut Connection) -> Result<Vec<u8>> {
    while !connection.replies.one().await?.starts_with(b"MSG ") {}
    Ok(connection.replies.one().await?.trim_ascii_end().to_vec())
}
