//! Ways in which other logs have lost data, each tried on ours.

mod damage;
mod durability;

use crate::error::{Damage, Error, Result};
use crate::log::open::recovery::Recovery;
use crate::log::{Log, Options};
use crate::snapshot::AnyPolicy;
use crate::store::{Store, StoreOptions};
use crate::testing::disk::SimDisk;

use super::subject::Digests;

/// Segments are small enough that a test can try something for each of their bytes.
pub(super) fn options() -> Options {
    Options { threads: false, ..Options::default() }.max_segment_bytes(4096)
}

pub(super) fn open_with(disk: &SimDisk, options: Options) -> Result<Log> {
    Recovery::begin(disk.dir(), options)?.finish()
}

pub(super) fn open(disk: &SimDisk) -> Log {
    open_with(disk, options()).unwrap()
}

pub(super) fn open_store(disk: &SimDisk) -> Result<Store<Digests>> {
    let options = StoreOptions::default().log(options()).snapshot_policy(AnyPolicy::default());
    Store::open_in(disk.dir(), options)
}

pub(super) fn contents(log: &Log) -> Vec<String> {
    let text = |entry: Result<(_, Vec<u8>)>| String::from_utf8(entry.unwrap().1).unwrap();
    log.entries(log.first_offset()).map(text).collect()
}

/// A new disk, and a log on it with one batch for each of `payloads`.
pub(super) fn log_of(payloads: &[&str]) -> (SimDisk, Log) {
    let disk = SimDisk::new(0);
    let log = open(&disk);
    payloads.iter().for_each(|payload| _ = log.append(payload).unwrap());
    (disk, log)
}

/// Where the newest segment's batches end.
fn size_bytes(log: &Log) -> usize {
    log.segment_for(log.next_offset()).size.0 as usize
}

/// A copy of `disk` as a kill would leave it, with one file changed.
pub(super) fn edited(disk: &SimDisk, name: &str, edit: impl FnOnce(&mut Vec<u8>)) -> SimDisk {
    let (copy, mut bytes) = (disk.fork(0), disk.files().remove(name).unwrap_or_default());
    edit(&mut bytes);
    copy.put(name, &bytes);
    copy
}

/// The damage that `open` reports, which must leave the files as they are.
pub(super) fn refusal<T: std::fmt::Debug>(
    disk: &SimDisk,
    open: impl FnOnce(&SimDisk) -> Result<T>,
) -> Damage {
    let files = disk.files();
    match open(disk) {
        Err(Error::Damaged(damage)) if disk.files() == files => *damage,
        other => panic!("expected damage and untouched files, but got {other:?}"),
    }
}

/// Copies of `disk` after power losses that turn out in different ways.
pub(super) fn after_power_losses(disk: &SimDisk) -> impl Iterator<Item = SimDisk> {
    (0..50).map(|seed| disk.fork(seed)).inspect(SimDisk::lose_power)
}
