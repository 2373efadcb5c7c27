//! Backups of a node that goes on working, and streams that go wrong.

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::sample::{Content, END, SEGMENT_BYTES, Sample, open, write_up_to};
use crate::backup::{CopyError, Decoder, Import, NewOwner, Part, SessionError, Sessions};
use crate::cluster::Replicated;
use crate::log::Reclaim;
use crate::log::format::metadata::Owner;
use crate::state::State;
use crate::store::StateMachine;
use crate::store::engine::Engine;
use crate::testing::disk::SimDisk;
use crate::units::Offset;

const PART_BYTES: usize = 100;
const NEVER: Duration = Duration::from_secs(24 * 60 * 60);

fn running_node() -> (SimDisk, Engine<State>) {
    let sample = Sample::compacted(false);
    let disk = sample.build();
    let engine = open(&disk, sample.owner()).unwrap();
    (disk, engine)
}

/// All parts of a backup of `engine`. `meanwhile` runs before each.
fn parts_of(engine: &Engine<impl StateMachine>, mut meanwhile: impl FnMut()) -> Vec<Part> {
    let sessions = Sessions::new(PART_BYTES, NEVER);
    let (id, mut parts) = (sessions.begin(engine, &"test".into()).unwrap(), Vec::new());
    for number in 0..10_000 {
        meanwhile();
        let (part, is_last) = sessions.read(id, number).unwrap();
        assert!(part.data.len() <= PART_BYTES);
        parts.push(part);
        if is_last {
            assert!(matches!(sessions.read(id, number + 1), Err(SessionError::Unknown)));
            return parts;
        }
    }
    panic!("the backup does not end");
}

/// The backup that `parts` make, and its end.
fn receive(parts: &[Part]) -> Result<(Content, Offset), CopyError> {
    let (disk, mut decoder) = (SimDisk::new(0), Decoder::default());
    let mut import = Import::begin(&disk.dir(), NewOwner::Backup, SEGMENT_BYTES)?;
    parts.iter().try_for_each(|part| decoder.feed(part, |piece| import.take(piece)))?;
    let offsets = import.finish(&|_, _| {})?;
    Ok((Content::on(&disk, Owner::backup())?, offsets.end))
}

/// Returns whether a compaction overtook the backup.
fn back_up_under_load<S: StateMachine>(sample: Sample, seed: u64) -> bool {
    let engine = open::<S>(&sample.build(), sample.owner()).unwrap();
    engine.catch_up(END).unwrap();
    let mut rng = Rng::with_seed(seed);
    let parts = parts_of(&engine, || {
        let (start, end) = (engine.log().first_offset(), engine.log().next_offset());
        let reclaim = if rng.bool() { Reclaim::Everything } else { Reclaim::WholeSegments };
        match rng.u8(..8) {
            0 => _ = engine.compact(Offset(rng.u64(start.0..=end.0)), reclaim).unwrap(),
            1 | 2 => _ = engine.snapshot().unwrap(),
            _ => write_up_to(&engine, end + rng.u64(..3)).unwrap(),
        }
    });
    let (found, end) = receive(&parts).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    assert!(end >= END, "seed {seed}");
    let model = Sample { end, base: found.start, snapshot: Offset(0), ..sample };
    assert_eq!(found, Content::on(&model.build(), model.owner()).unwrap(), "seed {seed}");
    found.start > sample.base
}

#[test]
fn a_backup_is_whole_while_writes_snapshots_and_compactions_go_on() {
    let mut overtaken = 0;
    for seed in 0..100 {
        overtaken += u32::from(back_up_under_load::<State>(Sample::compacted(false), seed));
        overtaken +=
            u32::from(back_up_under_load::<Replicated<State>>(Sample::compacted(true), seed));
    }
    assert!((20..180).contains(&overtaken), "{overtaken} of 200 were overtaken");
}

#[test]
fn a_backup_ends_even_if_all_is_compacted_before_each_part() {
    let (_, engine) = running_node();
    let parts = parts_of(&engine, || {
        let end = engine.log().next_offset() + 1;
        write_up_to(&engine, end).unwrap();
        engine.compact(end, Reclaim::Everything).unwrap();
    });
    let (found, end) = receive(&parts).unwrap();
    assert!(end > END && found.state.keys.len() as u64 == end.0.div_ceil(3));
}

#[test]
fn a_part_that_is_missing_repeated_or_changed_fails_the_backup() {
    let parts = parts_of(&running_node().1, || {});
    assert_eq!(receive(&parts).unwrap().1, END);
    for index in 0..parts.len() {
        let [mut missing, mut repeated, mut changed] = [(); 3].map(|()| parts.clone());
        missing.remove(index);
        repeated.insert(index, parts[index].clone());
        changed[index].data[0] ^= 1;
        for harmed in [&missing, &repeated, &changed, &parts[..index]] {
            assert!(matches!(receive(harmed), Err(CopyError::Garbled(_))), "part {index}");
        }
    }
}

#[test]
fn no_stream_makes_the_receiver_panic() {
    let stream: Vec<u8> =
        parts_of(&running_node().1, || {}).into_iter().flat_map(|part| part.data).collect();
    let mut garbled = 0;
    for seed in 0..1000 {
        let (mut rng, mut data) = (Rng::with_seed(seed), stream.clone());
        // The outline comes first, and decides most.
        let reach = if rng.bool() { 48 } else { data.len() };
        for _ in 0..rng.u8(1..4) {
            data[rng.usize(..reach)] = if rng.bool() { rng.u8(..) } else { rng.u8(126..134) };
        }
        let checksum = crc32fast::hash(&[&[0; 8][..], &data].concat());
        let disk = SimDisk::new(seed);
        let mut import = Import::begin(&disk.dir(), NewOwner::Backup, SEGMENT_BYTES).unwrap();
        let fed = Decoder::default().feed(&Part { data, checksum }, |piece| import.take(piece));
        let finished = fed.and_then(|()| import.finish(&|_, _| {}));
        garbled += u32::from(matches!(finished, Err(CopyError::Garbled(_))));
    }
    assert!((100..1000).contains(&garbled), "{garbled}");
}

#[test]
fn a_backup_whose_client_has_vanished_lets_go_of_its_files() {
    let (disk, engine) = running_node();
    let open_before = disk.open_files();
    let sessions = Sessions::new(PART_BYTES, NEVER);
    sessions.begin(&engine, &"test".into()).unwrap();
    assert!(disk.open_files() > open_before);
    drop(sessions);

    let sessions = Sessions::new(PART_BYTES, Duration::from_millis(20));
    let (id, started) = (sessions.begin(&engine, &"test".into()).unwrap(), Instant::now());
    while disk.open_files() > open_before {
        assert!(started.elapsed() < Duration::from_secs(120), "the files stay open");
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(matches!(sessions.read(id, 0), Err(SessionError::Unknown)));
}

#[test]
fn only_a_few_backups_run_at_once_and_each_in_order() {
    let (_, engine) = running_node();
    let sessions = Sessions::new(PART_BYTES, NEVER);
    let client = "test".into();
    let ids: Vec<_> = (0..8).map(|_| sessions.begin(&engine, &client).unwrap()).collect();
    assert!(matches!(sessions.begin(&engine, &client), Err(SessionError::TooMany)));
    assert!(matches!(sessions.read(ids[0], 1), Err(SessionError::OutOfTurn(0))));
    assert!(sessions.read(ids[0], 0).is_ok());
}
