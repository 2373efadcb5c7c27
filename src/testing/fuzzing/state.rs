//! The node's state, from the items of a snapshot and the entries after it.

use super::edited;
use crate::cluster::Replicable;
use crate::codec::Put;
use crate::disk::Access;
use crate::error::Result;
use crate::log::{Entry, Kind};
use crate::snapshot::format::SnapshotHeader;
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::state::State;
use crate::store::StateMachine;
use crate::testing::disk::SimDisk;
use crate::units::{Boundary, Offset, Term};

const MESSAGE: &str = r#"{"topic":"t","partition":0,"timestamp":1,"message":"m"}"#;
const CAS: &str = r#"{"key":"k","from":1,"to":2,"create_if_not_exists":false}"#;
const COMMIT: &str =
    r#"{"group":"g","rewind":true,"offsets":[{"topic":"t","partition":0,"offset":1}]}"#;

/// Edits one item of a snapshot, or one numbered entry after it, as the first byte picks. Nothing may
/// panic, and no entry may leave a state that cannot be restored from its own snapshot.
pub fn state(input: &[u8]) {
    is_taken(input);
}

pub(super) fn is_taken(input: &[u8]) -> bool {
    let [choice, edits @ ..] = input else { return false };
    let mut state = State::default();
    apply(&mut state, 0, &writes(0));
    let (mut items, mut entries) = (items_of(&state), writes(WRITES));
    let index = usize::from(*choice) % (items.len() + entries.len());
    let chosen = items.iter_mut().chain(&mut entries).nth(index).expect("it is among them");
    *chosen = edited(chosen, edits);

    let Ok(mut state) = restore(&items) else { return false };
    let is_understood = entries.iter().all(|entry| State::understands(Kind::CONDITIONAL, entry));
    apply(&mut state, WRITES, &entries);
    state.compacted(Offset(2));
    let is_restored = restore(&items_of(&state)).is_ok();
    // A forged item can start a count so high that it passes the format's limit.
    assert!(is_restored || index < items.len(), "an entry has made the snapshot unreadable");
    is_understood
}

const WRITES: u64 = 6;

/// One producer's numbered entries from `first_sequence` on, laid out as `docs/format.md` says.
fn writes(first_sequence: u64) -> Vec<Vec<u8>> {
    let (timestamp, segment, expected_offset) = ([1; 8], [0; 8], 9_u64.to_le_bytes());
    let writes: [(u8, &[u8], &[u8], &str); WRITES as usize] = [
        (1, &[2], &[], CAS),
        (5, &[0, 7, 0, 0, 0, 1, 2, 3, 4], &[], "set k=v"),
        (1, &[2], &[], CAS),
        (1, &[3], &[], MESSAGE),
        (3, &[&[4][..], &timestamp].concat(), &[segment, expected_offset].concat(), MESSAGE),
        (5, &[6], &[], COMMIT),
    ];
    let mut entries = Vec::new();
    for ((flags, request, rest, payload), sequence) in writes.into_iter().zip(first_sequence..) {
        let mut entry = [&[flags], request].concat();
        entry.put_u64(42);
        entry.put_u64(sequence);
        entries.push([&entry, rest, payload.as_bytes()].concat());
    }
    entries
}

fn apply(state: &mut State, first_offset: u64, entries: &[Vec<u8>]) {
    for (offset, payload) in (first_offset..).map(Offset).zip(entries) {
        state.apply(Entry { offset, term: Term(0), kind: Kind::CONDITIONAL, payload });
    }
}

fn snapshot(write: impl FnOnce(&mut SnapshotWriter) -> Result<()>) -> SnapshotReader {
    let dir = SimDisk::new(0).dir();
    let build = || {
        let header = SnapshotHeader { log_id: 1, at: Boundary::default() };
        let mut writer = SnapshotWriter::new(dir.open("snapshot", Access::Create)?, header)?;
        write(&mut writer)?;
        writer.finish()?;
        SnapshotReader::new(dir.open("snapshot", Access::Read)?)
    };
    build().expect("a sound disk takes a snapshot")
}

fn items_of(state: &State) -> Vec<Vec<u8>> {
    let mut reader = snapshot(|writer| state.snapshot(writer));
    std::iter::from_fn(|| reader.next_item().expect("it is sound").map(Vec::from)).collect()
}

fn restore(items: &[Vec<u8>]) -> Result<State> {
    State::restore(&mut snapshot(|writer| items.iter().try_for_each(|item| writer.put(item))))
}
