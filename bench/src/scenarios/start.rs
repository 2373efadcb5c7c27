//! From starting the process on a new directory to its `init_ok`, in units of one bare sync.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;

use super::{seconds, timed};
use crate::bench::{Bench, MIB};
use crate::libraries::OpenLog;
use crate::libraries::bare::Bare;
use crate::payloads::{Batch, ENTRY_BYTES};
use crate::report::Target::{AtMost, RatioAtMost};
use crate::report::{Row, Unit, quantile};
use crate::servers::node::Node;

const STARTS: usize = 15;
const SYNCS: u64 = 500;

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let [start, sync, disk] = bench.repeat(|| {
        let (mut times, mut most_bytes) = (Vec::new(), 0);
        for _ in 0..STARTS {
            let dir = bench.new_dir()?;
            bench.settle()?;
            let (node, elapsed) = timed(|| Node::start(bench, dir.path(), &[]))?;
            times.push(elapsed);
            most_bytes = most_bytes.max(disk_bytes(dir.path())?);
            node.stop()?;
        }
        Ok([quantile(&times, 0.5), sync_seconds(bench)?, most_bytes as f64])
    })?;
    let work = "Start to `init_ok` on a new directory";
    Ok(vec![
        Row::new(work, Unit::Seconds, &start)
            .against(&sync.named("one sync"))
            .target(RatioAtMost(20.0)),
        Row::new(format!("{work}: disk space"), Unit::Bytes, &disk)
            .target(AtMost((2 * MIB) as f64)),
    ])
}

fn sync_seconds(bench: &Bench) -> Result<f64> {
    let dir = bench.new_dir()?;
    let bare = Bare::create(dir.path(), SYNCS * ENTRY_BYTES as u64)?;
    let mut batches = (0..SYNCS).map(|number| Batch::new(number, 1, ENTRY_BYTES));
    Ok(seconds(|| batches.try_for_each(bare.writer(0)))? / SYNCS as f64)
}

/// The blocks that a file or a whole directory takes.
fn disk_bytes(path: &Path) -> Result<u64> {
    let metadata = path.metadata()?;
    let mut bytes = metadata.blocks() * 512;
    if metadata.is_dir() {
        for child in path.read_dir()? {
            bytes += disk_bytes(&child?.path())?;
        }
    }
    Ok(bytes)
}
