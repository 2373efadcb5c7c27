//! Rate-limits the warnings that remote peers can cause, so that they cannot flood the log.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Within this time, no warning is repeated, and only so many different ones are given.
const INTERVAL: Duration = Duration::from_secs(60);
const MOST_WARNINGS: usize = 32;

/// A warning may quote a peer, and is cut to this length.
const MOST_CHARACTERS: usize = 600;

#[derive(Default)]
pub(crate) struct Complaints {
    logged: Mutex<BTreeMap<String, Instant>>,
}

impl Complaints {
    /// Returns whether it was logged.
    pub fn warn(&self, text: &str) -> bool {
        let text: String = text.chars().take(MOST_CHARACTERS).collect();
        let mut logged = self.logged.lock();
        logged.retain(|_, at| at.elapsed() < INTERVAL);
        if logged.len() >= MOST_WARNINGS || logged.contains_key(&text) {
            return false;
        }
        tracing::warn!("{text}");
        logged.insert(text, Instant::now());
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn warnings_are_bounded_in_each_minute() {
        let complaints = Complaints::default();
        assert!(complaints.warn("same") && !complaints.warn("same"));
        let logged = (0..1000).filter(|number| complaints.warn(&number.to_string())).count();
        assert_eq!(logged, MOST_WARNINGS - 1);
        tokio::time::advance(INTERVAL).await;
        assert!(complaints.warn("same"));
    }
}
