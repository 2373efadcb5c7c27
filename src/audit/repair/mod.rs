//! Makes a damaged directory sound, losing as little as it can.
//!
//! The [`plan`] is decided from a check of the log, and [`losses`] says what it gives up. Then
//! [`stage`] writes every new file beside the old ones, and [`swap`] puts them all in place, or none.

pub(crate) mod base;
pub(crate) mod losses;
pub(crate) mod new_chain;
pub(crate) mod plan;
mod stage;
pub(crate) mod swap;
mod vote;

use std::path::PathBuf;

use super::checked_log::CheckedLog;
use super::inventory::MetadataSource;
use crate::disk::Dir;
use crate::error::{Error, Quoted};
use base::SalvagedBase;
use plan::Plan;
use swap::Swap;

/// What a directory needs.
pub(crate) enum Remedy {
    Nothing,
    /// The rest of an interrupted repair.
    Finishing,
    Repair(Box<Plan>),
}

/// Why a directory was not repaired, and how that leaves it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RepairError {
    #[error(
        "no file in {} has a sound walnode header, so nothing can be saved; move the directory \
         away, and then restore a backup or start afresh; a cluster member is refilled by its peers",
        Quoted(.0)
    )]
    NothingToSave(PathBuf),
    #[error(transparent)]
    NotBegun(Error),
    #[error("the repair failed, and the log is as it was")]
    Abandoned(#[source] Error),
    #[error("the repair is unfinished; run `walnode repair --apply {}` again", Quoted(.0))]
    Unfinished(PathBuf, #[source] Error),
}

impl Remedy {
    pub fn choose(dir: &Dir, log: &CheckedLog) -> Result<Self, RepairError> {
        match log.inventory.source {
            MetadataSource::Repairing => Ok(Self::Finishing),
            MetadataSource::Unrecognised => Err(RepairError::NothingToSave(dir.path().to_owned())),
            _ if log.damage().is_empty() => Ok(Self::Nothing),
            _ => {
                let lost_base = SalvagedBase::find(dir, log).map_err(RepairError::NotBegun)?;
                let mut plan = Plan::new(log, lost_base);
                if let Some(metadata) = &mut plan.metadata {
                    vote::withdraw_if_voters_are_lost(dir, log, plan.offsets.end, metadata)
                        .map_err(RepairError::NotBegun)?;
                }
                Ok(Self::Repair(Box::new(plan)))
            }
        }
    }

    /// The caller holds the lock, and checked `log` under it. `account` is kept as `repair-N.txt`.
    pub fn apply(&self, dir: &Dir, log: &CheckedLog, account: &str) -> Result<(), RepairError> {
        let unfinished = |error| RepairError::Unfinished(dir.path().to_owned(), error);
        match self {
            Self::Nothing => return Ok(()),
            Self::Finishing => {}
            Self::Repair(plan) => {
                let swap = Swap::begin(dir, plan.number).map_err(RepairError::NotBegun)?;
                let staged = stage::stage(dir, &swap, log, plan);
                if let Err(error) = staged.and_then(|()| swap.put_record(account)) {
                    // Abandoned files must not keep a full disk full.
                    let _ = swap::discard(dir);
                    return Err(RepairError::Abandoned(error));
                }
                swap.commit().map_err(unfinished)?;
            }
        }
        swap::finish(dir).map_err(unfinished)
    }
}
