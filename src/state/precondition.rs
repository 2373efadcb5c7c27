//! The conditions of a numbered or conditional write, which stand before its payload in the entry.
//!
//! ```text
//! flags | request | producer, sequence? | segment? | expected offset? | payload
//! ```

use super::producers::Number;
use super::receipt::Ack;
use super::sequences::ProducerId;
use crate::cluster::Command;
use crate::codec::{Fields, Put};
use crate::log::Kind;

const NUMBERED: u8 = 1;
const CONDITIONAL: u8 = 2;
const VETTED: u8 = 4;
const REFUSED: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Precondition {
    pub(super) ack: Ack,
    pub(super) number: Option<Number>,
    /// The offset that a message must get in its partition.
    pub(super) expected_offset: Option<u64>,
    /// The segment that the reply to a numbered message names. Members' files differ, and change
    /// with compaction, so only the entry can keep that reply the same.
    pub(super) segment: u64,
    /// A lone node knew that the conditions hold. They are not tested again, and so the write keeps
    /// its effect even if a repair gives up an entry before it.
    pub(super) is_vetted: bool,
    /// A lone node knew that the message's offset is not the expected one, so it stays refused even
    /// after a repair. `expected_offset` then holds the partition's end, which the reply names.
    pub(super) is_refused: bool,
}

impl Precondition {
    pub fn new(ack: Ack, number: Option<Number>, expected_offset: Option<u64>) -> Self {
        Self { ack, number, expected_offset, segment: 0, is_vetted: false, is_refused: false }
    }

    /// The entry that has the effect of `command` if the conditions hold.
    pub fn wrap(&self, command: &Command) -> Command {
        let mut payload = self.encode();
        payload.extend_from_slice(&command.payload);
        Command { kind: Kind::CONDITIONAL, payload }
    }

    /// The precondition of an entry that has one, and the payload after it.
    pub(super) fn split(kind: Kind, payload: &[u8]) -> Option<(Self, &[u8])> {
        if kind != Kind::CONDITIONAL {
            return None;
        }
        let mut fields = Fields(payload);
        let known = NUMBERED | CONDITIONAL | VETTED | REFUSED;
        let flags = fields.u8().filter(|flags| flags & !known == 0)?;
        let mut precondition = Self::new(Ack::decode(&mut fields)?, None, None);
        (precondition.is_vetted, precondition.is_refused) =
            (flags & VETTED != 0, flags & REFUSED != 0);
        if flags & NUMBERED != 0 {
            let producer = ProducerId(fields.u64()?);
            precondition.number = Some(Number { producer, sequence: fields.u64()? });
        }
        if precondition.names_segment() {
            precondition.segment = fields.u64()?;
        }
        if flags & CONDITIONAL != 0 {
            precondition.expected_offset = Some(fields.u64()?);
        }
        Some((precondition, fields.0))
    }

    /// Replaces the precondition of `command`, which must have the same fields as this one.
    pub(super) fn rewrite(&self, command: &mut Command) {
        let encoded = self.encode();
        command.payload[..encoded.len()].copy_from_slice(&encoded);
    }

    pub(super) fn names_segment(&self) -> bool {
        self.number.is_some() && matches!(self.ack, Ack::PartitionAppend { .. })
    }

    fn encode(&self) -> Vec<u8> {
        let flag = |bit: u8, is_set: bool| if is_set { bit } else { 0 };
        let mut bytes = Vec::with_capacity(64);
        bytes.push(
            flag(NUMBERED, self.number.is_some())
                | flag(CONDITIONAL, self.expected_offset.is_some())
                | flag(VETTED, self.is_vetted)
                | flag(REFUSED, self.is_refused),
        );
        self.ack.encode(&mut bytes);
        if let Some(number) = self.number {
            bytes.put_u64(number.producer.0);
            bytes.put_u64(number.sequence);
        }
        if self.names_segment() {
            bytes.put_u64(self.segment);
        }
        if let Some(offset) = self.expected_offset {
            bytes.put_u64(offset);
        }
        bytes
    }
}

/// The kind and payload of an entry as its writer gave them, which is how readers are shown it.
pub(crate) fn without_precondition(kind: Kind, payload: &[u8]) -> (Kind, &[u8]) {
    match Precondition::split(kind, payload) {
        Some((precondition, payload)) => (precondition.ack.kind(), payload),
        None => (kind, payload),
    }
}

/// Whether only the state can tell if an entry took effect, or is void.
pub(crate) fn may_be_void(kind: Kind, payload: &[u8]) -> bool {
    Precondition::split(kind, payload)
        .is_some_and(|(precondition, _)| !precondition.is_vetted || precondition.is_refused)
}
