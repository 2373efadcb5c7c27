//! Opening a log and reading every entry, from the page cache.
//!
//! Each replay has a new process, so that its peak memory is its own.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use super::append::Load;
use super::timed;
use crate::bench::{Bench, MIB};
use crate::libraries::Library;
use crate::payloads::{Digest, ENTRY_BYTES};
use crate::process::proc_bytes;
use crate::report::Target::{AtMost, RatioAtLeast};
use crate::report::{Row, Unit};

const CONTENDERS: [Library; 4] =
    [Library::Walnode, Library::RaftEngine, Library::OkaywalKeeping, Library::Bare];

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let load = Load::batches(bench, 2_000_000_u64.div_ceil(256), ENTRY_BYTES);
    let (root, written) = (bench.new_dir()?, load.digest());
    let dir = |library: Library| root.path().join(library.to_string());
    for library in CONTENDERS {
        std::fs::create_dir(dir(library))?;
        load.write(bench, library, &dir(library))?;
    }
    let [mut rates, peaks] =
        bench.interleave(&CONTENDERS, |&library| measure(library, &dir(library), written))?;
    let limit = rates.pop();
    let work = "Open and replay 2 million entries";
    Ok(vec![
        Row::race(work, &rates).target(RatioAtLeast(4.0)),
        Row::new(format!("{work}: share of the limit"), Unit::PerSecond, &rates[0]).against(&limit),
        Row::new(format!("{work}: peak memory"), Unit::Bytes, &peaks[0])
            .against(peaks[1..rates.len()].iter().min_by(|a, b| a.median().total_cmp(&b.median())))
            .target(AtMost((32 * MIB) as f64)),
    ])
}

/// Entries a second, and peak memory.
fn measure(library: Library, dir: &Path, written: Digest) -> Result<[f64; 2]> {
    let name = library.to_possible_value().context("a library has no name")?;
    let mut command = Command::new(std::env::current_exe()?);
    let output = command.args(["--replay-with", name.get_name(), "--dir"]).arg(dir).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let (entries, sum, elapsed, peak): (_, _, f64, _) = serde_json::from_slice(&output.stdout)?;
    ensure!(Digest { entries, sum } == written, "the replay did not give what was appended");
    Ok([entries as f64 / elapsed, peak])
}

/// The other side of [`measure`].
pub fn in_child(library: Library, dir: &Path) -> Result<()> {
    let (digest, elapsed) = timed(|| library.replay(dir, ENTRY_BYTES))?;
    let peak = proc_bytes("/proc/self/status", "VmHWM")?;
    println!("{}", serde_json::json!([digest.entries, digest.sum, elapsed, peak]));
    Ok(())
}
