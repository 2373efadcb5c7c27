//! What the targets in `fuzz/` call. Not part of the library's API.
//!
//! A storage target reads its input as edits to one file of a sound directory, so that it needs no
//! corpus to get deep. Most inputs then have their checksums made right again, and so reach the
//! checks behind them. The whole engine must refuse the result cleanly, or work.

#[cfg(feature = "node")]
mod backup;
#[cfg(feature = "node")]
mod frames;
#[cfg(feature = "node")]
mod lines;
#[cfg(feature = "node")]
mod members;
mod seal;
#[cfg(feature = "node")]
mod state;

use std::sync::LazyLock;

#[cfg(feature = "node")]
pub use backup::backup;
#[cfg(feature = "node")]
pub use frames::frames;
#[cfg(feature = "node")]
pub use lines::input_lines;
#[cfg(feature = "node")]
pub use members::members;
#[cfg(feature = "node")]
pub use state::state;

use crate::codec::Fields;
use crate::log::Reclaim;
use crate::log::format::metadata::METADATA_NAMES;
use crate::store::engine::Engine;
use crate::testing::disk::SimDisk;
use crate::{Entry, Error, Offset, Options, Result};
use crate::{SnapshotReader, SnapshotWriter, StateMachine, StoreOptions};

/// Edits a rewritten, a sealed or the newest segment.
pub fn segment(input: &[u8]) {
    let names: [&[_]; 3] = [&["00000001.log"], &["00000004.log"], &["00000008.log"]];
    fuzz(input, &names, seal::segment);
}

/// Edits the base or a newer snapshot.
pub fn snapshot(input: &[u8]) {
    fuzz(input, &[&["00000001.snap"], &["00000008.snap"]], seal::snapshot);
}

/// Edits one copy of the metadata, or both alike.
pub fn metadata(input: &[u8]) {
    fuzz(input, &[&METADATA_NAMES[..1], &METADATA_NAMES[1..], &METADATA_NAMES], seal::header);
}

/// Edits a sealed segment's index.
pub fn index(input: &[u8]) {
    fuzz(input, &[&["00000004.index"]], |bytes| seal::index(bytes, &SOUND.files()["00000004.log"]));
}

#[derive(Clone, Default)]
struct Payloads(Vec<Vec<u8>>);

impl StateMachine for Payloads {
    type Output = ();

    fn apply(&mut self, entry: Entry<'_>) {
        self.0.push(entry.payload().to_vec());
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> Result<()> {
        self.0.iter().try_for_each(|payload| writer.put(payload))
    }

    fn restore(reader: &mut SnapshotReader) -> Result<Self> {
        let items =
            std::iter::from_fn(|| reader.next_item().map(|it| it.map(Vec::from)).transpose());
        items.collect::<Result<_>>().map(Self)
    }
}

/// Thirteen entries, from a process that was killed while idle.
static SOUND: LazyLock<SimDisk> = LazyLock::new(|| {
    let disk = SimDisk::new(0);
    let build = || -> Result<()> {
        let engine = open(&disk)?;
        for first in [0, 4, 8] {
            engine.log().roll()?;
            engine.catch_up(Offset(first))?;
            engine.snapshot()?;
            engine.log().append(payload(first))?;
            engine.log().append_batch(&[1, 2, 3].map(|number| payload(first + number)))?;
        }
        engine.compact(Offset(1), Reclaim::Everything)?;
        engine.log().append_batch(&[payload(12)])?;
        engine.log().idle();
        disk.kill();
        Ok(())
    };
    build().expect("a sound disk takes a log");
    disk
});

fn payload(offset: u64) -> Vec<u8> {
    vec![offset as u8; offset as usize]
}

fn open(disk: &SimDisk) -> Result<Engine<Payloads>> {
    let log = Options { threads: false, ..Options::default() }.max_segment_bytes(400);
    Engine::open(disk.dir(), StoreOptions::default().log(log))
}

/// The first byte picks the files and whether to seal them, the second an offset to cut at.
fn fuzz(input: &[u8], choices: &[&[&str]], seal: impl Fn(&mut [u8]) -> Option<()>) {
    let [choice, cut, edits @ ..] = input else { return };
    let (disk, sealed) = (SOUND.fork(0), choice & 0xC0 != 0xC0);
    for name in choices[usize::from(*choice) % choices.len()] {
        let mut bytes = edited(&disk.files()[*name], edits);
        if sealed {
            seal(&mut bytes);
        }
        disk.put(name, &bytes);
    }

    let files = disk.files();
    match open(&disk) {
        Ok(engine) => exercise(&disk, engine, Offset((cut % 16).into()), sealed),
        Err(Error::Damaged(_) | Error::UnknownVersion { .. } | Error::WrongOwner { .. }) => {
            assert!(disk.files() == files, "a directory that was refused has changed");
        }
        Err(error) => panic!("bad bytes gave the wrong kind of error: {error}"),
    }
}

fn edited(sound: &[u8], edits: &[u8]) -> Vec<u8> {
    let (mut bytes, mut edits) = (sound.to_vec(), Fields(edits));
    while edit(&mut bytes, &mut edits).is_some() {}
    bytes
}

/// Makes one edit: an action and a length in one byte, a place in two, and then any new bytes.
fn edit(bytes: &mut Vec<u8>, input: &mut Fields<'_>) -> Option<()> {
    let (action, place) = (input.u8()?, u16::from_le_bytes([input.u8()?, input.u8()?]));
    let (start, length) = (usize::from(place) % (bytes.len() + 1), usize::from(action & 7) + 1);
    let end = bytes.len().min(start + length);
    match action >> 5 {
        5 => _ = bytes.splice(start..start, input.take(length)?.to_vec()),
        6 => _ = bytes.drain(start..end),
        7 => bytes.truncate(start),
        _ => _ = bytes.splice(start..end, input.take(length)?.to_vec()),
    }
    Some(())
}

/// Forged checksums can make any bytes an entry, so only without them must the answers be right.
fn exercise(disk: &SimDisk, engine: Engine<Payloads>, cut: Offset, sealed: bool) {
    let log = engine.log();
    for offset in (log.first_offset().0..log.next_offset().0).take(20).map(Offset) {
        let listed = log.entries(offset).flatten().take(20);
        for (offset, found) in listed.chain(log.read(offset).map(|found| (offset, found))) {
            assert!(sealed || found == payload(offset.0), "a wrong answer at {offset}");
        }
    }
    let expected = (0..log.next_offset().0).map(payload);
    assert!(sealed || expected.eq(engine.machine().state.0.clone()), "a wrong state");

    // Each may meet damage that the start had no need to read.
    let _ = engine.compact(cut, Reclaim::Everything);
    let offset = log.append("last").expect("a log that opened takes writes");
    disk.lose_power();
    match open(disk).and_then(|engine| engine.log().read(offset)) {
        Ok(found) => assert_eq!(found, b"last"),
        Err(error) => assert!(sealed && matches!(error, Error::Damaged(_)), "{error}"),
    }
}

#[cfg(test)]
mod tests;
