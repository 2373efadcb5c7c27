//! The directory that a backup or a restore writes into.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, bail};

use super::output;
use crate::backup::{CopyError, Import, NewOwner, expect_vacant};
use crate::disk::Dir;
use crate::error::Quoted;
use crate::log::Options;
use crate::node::holds_a_log;
use crate::units::Offset;

/// Fails if `path` is no place for a copy. It changes nothing.
pub(super) fn check(path: &Path) -> anyhow::Result<()> {
    if path.parent().is_some_and(holds_a_log) {
        bail!(
            "{} would lie within the files of a node or a backup; choose another place",
            Quoted(path)
        );
    }
    let dir = match Dir::at(path) {
        Err(error) if error.is_missing_file() => return Ok(()),
        opened => opened?,
    };
    // A `Dir` sees only files. A data directory holds none, and yet is no place for a log.
    let entries = path.read_dir().with_context(|| format!("cannot list {}", Quoted(path)))?;
    let mut subdirectories = entries.flatten().filter(|entry| entry.path().is_dir());
    if subdirectories.any(|entry| entry.file_name() != "lost+found") {
        return Err(CopyError::NotEmpty(path.to_owned()).into());
    }
    Ok(expect_vacant(&dir)?)
}

/// Creates `path` if need be, and claims it for a copy that will belong to `new_owner`.
pub(super) fn claim(path: &Path, new_owner: NewOwner) -> anyhow::Result<Import> {
    check(path)?;
    Ok(Import::begin(&Dir::create(path)?, new_owner, Options::default().max_segment_bytes)?)
}

/// Verifies and publishes the copy. Returns the offsets that it holds.
pub(super) fn finish(import: Import) -> anyhow::Result<Range<Offset>> {
    let bar = output::bar("verifying");
    Ok(import.finish(&output::progress(&bar))?)
}

/// What a copy of `offsets` holds, in words.
pub(super) fn content(offsets: &Range<Offset>) -> String {
    let extent = output::extent(offsets);
    match offsets.start.0 {
        0 => extent,
        start => format!("the state at offset {start}, and {extent}"),
    }
}
