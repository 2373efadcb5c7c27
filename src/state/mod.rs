//! The node's state machine: keys and topics.
//!
//! Its collections share their structure, so the clone that a snapshot is written from costs nothing
//! but what later writes change.

pub(crate) mod command;
mod items;
mod json;
pub(crate) mod topics;

use serde::{Deserialize, Serialize};

pub(crate) use json::Json;
use topics::{PartitionId, Topics};

pub(crate) use crate::cluster::Command;
use crate::cluster::Replicable;
use crate::error::Result;
use crate::log::format::record::record_bytes;
use crate::log::{Entry, Kind, Log};
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::store::StateMachine;
use crate::store::engine::Engine;
use crate::units::Offset;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct State {
    pub keys: imbl::HashMap<Json, Json>,
    pub topics: Topics,
}

/// What an entry did.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    Done,
    /// A `cas` found no such key. Here and below, the JSON is cut short for an error message.
    Absent(String),
    /// A `cas` found this value instead.
    Mismatch(String),
    /// A message got this offset in its partition.
    Sent(u64),
}

impl StateMachine for State {
    type Output = Outcome;

    fn apply(&mut self, entry: Entry<'_>) -> Outcome {
        self.try_apply(entry).unwrap_or(Outcome::Done)
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> Result<()> {
        items::write(&self.keys, &self.topics, writer)
    }

    fn restore(reader: &mut SnapshotReader) -> Result<Self> {
        let (keys, topics) = items::read(reader)?;
        Ok(Self { keys, topics })
    }

    fn compacted(&mut self, first_offset: Offset) {
        self.topics.expire(first_offset);
    }
}

impl State {
    /// `None` for an entry that leaves the state alone.
    fn try_apply(&mut self, entry: Entry<'_>) -> Option<Outcome> {
        let text = std::str::from_utf8(entry.payload).ok()?;
        match entry.kind {
            Kind::PLAIN => match text.split_at_checked(4)? {
                ("set ", assignment) => {
                    let (key, value) = assignment.split_once('=')?;
                    self.keys.insert(Json::string(key), Json::string(value));
                }
                ("del ", key) => _ = self.keys.remove(&Json::string(key)),
                _ => return None,
            },
            Kind::WRITE => {
                let command::Write { key, value } = serde_json::from_str(text).ok()?;
                self.keys.insert(key, value);
            }
            Kind::CAS => {
                let cas: command::Cas = serde_json::from_str(text).ok()?;
                match self.keys.get(&cas.key) {
                    None if !cas.create_if_not_exists => {
                        return Some(Outcome::Absent(cas.key.to_string()));
                    }
                    Some(value) if *value != cas.from => {
                        return Some(Outcome::Mismatch(value.to_string()));
                    }
                    _ => _ = self.keys.insert(cas.key, cas.to),
                }
            }
            Kind::MESSAGE => {
                let message: command::Message<'_> = serde_json::from_str(text).ok()?;
                let id = PartitionId::new(&message.topic, message.partition);
                let offset = self.topics.send(id, entry.offset, record_bytes(text.len()));
                return Some(Outcome::Sent(offset));
            }
            Kind::COMMIT => {
                let commit: command::Commit = serde_json::from_str(text).ok()?;
                for each in commit.offsets {
                    let id = PartitionId::new(&each.topic, each.partition);
                    self.topics.commit(&commit.group, id, each.offset, commit.rewind);
                }
            }
            _ => return None,
        }
        Some(Outcome::Done)
    }
}

/// All that the reply to a write needs to know of its entry. A leader sends it to whoever forwarded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub offset: u64,
    pub outcome: Outcome,
    /// For a message, the first offset of the segment that took it.
    pub segment: u64,
}

impl Replicable for State {
    type Receipt = Receipt;

    fn accepts(kind: Kind) -> bool {
        [Kind::PLAIN, Kind::WRITE, Kind::CAS, Kind::MESSAGE, Kind::COMMIT].contains(&kind)
    }

    fn receipt(outcome: Outcome, offset: Offset, log: &Log) -> Receipt {
        let segment = match outcome {
            Outcome::Sent(_) => log.segment_for(offset).first().0,
            _ => 0,
        };
        Receipt { offset: offset.0, outcome, segment }
    }
}

impl Engine<State> {
    pub fn apply_with_receipt(&self, entry: Entry<'_>) -> Receipt {
        State::receipt(self.apply(entry), entry.offset, self.log())
    }
}
