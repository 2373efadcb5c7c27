//! The reply to a write, once its entry is committed and applied.

use crate::log::format::names::SEGMENT;
use crate::protocol::reply::Hex;
use crate::protocol::request::Ack;
use crate::protocol::{Code, Failure, Reply};
use crate::state::{Outcome, Receipt};
use crate::units::Offset;

pub(super) fn acknowledge(ack: Ack, receipt: Receipt) -> Result<Reply, Failure> {
    let offset = match receipt.outcome {
        Outcome::Done => receipt.offset,
        Outcome::Sent(offset) => offset,
        Outcome::Absent(key) => return Err(no_such_key(&key)),
        Outcome::Mismatch(value) => {
            return Err(
                Code::PreconditionFailed.because(format!("`from` differs from the value, {value}"))
            );
        }
    };
    Ok(match ack {
        Ack::WalAppend { length, crc } => Reply::WalAppendOk { offset, length, checksum: Hex(crc) },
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

pub(super) fn no_such_key(key: &impl std::fmt::Display) -> Failure {
    Code::NotFound.because(format!("there is no key {key}"))
}
