//! The state machines that a rig can run.

use std::fmt::Debug;

use fastrand::Rng;

use crate::error::{Error, Result};
use crate::log::{Entry, Kind};
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::store::StateMachine;

/// The rig compares the engine's state with one that it builds from all entries since offset 0.
pub(crate) trait Subject: StateMachine + PartialEq + Debug {
    /// Makes up an entry. Segments hold 600 bytes, so most should be far smaller.
    fn entry(rng: &mut Rng) -> (Kind, Vec<u8>);
}

/// A checksum for each entry, so that no lost, repeated or changed one goes unseen.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Digests(Vec<u32>);

impl StateMachine for Digests {
    type Output = ();

    fn apply(&mut self, entry: Entry<'_>) {
        self.0.push(crc32fast::hash(entry.payload) ^ u32::from(entry.kind.0));
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> Result<()> {
        self.0.iter().try_for_each(|digest| writer.put(digest.to_le_bytes()))
    }

    fn restore(reader: &mut SnapshotReader) -> Result<Self> {
        let mut digests = Vec::new();
        while let Some(item) = reader.next_item()? {
            digests.push(u32::from_le_bytes(item.try_into().map_err(Error::state_machine)?));
        }
        Ok(Self(digests))
    }
}

impl Subject for Digests {
    fn entry(rng: &mut Rng) -> (Kind, Vec<u8>) {
        let size_bytes = if rng.u8(..40) == 0 { 700 } else { rng.usize(..40) };
        // Zeros look like space that was never written.
        let largest_byte = if rng.u8(..8) == 0 { 0 } else { u8::MAX };
        (Kind(rng.u8(..3)), (0..size_bytes).map(|_| rng.u8(..=largest_byte)).collect())
    }
}
