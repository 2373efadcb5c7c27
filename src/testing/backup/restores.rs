//! What a restore makes of each kind of directory, and which it refuses.

use super::sample::{Content, END, Sample, new_owners, open, owner_of, restore};
use crate::backup::{CopyError, NewOwner};
use crate::cluster::Replicated;
use crate::error::Error;
use crate::log::format::metadata::{Metadata, Owner};
use crate::log::{Kind, Reclaim};
use crate::state::State;
use crate::testing::disk::SimDisk;
use crate::testing::repair::sample::{examine, repair};
use crate::units::Offset;

fn flip(disk: &SimDisk, name: &str, byte: usize) {
    let mut bytes = disk.files().remove(name).unwrap();
    bytes[byte] ^= 1;
    disk.put(name, &bytes);
}

fn restored(from: &SimDisk, new_owner: &NewOwner, seed: u64) -> SimDisk {
    let to = SimDisk::new(seed);
    restore(&from.dir(), &to.dir(), new_owner.clone()).unwrap();
    to
}

#[test]
fn each_new_owner_gets_the_entries_and_the_state_also_from_another_copy() {
    for sample in Sample::all() {
        let from = sample.build();
        let (before, expected) = (from.files(), Content::on(&from, sample.owner()).unwrap());
        for first in new_owners() {
            let copy = restored(&from, &first, 1);
            assert_eq!(Content::on(&copy, owner_of(&first)).unwrap(), expected, "{sample:?}");
            for second in new_owners() {
                let found = Content::on(&restored(&copy, &second, 2), owner_of(&second));
                assert_eq!(found.unwrap(), expected, "{sample:?}, {first:?}, {second:?}");
            }
        }
        assert_eq!(from.files(), before);
    }
}

#[test]
fn a_restored_cluster_names_only_its_new_member_under_a_new_identity() {
    let [_, _, founder] = new_owners();
    let first = restored(&Sample::compacted(true).build(), &founder, 1);
    let second = restored(&first, &founder, 2);
    let [old, new] = [&first, &second].map(|it| Metadata::read_newer(&it.dir()).unwrap().0);
    assert!(new.member_record.unwrap().is_bound && !new.rejoining);
    assert_ne!(new.member_record.unwrap().cluster, old.member_record.unwrap().cluster);

    let engine = open::<Replicated<State>>(&second, owner_of(&founder)).unwrap();
    let (mut entries, mut naming) = (engine.log().entries(Offset(4)), Vec::new());
    while let Some(entry) = entries.next_any().unwrap() {
        if entry.kind == Kind::RAFT && entry.payload != b"{}" {
            naming.push(entry.offset);
        }
    }
    assert_eq!(naming, [END + 1]);
}

#[test]
fn a_restored_log_can_be_compacted_below_its_first_membership() {
    let [_, _, founder] = new_owners();
    let sample = Sample { base: Offset(0), snapshot: Offset(0), ..Sample::compacted(false) };
    let from = sample.build();
    let to = restored(&from, &founder, 1);
    let engine = open::<Replicated<State>>(&to, owner_of(&founder)).unwrap();
    engine.catch_up(END).unwrap();
    engine.compact(Offset(7), Reclaim::Everything).unwrap();
    let keys = |disk, owner| Content::on(disk, owner).unwrap().state.keys;
    assert_eq!(keys(&to, owner_of(&founder)), keys(&from, sample.owner()));
}

#[test]
fn no_node_starts_on_a_backup() {
    let sample = Sample::compacted(true);
    let backup = restored(&sample.build(), &NewOwner::Backup, 1);
    for owner in [sample.owner(), Owner::lone("n1"), Owner::joiner("n1")] {
        let refusal = Content::on(&backup, owner).unwrap_err();
        assert!(matches!(refusal, Error::WrongOwner { .. }), "{refusal}");
        assert!(refusal.to_string().contains("`walnode restore`"), "{refusal}");
    }
}

#[test]
fn a_lone_node_from_a_member_is_not_taken_for_one_when_its_metadata_is_lost() {
    let to = restored(&Sample::compacted(true).build(), &NewOwner::Lone("n1".to_owned()), 1);
    to.delete("metadata1");
    to.delete("metadata2");
    assert!(!examine(&to).is_member());
}

#[test]
fn any_flipped_bit_is_refused_or_changes_nothing() {
    let sample = Sample::compacted(false);
    let sound = restored(&sample.build(), &NewOwner::Backup, 1);
    let (expected, mut refusals) = (Content::on(&sound, Owner::backup()).unwrap(), 0);
    for (name, bytes) in sound.files() {
        for byte in 0..bytes.len() {
            let (from, to) = (sound.fork(0), SimDisk::new(2));
            flip(&from, &name, byte);
            match restore(&from.dir(), &to.dir(), NewOwner::Backup) {
                Ok(_) => {
                    assert!(name.starts_with("metadata"), "{name} at {byte}");
                    assert_eq!(Content::on(&to, Owner::backup()).unwrap(), expected);
                }
                Err(CopyError::DamagedSource { .. }) if to.files().is_empty() => refusals += 1,
                Err(error) => panic!("{name} at {byte}: {error}"),
            }
        }
    }
    assert!(refusals > 1000, "{refusals}");
}

#[test]
fn the_effect_of_an_entry_that_a_repair_gave_up_is_kept_if_a_snapshot_had_it() {
    let sample = Sample::compacted(false);
    let from = sample.build();
    let whole_state = Content::on(&from, sample.owner()).unwrap().state;
    let place =
        |(name, bytes): (String, Vec<u8>)| Some((name, memchr::memmem::find(&bytes, b"set k9=v")?));
    let (name, byte) = from.files().into_iter().find_map(place).unwrap();
    flip(&from, &name, byte);
    repair(&from).unwrap();
    for new_owner in new_owners() {
        let content = Content::on(&restored(&from, &new_owner, 1), owner_of(&new_owner)).unwrap();
        assert!(content.entries.contains(&(Offset(9), Kind::LOST, Vec::new())));
        assert_eq!(content.state, whole_state);
    }
}

#[test]
fn a_running_node_a_store_and_a_directory_with_files_are_refused() {
    let sample = Sample::compacted(false);
    let (from, to) = (sample.build(), SimDisk::new(1));
    let attempt = |from: &SimDisk, to: &SimDisk| restore(&from.dir(), &to.dir(), NewOwner::Backup);
    let running = open::<State>(&from, sample.owner()).unwrap();
    assert!(matches!(attempt(&from, &to), Err(CopyError::Running(_))));
    drop(running);

    let store = SimDisk::new(2);
    assert!(matches!(attempt(&store, &to), Err(CopyError::NoLog(_))));
    drop(open::<State>(&store, Owner::default()).unwrap());
    assert!(matches!(attempt(&store, &to), Err(CopyError::NotANode(_))));
    assert!(to.files().is_empty());

    to.put("notes.txt", b"mine");
    for occupied in [to, sample.build()] {
        let before = occupied.files();
        assert!(matches!(attempt(&from, &occupied), Err(CopyError::NotEmpty(_))));
        assert_eq!(occupied.files(), before);
    }
}
