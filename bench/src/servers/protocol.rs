//! What walnode is sent, on stdin and on a connection alike. Replies are in order, so need no ids.

use std::fmt::Write;

use anyhow::{Context, Result, ensure};
use bytes::BytesMut;
use serde_json::{Value, json};

use super::clients::{Dialect, put_all};
use super::connection::Connection;
use crate::payloads::{ENTRY_BYTES, Sets, text};

pub const NO_AUTOMATIC_SNAPSHOTS: &str = "--snapshot-every-bytes=0";

#[derive(Clone, Copy)]
pub enum Writes {
    /// Entries that are only stored.
    Appends,
    Sets(Sets),
    /// The same with `producer` and `sequence`, for one connection.
    NumberedSets(Sets),
    /// Messages, each to the topic that is named by its key.
    Messages(Sets),
}

impl Dialect for Writes {
    fn encode(&self, _: usize, number: u64, out: &mut BytesMut) {
        const APPEND: &[u8] = br#"{"type":"wal_append","payload":""#;
        const SEND: &[u8] = br#"{"type":"send","key":""#;
        match *self {
            Self::Appends => put_all(&[APPEND, text(number, ENTRY_BYTES).as_bytes()], out),
            Self::Sets(sets) | Self::NumberedSets(sets) => {
                let (key, value) = (sets.key(number), sets.value(number).as_bytes());
                put_all(&[APPEND, b"set ", &key, b"=", value], out);
            }
            Self::Messages(sets) => {
                let (topic, message) = (sets.key(number), sets.value(number).as_bytes());
                put_all(&[SEND, &topic, br#"","msg":""#, message], out);
            }
        }
        if let Self::NumberedSets(_) = self {
            writeln!(out, r#"","producer":"bench","sequence":{number}}}"#).expect("a buffer grows");
        } else {
            out.extend_from_slice(b"\"}\n");
        }
    }

    fn acknowledges(&self, line: &[u8]) -> Option<bool> {
        let success: &[u8] = match self {
            Self::Messages(_) => br#"{"type":"send_ok""#,
            _ => br#"{"type":"wal_append_ok""#,
        };
        line.starts_with(success).then_some(true)
    }
}

impl Writes {
    /// Fails unless a lone node has had exactly `count` writes, all durable, and shows the last.
    pub async fn verify_alone(self, connection: &mut Connection, count: u64) -> Result<()> {
        let info = ask(connection, "wal_info").await?;
        let is_whole = info.number("next_offset")? == count && info.0["fsynced"] == true;
        ensure!(is_whole, "after {count} writes, the log is {}", info.0);
        self.verify_last(connection, count).await
    }

    /// Fails unless the last of `count` writes can be read.
    pub async fn verify_last(self, connection: &mut Connection, count: u64) -> Result<()> {
        let last = count.checked_sub(1).context("no write was made")?;
        let key = |sets: Sets| String::from_utf8_lossy(&sets.key(last)).into_owned();
        let is_there = match self {
            Self::Appends => {
                // Writes on other connections may have come after it.
                let offset = count.saturating_sub(1000);
                let page = call(connection, json!({"type": "wal_scan", "offset": offset})).await?;
                let mut entries = page.0["entries"].as_array().into_iter().flatten();
                entries.any(|entry| entry["payload"] == text(last, ENTRY_BYTES))
            }
            Self::Sets(sets) | Self::NumberedSets(sets) => {
                let read = call(connection, json!({"type": "read", "key": key(sets)})).await?;
                read.0["value"] == sets.value(last)
            }
            Self::Messages(sets) => {
                let (topic, offset) = (key(sets), last / sets.keys);
                let read = json!({
                    "type": "partition_read", "topic": topic, "partition": 0, "offset": offset,
                });
                call(connection, read).await?.0["message"] == sets.value(last)
            }
        };
        ensure!(is_there, "the last write cannot be read");
        Ok(())
    }
}

/// A reply that is known to be a success.
pub struct Reply(pub Value);

impl Reply {
    pub async fn read(connection: &mut Connection) -> Result<Self> {
        let reply: Value = serde_json::from_slice(&connection.replies.one().await?)?;
        let is_success = reply["type"].as_str().is_some_and(|kind| kind.ends_with("_ok"));
        ensure!(is_success, "a request got {reply}");
        Ok(Self(reply))
    }

    pub fn number(&self, field: &str) -> Result<u64> {
        self.0[field].as_u64().with_context(|| format!("no {field} in {}", self.0))
    }
}

/// Makes a request that has no fields.
pub async fn ask(connection: &mut Connection, kind: &str) -> Result<Reply> {
    call(connection, json!({"type": kind})).await
}

pub async fn call(connection: &mut Connection, request: Value) -> Result<Reply> {
    connection.send(format!("{request}\n")).await?;
    Reply::read(connection).await.with_context(|| request["type"].to_string())
}
