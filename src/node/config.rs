//! What a node is told when it is started.

use std::path::PathBuf;

use crate::cluster::Settings;
use crate::log::SyncMode;
use crate::protocol::request::Syncing;
use crate::store::StoreOptions;

/// Gives the time in Unix seconds.
pub(crate) type Clock = fn() -> u64;

pub(crate) struct Config {
    /// `None` for a scratch directory.
    pub data_dir: Option<PathBuf>,
    /// Whether the first bad message ends the input.
    pub is_strict: bool,
    pub clock: Clock,
    /// In bytes a second. `None` for no scrub.
    pub scrub_rate: Option<u64>,
    pub store: StoreOptions,
    pub cluster: Settings,
}

impl From<Syncing> for SyncMode {
    fn from(syncing: Syncing) -> Self {
        match syncing {
            Syncing::Always => Self::Always,
            Syncing::Batch10ms => Self::Batch10ms,
            Syncing::None => Self::None,
        }
    }
}
