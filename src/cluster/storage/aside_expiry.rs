//! Applies retention to the entries that a member has [set aside](crate::store::set_aside).

use tokio::time::Instant;

use super::store::Storage;
use crate::cluster::machine::Replicable;
use crate::cluster::settings::ASIDE_CHECK_INTERVAL;
use crate::error::Result;
use crate::units::Offset;

pub(super) struct AsideExpiry {
    /// Where the log starts. Entries are set aside only as that changes, or before the member starts.
    start: Offset,
    /// When that start was first seen. Every entry below it is older.
    since: Instant,
    next_check: Option<Instant>,
}

impl AsideExpiry {
    pub fn new(start: Offset) -> Self {
        Self { start, since: Instant::now(), next_check: Some(Instant::now()) }
    }

    /// Deletes the files that retention has passed, if it is time to look for them.
    pub async fn run<S: Replicable>(&mut self, storage: &Storage<S>) -> Result<()> {
        let start = storage.log().first_offset();
        if start != self.start {
            *self = Self::new(start);
        }
        if storage.has_retention() && self.next_check.is_some_and(|due| due <= Instant::now()) {
            let known_age = self.since.elapsed();
            let is_any_left = storage.run(move |engine| engine.expire_set_aside(known_age)).await?;
            self.next_check = is_any_left.then(|| Instant::now() + ASIDE_CHECK_INTERVAL);
        }
        Ok(())
    }
}
