//! Makes a user's plain state machine one that a cluster can replicate.

use std::sync::Arc;

use super::outputs::Outputs;
use crate::cluster::{NoDedupFilter, Replicable};
use crate::error::Result;
use crate::log::{Entry, Kind, Log};
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::store::StateMachine;
use crate::units::Offset;

/// A writer's receipt is only its entry's offset, since an output cannot travel between members.
/// The member that was asked applies the entry too, and leaves its own output in `outputs`.
pub(super) struct Adapter<S: StateMachine> {
    pub state: S,
    /// `None` until the state has been set up.
    pub outputs: Option<Arc<Outputs<S::Output>>>,
}

// Deriving these two would ask the same of the outputs.
impl<S: StateMachine> Clone for Adapter<S> {
    fn clone(&self) -> Self {
        Self { state: self.state.clone(), outputs: self.outputs.clone() }
    }
}

impl<S: StateMachine> Default for Adapter<S> {
    fn default() -> Self {
        Self { state: S::default(), outputs: None }
    }
}

impl<S: StateMachine<Output: Send>> StateMachine for Adapter<S> {
    type Output = ();

    fn apply(&mut self, entry: Entry<'_>) {
        let output = self.state.apply(entry);
        if let Some(outputs) = &self.outputs {
            outputs.offer(entry.offset, output);
        }
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> Result<()> {
        self.state.snapshot(writer)
    }

    fn restore(reader: &mut SnapshotReader) -> Result<Self> {
        Ok(Self { state: S::restore(reader)?, outputs: None })
    }

    fn compacted(&mut self, first_offset: Offset) {
        self.state.compacted(first_offset);
    }
}

impl<S: StateMachine<Output: Send>> Replicable for Adapter<S> {
    type Receipt = u64;
    type DedupFilter = NoDedupFilter;

    fn accepts(kind: Kind) -> bool {
        kind == Kind::PLAIN
    }

    fn understands(_: Kind, _: &[u8]) -> bool {
        true
    }

    fn receipt((): (), offset: Offset, _: &Log) -> u64 {
        offset.0
    }
}
