//! Notices that the TLS files have changed. Whatever renews them often cannot send a signal.

use std::io;
use std::time::Duration;

use super::files::{Fingerprint, Paths};

/// How often the files are read.
pub(super) const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Watcher {
    /// What the last look found. The inner `None` is for files that could not be read.
    last_seen: Option<Option<Fingerprint>>,
    last_error: Option<String>,
}

impl Watcher {
    /// Calls `reload` if the files are not those `in_use`, and logs the outcome.
    ///
    /// They are replaced one at a time, so it waits until two looks have found the same. Files that
    /// were refused are tried at each look, since a certificate may only have been not yet valid.
    pub fn look(
        &mut self,
        paths: &Paths,
        in_use: Fingerprint,
        reload: impl FnOnce() -> io::Result<()>,
    ) {
        if !paths.can_be_read_again() {
            return;
        }
        let seen = paths.fingerprint();
        let has_settled = self.last_seen.replace(seen) == Some(seen);
        if seen == Some(in_use) || !has_settled {
            self.last_error = None;
            return;
        }
        let error = reload().err().map(|error| error.to_string());
        match &error {
            None => tracing::info!("reloaded the TLS files, which have changed"),
            Some(text) if error != self.last_error => tracing::error!("{text}"),
            Some(_) => {}
        }
        self.last_error = error;
    }
}
