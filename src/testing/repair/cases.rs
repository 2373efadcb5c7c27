//! Named cases of damage, with exactly what each loses.

use super::sample::{END, Harm, Sample, VOTE, examine, repair};
use crate::audit::damage::Span;
use crate::audit::repair::losses::{Fate, Loss};
use crate::log::Options;
use crate::log::format::metadata::Metadata;
use crate::log::format::segment::MAX_SEGMENT_ENTRIES;
use crate::log::open::recovery::Recovery;
use crate::testing::disk::SimDisk;
use crate::units::Offset;

fn loss(first: u64, last: u64, fate: Fate, snapshot: Option<&str>) -> Loss {
    Loss { offsets: Span { first, last }, fate, snapshot: snapshot.map(str::to_owned) }
}

fn harmed(sample: Sample, harms: &[(Harm, &str)]) -> SimDisk {
    let disk = sample.build();
    harms.iter().for_each(|(harm, name)| harm.to(&disk, name));
    disk
}

fn losses(sample: Sample, harms: &[(Harm, &str)]) -> Vec<Loss> {
    sample.repair_and_check(&harmed(sample, harms), &format!("{harms:?}"))
}

fn bare_log(disk: &SimDisk) -> crate::Log {
    let options = Options { threads: false, ..Options::default() };
    Recovery::begin(disk.dir(), options).unwrap().finish().unwrap()
}

#[test]
fn a_bad_payload_loses_its_entry_alone_and_a_later_snapshot_keeps_the_effect() {
    let files = Sample::Compacted.build().files();
    assert_eq!(
        losses(Sample::Compacted, &[Harm::of_entry(&files, 13), Harm::of_entry(&files, 28)]),
        [
            loss(13, 13, Fate::Placeholder, Some("00000015.snap")),
            loss(28, 28, Fate::Placeholder, None)
        ]
    );
}

#[test]
fn a_missing_segment_becomes_placeholders_and_the_entries_after_it_stay() {
    assert_eq!(
        losses(Sample::Compacted, &[(Harm::Delete, "00000012.log")]),
        [
            loss(12, 14, Fate::Placeholder, Some("00000015.snap")),
            loss(15, 17, Fate::Placeholder, None)
        ]
    );
}

#[test]
fn damage_to_headers_alone_loses_nothing() {
    let headers = ["00000004.log", "00000012.log", "00000024.log", "00000004.snap"];
    assert_eq!(losses(Sample::Compacted, &headers.map(|name| (Harm::Zero(0, 56), name))), []);
}

#[test]
fn without_its_index_a_broken_batch_is_lost_whole() {
    let batch_header = (Harm::Flip(90), "00000006.log");
    assert_eq!(losses(Sample::Plain, &[batch_header]), []);
    assert_eq!(
        losses(Sample::Plain, &[batch_header, (Harm::Delete, "00000006.index")]),
        [loss(6, 8, Fate::Placeholder, None)]
    );
}

#[test]
fn lost_metadata_is_rebuilt_without_loss() {
    for sample in Sample::LONE {
        let disk = harmed(sample, &[(Harm::Delete, "metadata1"), (Harm::Cut(30), "metadata2")]);
        assert_eq!(sample.repair_and_check(&disk, "no metadata"), []);
        assert_eq!(examine(&disk).offsets(), Offset(sample.start())..Offset(END));
    }
}

#[test]
fn metadata_that_is_older_than_the_segments_loses_none_of_them() {
    let disk = SimDisk::new(0);
    let log = bare_log(&disk);
    log.append("first").unwrap();
    let old = disk.files();
    log.roll().unwrap();
    log.append("second").unwrap();
    log.close().unwrap();
    ["metadata1", "metadata2"].into_iter().for_each(|name| disk.put(name, &old[name]));

    assert_eq!(repair(&disk).unwrap().lost.unwrap(), []);
    assert_eq!(bare_log(&disk).read(Offset(1)).unwrap(), b"second");
}

#[test]
fn a_log_whose_base_is_lost_starts_at_the_next_snapshot() {
    assert_eq!(
        losses(Sample::Compacted, &[(Harm::Flip(70), "00000004.snap")]),
        [loss(4, 14, Fate::Compacted, Some("00000015.snap"))]
    );
}

#[test]
fn the_loss_of_the_only_snapshot_is_announced_and_every_entry_stays() {
    let disk = harmed(Sample::Retained, &[(Harm::Delete, "00000008.snap")]);
    assert!(repair(&disk.fork(0)).unwrap().to_string().contains("STATE IS LOST"));
    assert_eq!(
        Sample::Retained.repair_and_check(&disk, "no base"),
        [loss(0, 7, Fate::State, None)]
    );
    assert_eq!(examine(&disk).offsets(), Offset(8)..Offset(END));
}

#[test]
fn the_items_of_a_base_that_lie_before_its_damage_are_kept() {
    let size = Sample::Retained.build().files()["00000008.snap"].len();
    let disk = harmed(Sample::Retained, &[(Harm::Flip(size - 1), "00000008.snap")]);
    repair(&disk).unwrap();
    assert_eq!(Sample::Retained.open(&disk).unwrap().machine().state.keys.len(), END as usize);
}

#[test]
fn a_bare_log_needs_no_base() {
    let disk = SimDisk::new(0);
    let log = bare_log(&disk);
    log.append_batch(&["a", "b", "c"]).unwrap();
    log.truncate_before(Offset(2)).unwrap();
    log.close().unwrap();
    assert_eq!(examine(&disk).damage(), []);
}

