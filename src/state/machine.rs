//! The state, and what each kind of entry does to it.

use super::command;
use super::items::{self, Keys};
use super::json::Json;
use super::precondition::{Precondition, without_precondition};
use super::producers::Producers;
use super::receipt::{Outcome, Receipt};
use super::topics::{PartitionId, Topics};
use crate::error::Result;
use crate::log::format::record::record_bytes;
use crate::log::{Entry, Kind};
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::store::StateMachine;
use crate::store::hints::Hints;
use crate::units::Offset;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct State {
    pub keys: Keys,
    pub topics: Topics,
    producers: Producers,
    /// The entries still in the log whose precondition failed. They stored nothing, so no reader is
    /// shown them.
    void: imbl::OrdSet<Offset>,
}

impl StateMachine for State {
    type Output = Receipt;

    const HINTS: Hints =
        Hints { is_deletion: Some(is_deletion), describes_entries: Some(items::describes_entries) };

    fn apply(&mut self, entry: Entry<'_>) -> Receipt {
        self.topics.recent.note_entry(entry.offset);
        if let Some((precondition, payload)) = Precondition::split(entry.kind, entry.payload) {
            return self.apply_conditional(
                precondition,
                Entry { kind: precondition.ack.kind(), payload, ..entry },
            );
        }
        let outcome = self.change(entry, None).unwrap_or(Outcome::Done);
        Receipt { offset: entry.offset.0, outcome, segment: 0, first: None }
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> Result<()> {
        items::write(&self.keys, &self.topics, writer)?;
        items::write_producers(&self.producers, &self.void, writer)
    }

    fn restore(reader: &mut SnapshotReader) -> Result<Self> {
        let items::Parts { keys, topics, producers, void } = items::read(reader)?;
        Ok(Self { keys, topics, producers, void })
    }

    fn compacted(&mut self, first_offset: Offset) {
        self.topics.expire(first_offset);
        while self.void.get_min().is_some_and(|&offset| offset < first_offset) {
            self.void.remove_min();
        }
    }
}

fn is_deletion(kind: Kind, payload: &[u8]) -> bool {
    let (kind, payload) = without_precondition(kind, payload);
    kind == Kind::PLAIN && payload.starts_with(b"del ")
}

impl State {
    /// Whether the applied entry at `offset` is a write that was turned down after it entered the log.
    pub fn is_void(&self, offset: Offset) -> bool {
        self.void.contains(&offset)
    }

    /// Whether an entry is what its kind says. A plain one may hold any bytes.
    pub(super) fn can_parse(kind: Kind, payload: &[u8]) -> bool {
        let (kind, payload) = without_precondition(kind, payload);
        let text = || std::str::from_utf8(payload).unwrap_or_default();
        match kind {
            Kind::PLAIN | Kind::LOST => true,
            Kind::WRITE => serde_json::from_str::<command::Write>(text()).is_ok(),
            Kind::CAS => serde_json::from_str::<command::Cas>(text()).is_ok(),
            Kind::MESSAGE => serde_json::from_str::<command::Message<'_>>(text()).is_ok(),
            Kind::COMMIT => serde_json::from_str::<command::Commit>(text()).is_ok(),
            _ => false,
        }
    }

    pub(super) fn producers(&self) -> &Producers {
        &self.producers
    }

    /// Applies `entry`, the part that follows `precondition` in the log, if the precondition holds.
    fn apply_conditional(&mut self, precondition: Precondition, entry: Entry<'_>) -> Receipt {
        if let Some(number) = precondition.number
            && !precondition.is_vetted
            && let Some(receipt) = self.producers.answer_out_of_turn(number)
        {
            self.void.insert(entry.offset);
            return receipt;
        }
        let outcome = match precondition.expected_offset {
            Some(end) if precondition.is_refused => Outcome::Misplaced(end),
            expected_offset => {
                let to_test = expected_offset.filter(|_| !precondition.is_vetted);
                self.change(entry, to_test).unwrap_or(Outcome::Done)
            }
        };
        if let Outcome::Misplaced(_) = outcome {
            self.void.insert(entry.offset);
        }
        let segment = if let Outcome::Sent(_) = outcome { precondition.segment } else { 0 };
        let first = precondition.number.map(|_| precondition.ack);
        let receipt = Receipt { offset: entry.offset.0, outcome, segment, first };
        if let Some(number) = precondition.number {
            self.producers.record(number, receipt.clone());
        }
        receipt
    }

    /// `None` for an entry that leaves the state alone.
    fn change(&mut self, entry: Entry<'_>, expected_offset: Option<u64>) -> Option<Outcome> {
        let text = || std::str::from_utf8(entry.payload).ok();
        match entry.kind {
            Kind::PLAIN => match entry.payload.first_chunk()? {
                b"set " => {
                    let (key, value) = text()?["set ".len()..].split_once('=')?;
                    self.keys.insert(Json::string(key), Json::string(value));
                }
                b"del " => _ = self.keys.remove(&Json::string(&text()?["del ".len()..])),
                _ => return None,
            },
            Kind::WRITE => {
                let command::Write { key, value } = serde_json::from_str(text()?).ok()?;
                self.keys.insert(key, value);
            }
            Kind::CAS => {
                let cas: command::Cas = serde_json::from_str(text()?).ok()?;
                match self.keys.get(&cas.key) {
                    None if !cas.create_if_not_exists => {
                        return Some(Outcome::Absent(cas.key.to_string().into()));
                    }
                    Some(value) if *value != cas.from => {
                        return Some(Outcome::Mismatch(value.to_string().into()));
                    }
                    _ => _ = self.keys.insert(cas.key, cas.to),
                }
            }
            Kind::MESSAGE => {
                let message: command::Message<'_> = serde_json::from_str(text()?).ok()?;
                let id = PartitionId::new(&message.topic, message.partition);
                if expected_offset.is_some_and(|expected| expected != self.topics.end(&id)) {
                    return Some(Outcome::Misplaced(self.topics.end(&id)));
                }
                let offset = self.topics.send(id, entry.offset, record_bytes(entry.payload.len()));
                return Some(Outcome::Sent(offset));
            }
            Kind::COMMIT => {
                let commit: command::Commit = serde_json::from_str(text()?).ok()?;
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
