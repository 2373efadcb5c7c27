//! Every flip, cut and missing file of each sample, and seeded mixtures of them.

use super::sample::{END, Harm, Sample, VOTE, examine};
use crate::audit::inventory::MetadataSource;
use crate::log::format::metadata::Metadata;
use crate::units::Offset;

/// Does each single harm to `sample`, and returns how many there were.
fn each_harm(sample: Sample) -> usize {
    let (sound, mut count) = (sample.build(), 0);
    for (name, bytes) in sound.files() {
        let each_byte = (0..bytes.len()).flat_map(|index| [Harm::Flip(index), Harm::Cut(index)]);
        for harm in each_byte.chain([Harm::Delete]) {
            let (disk, what) = (sound.fork(0), format!("{harm:?} to {name}"));
            harm.to(&disk, &name);
            let lost = sample.repair_and_check(&disk, &what);
            if sample == Sample::Member {
                assert_eq!(Metadata::read_newer(&disk.dir()).unwrap().0.vote, Some(VOTE), "{what}");
            } else {
                assert_eq!(
                    examine(&disk).offsets().end,
                    Offset(END),
                    "an offset is free again: {what}"
                );
                // The index proves all other entries of a sealed segment, and the frame those of a batch.
                let most = if name == "00000024.log" { 3 } else { 1 };
                let total: u64 = lost.iter().map(|loss| loss.offsets.count()).sum();
                let is_a_flip_in_a_segment =
                    matches!(harm, Harm::Flip(_)) && name.ends_with(".log");
                assert!(!is_a_flip_in_a_segment || total <= most, "{what} lost {lost:?}");
            }
            count += 1;
        }
    }
    count
}

#[test]
fn a_lone_log_is_repaired_after_every_flip_cut_and_deletion() {
    println!("{} directories", Sample::LONE.map(each_harm).iter().sum::<usize>());
}

#[test]
fn a_member_is_repaired_after_every_flip_cut_and_deletion() {
    println!("{} directories", each_harm(Sample::Member));
}

#[test]
fn any_mixture_of_harms_is_repaired() {
    let samples =
        [Sample::Plain, Sample::Compacted, Sample::Retained, Sample::Reused, Sample::Member];
    let samples = samples.map(|sample| (sample, sample.build()));
    for seed in 0..4000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (sample, sound) = &samples[rng.usize(..samples.len())];
        let (disk, mut what) = (sound.fork(seed), format!("seed {seed}"));
        for _ in 0..rng.usize(2..8) {
            let files = disk.files().into_iter().filter(|(_, bytes)| !bytes.is_empty());
            let Some((name, bytes)) = rng.choice(files.collect::<Vec<_>>()) else { break };
            let index = rng.usize(..bytes.len());
            let zero = Harm::Zero(index, rng.usize(index..=bytes.len()));
            let harm = [Harm::Flip(index), Harm::Cut(index), zero, Harm::Delete][rng.usize(..4)];
            harm.to(&disk, &name);
            what += &format!(", {harm:?} to {name}");
        }
        let source = examine(&disk).inventory.source;
        if source == MetadataSource::Unrecognised {
            continue;
        }
        sample.repair_and_check(&disk, &what);
        if source == MetadataSource::Read && *sample != Sample::Member {
            assert_eq!(
                examine(&disk).offsets().end,
                Offset(END),
                "an offset is free again: {what}"
            );
        }
    }
}
