//! Every small way to damage a cleanly closed directory gives the right data or a damage report.

use super::rig::{Rig, lone, member};
use super::step::Step::*;
use super::subject::{Digests, Subject};
use super::{Verdict, effort, promise};
use crate::error::{Error, Result};
use crate::log::SyncMode;
use crate::log::format::metadata::Metadata;
use crate::store::engine::Engine;
use crate::testing::disk::SimDisk;
use crate::units::Offset;

/// Between them: a base and a newer snapshot; rewritten, truncated, sealed and newest segments, with
/// and without entries; indexes; a vote; a log with no snapshot at all; and reused files.
fn closed_directories<S: Subject>(seed: u64) -> [Rig<S>; 4] {
    let start = [Open, Append(1), Append(3), Append(2), Roll, Append(2), Append(3)];
    let reuse =
        [SmallBlocks, Roll, Append(1), Recycle(11), Roll, Append(2), Append(1), Roll, Append(2)];
    [
        (lone(SyncMode::Always), &[Roll, Compact(2), Snapshot, Append(2), Append(1)][..]),
        (member(SyncMode::None), &[Apply(3), Compact(3), Vote, Truncate(9)]),
        (lone(SyncMode::Batch10ms), &[]),
        (lone(SyncMode::Always), &reuse),
    ]
    .map(|(options, steps)| {
        let mut rig = Rig::new(options, seed);
        rig.run(&[&start, steps, &[Close]].concat()).unwrap();
        let newest = Metadata::read_newer(&rig.disk.dir()).unwrap().0.newest;
        assert_eq!(newest.is_reused, steps == reuse);
        // Any snapshot but the base may be passed over.
        rig.model.snapshot = rig.model.first;
        rig
    })
}

/// Tries each of the `variants` of each file, where `None` removes it.
pub(crate) fn try_all<S: Subject>(what: &str, variants: impl Fn(&[u8]) -> Vec<Option<Vec<u8>>>) {
    let (mut tried, mut reported) = (0, 0);
    for seed in 0..effort(1, 10) {
        for rig in closed_directories::<S>(seed) {
            for (name, bytes) in rig.disk.files() {
                for (number, variant) in variants(&bytes).into_iter().enumerate() {
                    let disk = rig.disk.fork(seed);
                    match variant {
                        Some(bytes) => disk.put(&name, &bytes),
                        None => disk.delete(&name),
                    }
                    let verdict = is_reported(&rig, &disk, &name);
                    let fail = |why| panic!("seed {seed}, {name}, variant {number}: {why}");
                    reported += u64::from(verdict.unwrap_or_else(fail));
                    tried += 1;
                }
            }
        }
    }
    println!("{tried} {what}: {reported} reported as damage, the rest harmless");
    assert!(0 < reported && reported < tried);
}

fn is_reported<S: Subject>(rig: &Rig<S>, disk: &SimDisk, name: &str) -> Verdict<bool> {
    let files = disk.files();
    let engine = match Engine::<S>::open(disk.dir(), rig.options.clone()) {
        Ok(engine) => engine,
        Err(error) => {
            promise!(disk.files() == files, "the files changed, though {error}");
            return is_damage_to(name, &files, Err(error));
        }
    };
    rig.model.allows_shape(&engine, engine.log().metadata().unwrap().vote)?;
    let mut reported = false;
    for offset in rig.model.first..rig.model.end() {
        let expected = rig.model.entry(offset);
        let read = engine.log().read_with_kind(Offset(offset));
        let read = read.map(|(kind, payload)| kind == expected.kind && payload == expected.payload);
        let mut entries = engine.log().entries(Offset(offset));
        let listed = entries.next_any().map(|entry| entry == Some(expected));
        reported |= is_damage_to(name, &files, read)? | is_damage_to(name, &files, listed)?;
    }
    Ok(reported)
}

/// `right` says whether an answer was the right one. An error must blame the file that was harmed.
fn is_damage_to(name: &str, files: &Files, right: Result<bool>) -> Verdict<bool> {
    match right {
        Ok(true) => Ok(false),
        Ok(false) => Err("a wrong answer".to_owned()),
        // Nothing records the name of a rewritten segment, so its absence is told by its offsets.
        Err(Error::Damaged(damage))
            if damage.path.ends_with(name)
                || !files.contains_key(name)
                    && damage.problem.contains("missing, with offsets") =>
        {
            Ok(true)
        }
        Err(error) => Err(error.to_string()),
    }
}

type Files = std::collections::BTreeMap<String, Vec<u8>>;

#[test]
fn soak_no_flipped_byte_gives_a_wrong_answer_or_a_shorter_log() {
    try_all::<Digests>("flipped bytes", |bytes| {
        let flips = |index: usize| {
            let masks = (0..effort(1, 8) as usize).map(move |bit| 1 << ((index + bit) % 8));
            masks.chain([0xFF]).map(move |mask: u8| {
                let mut flipped = bytes.to_vec();
                flipped[index] ^= mask;
                Some(flipped)
            })
        };
        (0..bytes.len()).flat_map(flips).collect()
    });
}

#[test]
fn soak_no_file_that_is_cut_short_or_missing_gives_a_wrong_answer_or_a_shorter_log() {
    try_all::<Digests>("cut or missing files", |bytes| {
        (0..bytes.len()).map(|length| Some(bytes[..length].to_vec())).chain([None]).collect()
    });
}

#[test]
fn soak_no_lost_block_gives_a_wrong_answer_or_a_shorter_log() {
    try_all::<Digests>("lost blocks", |bytes| {
        let blocks = [32, 128, 512].map(|size| {
            (0..bytes.len()).step_by(size).map(move |start| start..bytes.len().min(start + size))
        });
        let lose = |block: std::ops::Range<usize>| {
            [0, 0xA5].map(|filler| {
                let mut harmed = bytes.to_vec();
                harmed[block.clone()].fill(filler);
                Some(harmed)
            })
        };
        blocks.into_iter().flatten().flat_map(lose).collect()
    });
}

#[test]
fn soak_no_file_whose_end_is_zeroed_gives_a_wrong_answer_or_a_shorter_log() {
    try_all::<Digests>("zeroed ends", |bytes| {
        let zeroed = |length| Some([&bytes[..length], &vec![0; bytes.len() - length]].concat());
        (0..bytes.len()).map(zeroed).collect()
    });
}