#[test]
fn more_placeholders_than_a_segment_holds_are_spread_over_several() {
    let disk = SimDisk::new(0);
    let log = bare_log(&disk);
    let end = MAX_SEGMENT_ENTRIES + 10;
    log.append("first").unwrap();
    let forged = Metadata { confirmed: Offset(end), ..log.metadata().unwrap() };
    disk.kill();
    disk.put("metadata1", &forged.encode());

    assert_eq!(repair(&disk).unwrap().lost.unwrap(), [loss(1, end - 1, Fate::Placeholder, None)]);
    let log = bare_log(&disk);
    assert_eq!((log.segments().len(), log.next_offset()), (2, Offset(end)));
}

#[test]
fn a_second_repair_keeps_what_the_first_set_aside() {
    let disk = Sample::Plain.build();
    for offset in [7, 8] {
        let files = disk.files();
        let (harm, name) = Harm::of_entry(&files, offset);
        harm.to(&disk, name);
        assert_eq!(
            repair(&disk).unwrap().lost.unwrap(),
            [loss(offset, offset, Fate::Placeholder, None)]
        );
    }
    let files = disk.files();
    assert_ne!(files["00000006.log.aside-1"], files["00000006.log.aside-2"]);
}

#[test]
fn files_with_our_names_but_none_of_our_bytes_are_left_alone() {
    let disk = SimDisk::new(0);
    disk.put("20240101.log", b"an application's own log, named by its date");
    let before = disk.files();
    // As for a start, there is no log here yet, and so no damage.
    assert_eq!(examine(&disk).inventory.foreign, ["20240101.log"]);
    assert!(examine(&disk).damage().is_empty() && repair(&disk).is_ok());
    assert_eq!(disk.files(), before);
}

#[test]
fn a_member_is_cut_at_its_first_damage_and_keeps_its_vote() {
    let files = Sample::Member.build().files();
    let disk = harmed(Sample::Member, &[Harm::of_entry(&files, 10), Harm::of_entry(&files, 20)]);
    assert!(repair(&disk.fork(0)).unwrap().to_string().contains("start it, and it heals itself"));
    assert_eq!(
        Sample::Member.repair_and_check(&disk, "two flips"),
        [loss(10, 29, Fate::Cut, None)]
    );
    let (metadata, _) = Metadata::read_newer(&disk.dir()).unwrap();
    assert_eq!((metadata.vote, metadata.rejoining), (Some(VOTE), true));
}

#[test]
fn a_member_that_loses_no_entry_need_not_rejoin() {
    let harms = [(Harm::Flip(70), "00000015.snap"), (Harm::Delete, "metadata1")];
    let disk = harmed(Sample::Member, &harms);
    assert_eq!(Sample::Member.repair_and_check(&disk, "spares"), []);
    assert!(!Metadata::read_newer(&disk.dir()).unwrap().0.rejoining);
}

#[test]
fn a_member_without_its_base_or_its_metadata_starts_empty() {
    let no_metadata = [(Harm::Delete, "metadata1"), (Harm::Delete, "metadata2")];
    for harms in [&no_metadata[..], &[(Harm::Delete, "00000004.snap")]] {
        let disk = harmed(Sample::Member, harms);
        Sample::Member.repair_and_check(&disk, &format!("{harms:?}"));
        assert_eq!(examine(&disk).offsets(), Offset(0)..Offset(0));
    }
}

#[test]
fn a_missing_segment_is_damage_even_if_a_sound_one_from_an_earlier_time_holds_its_offsets() {
    let disk = SimDisk::new(0);
    let log = bare_log(&disk);
    let fill_segment = |count: usize| {
        log.append_batch(&vec!["entry"; count]).unwrap();
        log.roll().unwrap();
    };
    fill_segment(7);
    fill_segment(3);
    let truncated = disk.files().remove("00000007.log").unwrap();
    log.truncate_from(Offset(5)).unwrap();
    fill_segment(5);
    log.close().unwrap();
    disk.delete("00000005.log");
    disk.put("00000007.log", &truncated);

    assert!(Recovery::begin(disk.dir(), Options::default()).is_err());
    let damage = examine(&disk).damage();
    assert_eq!(Vec::from_iter(damage.iter().map(|place| &place.file[..])), ["00000005.log"]);
}

#[test]
fn a_newer_metadata_copy_of_another_log_is_the_only_damage_and_costs_nothing() {
    let log_of = |seed, count| {
        let disk = SimDisk::new(seed);
        let log = bare_log(&disk);
        for _ in 0..count {
            log.append("entry").unwrap();
            log.roll().unwrap();
        }
        log.close().unwrap();
        disk
    };
    for name in ["metadata1", "metadata2"] {
        for is_repaired in [true, false] {
            let disk = log_of(1, 2);
            disk.put(name, &log_of(2, 5).files()[name]);
            let damage = examine(&disk).damage();
            assert_eq!(Vec::from_iter(damage.iter().map(|place| &place.file[..])), [name]);
            if is_repaired {
                assert_eq!(repair(&disk).unwrap().lost, Some(Vec::new()));
            }
            assert_eq!(bare_log(&disk).next_offset(), Offset(2));
            assert!(examine(&disk).damage().is_empty());
        }
    }
}
