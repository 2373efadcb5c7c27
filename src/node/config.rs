//! What a node is told when it is started.

use std::path::PathBuf;

use crate::cluster::Settings;
use crate::service::Clock;
use crate::store::StoreOptions;

/// JSON can spell one byte with six, so a message may be several times its payload.
const MESSAGE_BYTES_PER_PAYLOAD_BYTE: usize = 8;

/// However small the payload limit, an `init` must fit.
const SMALLEST_MESSAGE_LIMIT_BYTES: usize = 4 << 10;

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

impl Config {
    /// The limit on a client's message.
    pub fn max_message_bytes(&self) -> usize {
        max_message_bytes(self.store.log.max_entry_bytes)
    }
}

pub(crate) fn max_message_bytes(max_entry_bytes: usize) -> usize {
    (MESSAGE_BYTES_PER_PAYLOAD_BYTE * max_entry_bytes).max(SMALLEST_MESSAGE_LIMIT_BYTES)
}
