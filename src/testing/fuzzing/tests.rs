//! Keeps the fuzz targets in step with the format, and their findings fixed.

use super::*;

#[test]
fn sealing_restores_exactly_the_checksums_that_the_engine_writes() {
    type Seal<'a> = &'a dyn Fn(&mut [u8]) -> Option<()>;
    let files = SOUND.files();
    let index = |bytes: &mut [u8]| seal::index(bytes, &files["00000004.log"]);
    let cases: [(_, Seal<'_>, &[usize]); 4] = [
        ("00000008.log", &seal::segment, &[12, 76, 92, 128, 136]),
        ("00000008.snap", &seal::snapshot, &[12, 52, 60, files["00000008.snap"].len() - 1]),
        ("metadata1", &seal::header, &[12, files["metadata1"].len() - 1]),
        ("00000004.index", &index, &[12, 60]),
    ];
    for (name, seal, checksums) in cases {
        let mut bytes = files[name].clone();
        checksums.iter().for_each(|&index| bytes[index] ^= 1);
        seal(&mut bytes);
        assert_eq!(bytes, files[name], "{name}");
    }
}

#[test]
fn random_edits_are_refused_cleanly_or_work() {
    for seed in 0..2000 {
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let input: Vec<_> = (0..rng.usize(..16)).map(|_| rng.u8(..)).collect();
        [segment, snapshot, metadata, index].iter().for_each(|target| target(&input));
    }
}

#[cfg(feature = "node")]
#[test]
fn random_edits_of_what_members_and_backups_exchange_are_refused_cleanly_or_work() {
    let targets = [backup::is_taken, members::is_taken, state::is_taken];
    let mut taken = [0; 3];
    for seed in 0..1500 {
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut input: Vec<_> = (0..rng.usize(1..24)).map(|_| rng.u8(..)).collect();
        // The largest numbers are the likeliest to overflow.
        input.iter_mut().skip(if rng.bool() { 4 } else { usize::MAX }).for_each(|byte| *byte = 255);
        taken.iter_mut().zip(targets).for_each(|(count, it)| *count += u32::from(it(&input)));
    }
    assert!(taken.iter().all(|count| (100..1400).contains(count)), "{taken:?}");
}
