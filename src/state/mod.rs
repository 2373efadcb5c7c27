//! The node's state machine: keys, topics and producers.
//!
//! Its collections share their structure, so the clone that a snapshot is written from costs nothing
//! but what later writes change.
//!
//! A numbered or conditional write carries a [`precondition`]. The [`dedup`] filter keeps a write
//! that is bound to fail out of the log, and the [`machine`] makes the final decision on those that
//! get in.

pub(crate) mod command;
mod dedup;
mod hashing;
mod items;
mod json;
mod machine;
mod precondition;
mod producers;
mod receipt;
mod recent;
mod sequences;
pub(crate) mod topics;

pub(crate) use dedup::{Pending, Verdict, Withheld};
pub(crate) use hashing::{KeyHasher, hash_keys_secretly};
pub(crate) use json::{Json, RESERVED_NAME};
pub(crate) use machine::State;
pub(crate) use precondition::{Precondition, may_be_void, without_precondition};
pub(crate) use producers::Number;
pub(crate) use receipt::{Ack, Outcome, Receipt};
pub(crate) use sequences::ProducerId;

pub(crate) use crate::cluster::Command;
use crate::cluster::Replicable;
use crate::log::{Entry, Kind, Log};
use crate::store::engine::Engine;
use crate::units::Offset;

impl Replicable for State {
    type Receipt = Receipt;
    type DedupFilter = Pending;

    fn understands(kind: Kind, payload: &[u8]) -> bool {
        State::can_parse(kind, payload)
    }

    fn accepts(kind: Kind) -> bool {
        [Kind::PLAIN, Kind::WRITE, Kind::CAS, Kind::MESSAGE, Kind::COMMIT, Kind::CONDITIONAL]
            .contains(&kind)
    }

    fn payload_bytes(command: &Command) -> usize {
        without_precondition(command.kind, &command.payload).1.len()
    }

    fn receipt(mut receipt: Receipt, offset: Offset, log: &Log) -> Receipt {
        // A numbered message's entry already names the segment for its reply.
        if matches!(receipt.outcome, Outcome::Sent(_)) && receipt.first.is_none() {
            receipt.segment = log.segment_for(offset).first().0;
        }
        receipt
    }
}

impl Engine<State> {
    pub fn apply_with_receipt(&self, entry: Entry<'_>) -> Receipt {
        State::receipt(self.apply(entry), entry.offset, self.log())
    }
}
