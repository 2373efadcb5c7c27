//! The line that says where the figures were measured.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::process::{proc_bytes, proc_field};

pub fn hardware(dir: &Path) -> Result<String> {
    let cores = std::thread::available_parallelism()?;
    let model = proc_field("/proc/cpuinfo", "model name");
    let model = model.as_deref().unwrap_or(std::env::consts::ARCH);
    let memory_gib = proc_bytes("/proc/meminfo", "MemTotal")? / f64::from(1 << 30);
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let version = release.trim().split('-').next().unwrap_or_default();
    let disk = file_system(&dir.canonicalize()?)?;
    Ok(format!(
        "Hardware: {cores} cores of {model}, {memory_gib:.0} GiB of memory, {disk}, Linux {version}."
    ))
}

/// The type and device of the innermost mount that holds `dir`.
fn file_system(dir: &Path) -> Result<String> {
    let mounts = fs::read_to_string("/proc/self/mounts")?;
    let holders = mounts.lines().filter_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
        [device, point, kind, ..] if dir.starts_with(point) => Some((point.len(), kind, device)),
        _ => None,
    });
    Ok(match holders.max_by_key(|(depth, ..)| *depth) {
        Some((_, kind, device)) => format!("{kind} on {device}"),
        None => "an unknown file system".to_owned(),
    })
}
