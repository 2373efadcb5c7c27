//! The entry that a write becomes, and the reply once that is committed and applied.

use std::borrow::Cow;

use bytes::Bytes;

use crate::log::Kind;
use crate::log::format::names::SEGMENT;
use crate::protocol::reply::Hex;
use crate::protocol::request::{Submission, Write};
use crate::protocol::{Code, Failure, Hint, Reply};
use crate::state::command::{self, CommittedOffset, Content};
use crate::state::topics::DEFAULT_GROUP;
use crate::state::{Ack, Command, Json, Outcome, Precondition, Receipt, without_precondition};
use crate::units::Offset;

/// Gives the time in Unix seconds.
pub(crate) type Clock = fn() -> u64;

/// A write that is ready for the log.
pub(crate) struct Prepared {
    pub kind: Kind,
    pub payload: Bytes,
    pub ack: Ack,
}

impl Prepared {
    /// The size of what the client gave, without any precondition.
    pub fn payload_bytes(&self) -> usize {
        without_precondition(self.kind, &self.payload).1.len()
    }

    pub fn into_command(self) -> (Command, Ack) {
        (Command { kind: self.kind, payload: self.payload.into() }, self.ack)
    }
}

pub(crate) fn prepare(submission: Submission, clock: Clock) -> Prepared {
    let Submission { write, number } = submission;
    let expected_offset = match write {
        Write::PartitionAppend { expected_offset, .. } => expected_offset,
        _ => None,
    };
    let (mut command, ack) = prepare_unconditional(write, clock);
    if number.is_some() || expected_offset.is_some() {
        command = Precondition::new(ack, number, expected_offset).wrap(&command);
    }
    Prepared { kind: command.kind, payload: command.payload.into(), ack }
}

fn prepare_unconditional(write: Write, clock: Clock) -> (Command, Ack) {
    match write {
        Write::WalAppend { payload } => {
            // The log refuses a payload long before its length overflows.
            let length = u32::try_from(payload.len()).unwrap_or(u32::MAX);
            let ack = Ack::WalAppend { length, crc: crc32fast::hash(&payload) };
            (Command { kind: Kind::PLAIN, payload }, ack)
        }
        Write::Set { key, value } => (command::Write { key, value }.command(), Ack::Write),
        Write::Cas { key, from, to, create_if_not_exists } => {
            (command::Cas { key, from, to, create_if_not_exists }.command(), Ack::Cas)
        }
        Write::Send { key, msg } => (publish(&key, 0, &msg, clock()), Ack::Send),
        Write::PartitionAppend { id, message, .. } => {
            let timestamp = clock();
            let command = publish(&id.topic, id.partition, &message, timestamp);
            (command, Ack::PartitionAppend { timestamp })
        }
        Write::CommitOffsets { offsets } => {
            let of_key = |(topic, offset)| CommittedOffset { topic, partition: 0, offset };
            let offsets = offsets.into_iter().map(of_key).collect();
            let commit = command::Commit { group: DEFAULT_GROUP.into(), rewind: false, offsets };
            (commit.command(), Ack::CommitOffsets)
        }
        Write::CommitOffset { group, id, offset } => {
            let topic = id.topic.to_string();
            let offsets = vec![CommittedOffset { topic, partition: id.partition, offset }];
            (command::Commit { group, rewind: true, offsets }.command(), Ack::CommitOffset)
        }
    }
}

fn publish(topic: &str, partition: u32, message: &Json, timestamp: u64) -> Command {
    let message = serde_json::from_str(message.text()).expect("a request holds only checked JSON");
    command::Message { topic: Cow::Borrowed(topic), partition, timestamp, message }.command()
}

pub(crate) fn acknowledge(ack: Ack, receipt: Receipt) -> Result<Reply, Failure> {
    let offset = match receipt.outcome {
        Outcome::Done => receipt.offset,
        Outcome::Sent(offset) => offset,
        Outcome::Absent(key) => return Err(no_such_key(&key)),
        Outcome::Mismatch(value) => {
            return Err(
                Code::PreconditionFailed.because(format!("`from` differs from the value, {value}"))
            );
        }
        Outcome::Misplaced(end) => {
            let text = format!("`expected_offset` differs from the partition's end, {end}");
            return Err(Code::PreconditionFailed.because(text).with(Hint::EndOffset(end)));
        }
        Outcome::Gap(next) => return Err(out_of_turn("`sequence` leaves a gap", next)),
        Outcome::TooOld(next) => {
            let why = "this `sequence` was taken before, too long ago for its reply to be kept";
            return Err(out_of_turn(why, next));
        }
    };
    Ok(match receipt.first.unwrap_or(ack) {
        Ack::WalAppend { length, crc } => {
            Reply::WalAppendOk { offset, length: length.into(), checksum: Hex(crc) }
        }
        Ack::Write => Reply::WriteOk,
        Ack::Cas => Reply::CasOk,
        Ack::Send => Reply::SendOk { offset },
        Ack::PartitionAppend { timestamp } => Reply::PartitionAppendOk {
            offset,
            segment: SEGMENT.name(Offset(receipt.segment)),
            timestamp,
        },
        Ack::CommitOffsets => Reply::CommitOffsetsOk,
        Ack::CommitOffset => Reply::CommitOffsetOk,
    })
}

fn out_of_turn(why: &str, next: u64) -> Failure {
    let text = format!("{why}; the producer's next is {next}");
    Code::PreconditionFailed.because(text).with(Hint::NextSequence(next))
}

pub(crate) fn no_such_key(key: &impl std::fmt::Display) -> Failure {
    Code::NotFound.because(format!("there is no key {key}"))
}
