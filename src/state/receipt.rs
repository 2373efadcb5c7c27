//! All that the reply to a write is made from.

use serde::{Deserialize, Serialize};

use crate::codec::{Fields, Put};
use crate::log::Kind;

/// What an entry did, and where. A leader sends it to whoever forwarded the write.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub offset: u64,
    pub outcome: Outcome,
    /// For a message, the first offset of the segment that took it.
    pub segment: u64,
    /// For a numbered write, the request that was stored, whose reply a repeat gets too.
    pub first: Option<Ack>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    Done,
    /// A `cas` found no such key. Here and below, the JSON is cut short for an error message.
    Absent(Box<str>),
    /// A `cas` found this value instead.
    Mismatch(Box<str>),
    /// A message got this offset in its partition.
    Sent(u64),
    /// A message would have got this offset, and not the one that it expected.
    Misplaced(u64),
    /// A numbered write came before its turn. The producer's next sequence is this.
    Gap(u64),
    /// A numbered write is a repeat whose reply is forgotten. The producer's next sequence is this.
    TooOld(u64),
}

/// Which request a write came from, and what its reply needs to know of it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Ack {
    WalAppend { length: u32, crc: u32 },
    Write,
    Cas,
    Send,
    PartitionAppend { timestamp: u64 },
    CommitOffsets,
    CommitOffset,
}

impl Receipt {
    /// For a write that is turned down, whose reply therefore names no place in the log.
    pub(super) fn refusal(outcome: Outcome) -> Self {
        Self { offset: 0, outcome, segment: 0, first: None }
    }

    /// Only for the receipt of a numbered write that was taken.
    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        self.first.expect("a numbered write's receipt names its request").encode(bytes);
        bytes.put_u64(self.offset);
        match &self.outcome {
            Outcome::Done => bytes.push(0),
            Outcome::Absent(key) => {
                bytes.push(1);
                bytes.put_bytes(key.as_bytes());
            }
            Outcome::Mismatch(value) => {
                bytes.push(2);
                bytes.put_bytes(value.as_bytes());
            }
            Outcome::Sent(offset) => {
                bytes.push(3);
                bytes.put_u64(*offset);
                bytes.put_u64(self.segment);
            }
            Outcome::Misplaced(end) => {
                bytes.push(4);
                bytes.put_u64(*end);
            }
            Outcome::Gap(_) | Outcome::TooOld(_) => unreachable!("such a write is not taken"),
        }
    }

    pub(super) fn decode(fields: &mut Fields<'_>) -> Option<Self> {
        let (first, offset) = (Ack::decode(fields)?, fields.counter()?);
        let (outcome, segment) = match fields.u8()? {
            0 => (Outcome::Done, 0),
            1 => (Outcome::Absent(fields.text()?.into()), 0),
            2 => (Outcome::Mismatch(fields.text()?.into()), 0),
            3 => (Outcome::Sent(fields.u64()?), fields.u64()?),
            4 => (Outcome::Misplaced(fields.u64()?), 0),
            _ => return None,
        };
        Some(Self { offset, outcome, segment, first: Some(first) })
    }
}

impl Ack {
    /// The kind of entry that the request makes.
    pub(super) fn kind(self) -> Kind {
        match self {
            Self::WalAppend { .. } => Kind::PLAIN,
            Self::Write => Kind::WRITE,
            Self::Cas => Kind::CAS,
            Self::Send | Self::PartitionAppend { .. } => Kind::MESSAGE,
            Self::CommitOffsets | Self::CommitOffset => Kind::COMMIT,
        }
    }

    pub(super) fn encode(self, bytes: &mut Vec<u8>) {
        match self {
            Self::WalAppend { length, crc } => {
                bytes.push(0);
                bytes.put_u32(length);
                bytes.put_u32(crc);
            }
            Self::Write => bytes.push(1),
            Self::Cas => bytes.push(2),
            Self::Send => bytes.push(3),
            Self::PartitionAppend { timestamp } => {
                bytes.push(4);
                bytes.put_u64(timestamp);
            }
            Self::CommitOffsets => bytes.push(5),
            Self::CommitOffset => bytes.push(6),
        }
    }

    pub(super) fn decode(fields: &mut Fields<'_>) -> Option<Self> {
        Some(match fields.u8()? {
            0 => Self::WalAppend { length: fields.u32()?, crc: fields.u32()? },
            1 => Self::Write,
            2 => Self::Cas,
            3 => Self::Send,
            4 => Self::PartitionAppend { timestamp: fields.u64()? },
            5 => Self::CommitOffsets,
            6 => Self::CommitOffset,
            _ => return None,
        })
    }
}
