//! Reads at random offsets, from the page cache, in a short log and a long one.
//!
//! raft-engine reads a whole batch to get one entry. Each entry is appended alone, its best case.

use anyhow::{Result, ensure};
use walnode::{Log, Offset, Options, SyncMode};

use super::seconds;
use crate::bench::Bench;
use crate::libraries::{Library, raft_engine};
use crate::payloads::{Batch, ENTRY_BYTES};
use crate::report::Row;
use crate::report::Target::RatioAtLeast;

const READS: u64 = 200_000;
const GROUP: u64 = 1;

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    Ok(vec![race(bench, "20,000", 20_000)?, race(bench, "2 million", 2_000_000)?])
}

fn race(bench: &Bench, length: &str, entries: u64) -> Result<Row> {
    let (entries, reads) = (bench.scaled(entries), bench.scaled(READS));
    let (our_dir, their_dir) = (bench.new_dir()?, bench.new_dir()?);
    let log = Log::open(&our_dir, Options::default().sync(SyncMode::None))?;
    (0..entries).try_for_each(|offset| log.append(entry(offset).bytes).map(drop))?;
    let engine = raft_engine::open(their_dir.path())?;
    (0..entries).map(entry).try_for_each(raft_engine::writer(&engine, GROUP, false))?;

    let holds = |library, offset| match library {
        Library::Walnode => Ok(log.read(Offset(offset))? == entry(offset).bytes),
        _ => raft_engine::holds(&engine, GROUP, offset, entry(offset).bytes),
    };
    let [rates] = bench.interleave(&[Library::Walnode, Library::RaftEngine], |&library| {
        let mut rng = fastrand::Rng::with_seed(3);
        let elapsed = seconds(|| {
            for offset in (0..reads).map(|_| rng.u64(..entries)) {
                ensure!(holds(library, offset)?, "entry {offset} is not what was appended");
            }
            Ok(())
        })?;
        Ok([reads as f64 / elapsed])
    })?;
    Ok(Row::race(format!("Random read among {length} entries"), &rates).target(RatioAtLeast(1.0)))
}

fn entry(offset: u64) -> Batch {
    Batch::new(offset, 1, ENTRY_BYTES)
}
