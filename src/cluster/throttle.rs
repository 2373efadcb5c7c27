//! Keeps a lasting problem from filling the operator's log.

use parking_lot::Mutex;
use tokio::time::Instant;

use super::settings::LOG_INTERVAL;

#[derive(Default)]
pub(super) struct LogThrottle(Mutex<Option<Instant>>);

impl LogThrottle {
    /// True at the first call, and then at most once in each [`LOG_INTERVAL`].
    pub fn allows(&self) -> bool {
        let mut logged = self.0.lock();
        let is_due = logged.is_none_or(|logged| logged.elapsed() >= LOG_INTERVAL);
        if is_due {
            *logged = Some(Instant::now());
        }
        is_due
    }
}
