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

/// The node's own state, whose partitions point into the log that is being crashed and compacted.
#[cfg(feature = "node")]
impl Subject for crate::state::State {
    fn entry(rng: &mut Rng) -> (Kind, Vec<u8>) {
        let (topic, number) = (rng.char('a'..='c'), rng.u8(..));
        let place = format!(r#""topic":"{topic}","partition":{}"#, rng.u8(..2));
        let (kind, payload) = match rng.u8(..4) {
            0 => (Kind::PLAIN, format!("set {topic}={number}")),
            1 => {
                let (rewind, offsets) = (rng.bool(), format!(r#"[{{{place},"offset":{number}}}]"#));
                (Kind::COMMIT, format!(r#"{{"group":"g","rewind":{rewind},"offsets":{offsets}}}"#))
            }
            _ => (Kind::MESSAGE, format!(r#"{{{place},"timestamp":0,"message":{number}}}"#)),
        };
        (kind, payload.into_bytes())
    }
}

#[cfg(feature = "node")]
#[test]
fn soak_topics_and_committed_offsets_survive_crashes_and_compaction() {
    use super::{effort, histories, scenarios};
    use crate::state::State;

    let (mut state, mut rng) = (State::default(), Rng::with_seed(0));
    for offset in (0..50).map(crate::Offset) {
        let (kind, payload) = State::entry(&mut rng);
        state.apply(Entry { offset, term: Default::default(), kind, payload: &payload });
    }
    assert!(
        state.topics.partitions.len() > 1 && state.topics.committed.len() > 1,
        "the entries have effect"
    );
    scenarios::strike_all::<State>(crate::testing::disk::Fault::Kill, effort(1, 3));
    histories::run_all::<State>(crate::SyncMode::Always, effort(100, 3000));
}
