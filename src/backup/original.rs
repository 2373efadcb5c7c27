//! What a restore reads: a backup, or the directory of a node that is stopped.

use super::error::CopyError;
use super::export::Export;
use super::import::Import;
use crate::audit::checked_log::CheckedLog;
use crate::audit::checker::{Checker, Depth, Progress};
use crate::audit::damage::DamagedPlace;
use crate::audit::inventory::MetadataSource;
use crate::disk::{Dir, Lock};
use crate::error::Error;
use crate::log::format::metadata::{METADATA_NAMES, Owner};
use crate::log::open::survey::Survey;
use crate::units::Offset;

const BYTES_PER_PROGRESS: u64 = 1 << 20;

/// A sound directory that no node runs on. It is only read.
pub(crate) struct Original {
    export: Export,
    provenance: Provenance,
    _lock: Lock,
}

/// What decides how much of the history an original holds.
#[derive(Clone, Debug)]
pub(crate) struct Provenance {
    pub owner: Owner,
    /// It is a member's, which had not caught up since it was new, wiped or repaired.
    pub was_rejoining: bool,
    /// The size of a last write that a crash left half done, and that is left out.
    pub torn_bytes: u64,
    /// Damage to one copy of the metadata, for which the other makes up.
    pub bad_metadata_copy: Option<DamagedPlace>,
}

impl Original {
    /// Keeps nodes out of `dir`, and checks every byte of it.
    pub fn open(dir: &Dir, progress: Progress<'_>) -> Result<Self, CopyError> {
        let _lock = dir.lock_for_reading().map_err(|error| match error {
            Error::Locked { path } => CopyError::Running(path),
            error => error.into(),
        })?;
        let log = Checker::new(dir, Depth::EveryByte, progress).check()?;
        let bad_metadata_copy = expect_a_sound_node(dir, &log)?;
        let survey = Survey::take(dir)?.ok_or_else(|| CopyError::NoLog(dir.path().to_owned()))?;
        let provenance = Provenance {
            owner: survey.metadata.owner.clone(),
            was_rejoining: survey.metadata.rejoining,
            torn_bytes: survey.torn.as_ref().map_or(0, |torn| torn.end - torn.start),
            bad_metadata_copy,
        };
        let newest_snapshot = log.snapshots.last().map(|snapshot| snapshot.offset);
        Ok(Self { export: Export::of_stopped(dir, survey, newest_snapshot)?, provenance, _lock })
    }

    pub fn provenance(&self) -> &Provenance {
        &self.provenance
    }

    /// Gives `import` all of the log.
    pub fn copy_to(mut self, import: &mut Import, progress: Progress<'_>) -> Result<(), CopyError> {
        let mut shown_bytes = 0;
        while !self.export.is_done() {
            self.export.step(|piece| import.take(piece))?;
            let (done_bytes, total_bytes) = import.progress();
            if done_bytes - shown_bytes >= BYTES_PER_PROGRESS {
                progress(done_bytes, total_bytes);
                shown_bytes = done_bytes;
            }
        }
        Ok(())
    }
}

/// One bad copy of the metadata is let pass, and returned: a power loss can cause it, and it costs
/// nothing.
fn expect_a_sound_node(dir: &Dir, log: &CheckedLog) -> Result<Option<DamagedPlace>, CopyError> {
    let (inventory, path) = (&log.inventory, dir.path().to_owned());
    let is_harmless = |place: &DamagedPlace| {
        inventory.source == MetadataSource::Read && METADATA_NAMES.contains(&place.file.as_str())
    };
    let (mut harmless, harmful): (Vec<_>, Vec<_>) = log.damage().into_iter().partition(is_harmless);
    if let Some(first) = harmful.into_iter().next() {
        return Err(CopyError::DamagedSource { path, first: Box::new(first) });
    }
    let is_a_cut_bare_log = inventory.start() > Offset(0) && !inventory.needs_base();
    if inventory.metadata.is_store || is_a_cut_bare_log {
        return Err(CopyError::NotANode(path));
    }
    Ok(harmless.pop())
}
