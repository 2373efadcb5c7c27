//! What an error means for the oldest unanswered request.

use super::input::Kind;
use crate::client::replies::Refusal;
use crate::protocol::Code;

/// What has become of a request so far.
#[derive(Default)]
pub(super) struct Attempts {
    /// How often it was sent, under its present number if it has one.
    pub count: u32,
    /// It was last sent before all earlier requests were answered.
    pub was_pipelined: bool,
    /// How often the answer was error 13.
    pub storage_failures: usize,
    /// How often the connection broke while no other request was on it.
    pub connections_lost: u32,
    /// A write's refusal, while a [filler](Verdict::SendFiller) is sent in its place.
    pub withheld_refusal: Option<Box<[u8]>>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Verdict {
    /// The error is the request's reply.
    Deliver { is_stored: bool },
    /// The error tells of this server, and not of the request.
    AskAnother,
    /// The write may have overtaken the one before it, which has been answered since.
    RetryAlone,
    /// The write is refused for good, and has not used up its number. So no later write of its series
    /// can ever be stored, and they need a new one.
    DeliverAndRenumber,
    /// As that, but a member with another limit may have taken an earlier try, or may yet take it.
    /// A write that stores nothing is sent under the same number. Only one of the two can be taken,
    /// and the reply is that one's.
    SendFiller,
    /// The filler was taken, so the refusal stands.
    DeliverWithheld,
    /// Going on could store a write twice, or out of order.
    GiveUp(&'static str),
}

/// `sequence` is what the request was numbered with if it is a [`Kind::Write`], and `servers` is how
/// many there are to ask.
pub(super) fn judge(
    kind: Kind,
    attempts: &Attempts,
    refusal: &Refusal,
    sequence: u64,
    servers: usize,
) -> Verdict {
    let deliver = Verdict::Deliver { is_stored: false };
    match kind {
        // Only error 11 says that nothing was done.
        Kind::Action if !refusal.is(Code::Unavailable) => deliver,
        // A read of damage is served only if another member has a sound copy.
        Kind::Read { .. } if refusal.is(Code::Crash) && attempts.storage_failures >= servers => {
            deliver
        }
        _ if refusal.may_pass() => Verdict::AskAnother,
        Kind::Action | Kind::Read { .. } => deliver,
        Kind::NumberedWrite(number) => match refusal.next_sequence {
            Some(next) if next > number.sequence => Verdict::Deliver { is_stored: true },
            Some(_) if attempts.was_pipelined => Verdict::RetryAlone,
            _ => deliver,
        },
        Kind::Write => judge_write(attempts, refusal, sequence),
    }
}

fn judge_write(attempts: &Attempts, refusal: &Refusal, sequence: u64) -> Verdict {
    let was_filler = attempts.withheld_refusal.is_some();
    let condition_failed = refusal.is(Code::NotFound) || refusal.is(Code::PreconditionFailed);
    match refusal.next_sequence {
        Some(next) if next > sequence && was_filler => {
            Verdict::GiveUp("a write was refused, and an earlier try of it may have been stored")
        }
        // It was taken so long ago that its reply is forgotten.
        Some(next) if next > sequence => Verdict::Deliver { is_stored: true },
        Some(_) if attempts.was_pipelined => Verdict::RetryAlone,
        Some(_) => Verdict::GiveUp(
            "the server does not know of writes that it acknowledged, so lines that were stored may \
             be gone; it was restored from a backup, has lost its directory, or lost power while \
             it did not sync each write",
        ),
        None if was_filler && refusal.end_offset.is_some() => Verdict::DeliverWithheld,
        None if condition_failed => Verdict::Deliver { is_stored: false },
        None if was_filler => {
            Verdict::GiveUp("a write was refused, and an earlier try of it may have been stored")
        }
        None if attempts.count > 1 => Verdict::SendFiller,
        None => Verdict::DeliverAndRenumber,
    }
}
