//! Writes that travel to the leader together, and what it answers for them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::cluster::error::{ClusterError, MAY_TAKE_EFFECT};
use crate::cluster::machine::{Command, Replicable};
use crate::codec::{Fields, Put};
use crate::log::Kind;
use crate::log::format::record::MAX_ENTRY_BYTES;

/// A batch holds at most this much, unless a single command is larger.
pub(crate) const BATCH_BYTES: usize = 1 << 20;
pub(crate) const BATCH_COMMANDS: usize = 1024;

/// Batches of one member that may await their answers at once.
pub(crate) const BATCHES_IN_FLIGHT: usize = 16;

/// Shared, since the member that was asked keeps each command in case it is refused.
pub(crate) type Batch = Vec<Arc<Command>>;

/// What became of each command of a batch, or of all alike. `R` is the state machine's receipt.
pub(crate) type Verdict<R> = Result<Vec<Result<R, WriteFailure>>, WriteFailure>;

/// Why a write has no receipt.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum WriteFailure {
    /// It had no effect, and a duplicate of the same call never will.
    Refused(String),
    /// Refused, because a leadership transfer is under way. The next leader is about to accept
    /// writes.
    #[serde(rename = "handing_over")]
    TransferringLeadership,
    /// It may have had an effect.
    Uncertain(String),
    /// Its outcome did not come in time.
    Overdue,
}

impl WriteFailure {
    pub(crate) fn refused(why: impl ToString) -> Self {
        Self::Refused(why.to_string())
    }

    /// Whether the write may be proposed anew.
    pub(crate) fn is_refusal(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::TransferringLeadership)
    }

    pub(crate) fn into_error(self) -> ClusterError {
        match self {
            Self::Refused(why) => ClusterError::Unavailable(format!("{why}; try again")),
            Self::TransferringLeadership => {
                Self::refused("the leadership is being transferred").into_error()
            }
            Self::Uncertain(why) => ClusterError::Uncertain(format!("{why}{MAY_TAKE_EFFECT}")),
            Self::Overdue => {
                ClusterError::TimedOut(format!("no majority answered in time{MAY_TAKE_EFFECT}"))
            }
        }
    }
}

pub(crate) fn payload_bytes(batch: &[Arc<Command>]) -> usize {
    batch.iter().map(|command| command.payload.len()).sum()
}

/// Each command as its kind and its payload.
pub(crate) fn encode(batch: &[Arc<Command>]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(payload_bytes(batch) + 5 * batch.len());
    for command in batch {
        bytes.put(&[command.kind.0]);
        bytes.put_bytes(&command.payload);
    }
    bytes
}

/// `None` unless they are commands that a writer could have made, and that `S` can apply.
pub(crate) fn decode<S: Replicable>(bytes: &[u8]) -> Option<Batch> {
    let mut fields = Fields(bytes);
    let mut batch = Vec::new();
    while !fields.0.is_empty() {
        let (kind, payload) = (Kind(fields.u8()?), fields.bytes()?);
        let fits = batch.len() < BATCH_COMMANDS && payload.len() <= MAX_ENTRY_BYTES;
        if !fits || !S::accepts(kind) || !S::understands(kind, payload) {
            return None;
        }
        batch.push(Arc::new(Command { kind, payload: payload.to_vec() }));
    }
    Some(batch)
}
