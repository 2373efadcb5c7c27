//! Attempts to connect that overlap, so that one which hangs does not hold up the others.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::sleep;

/// An attempt's head start over the next one, as in Happy Eyeballs (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);

/// Many attempts share this time between them, so that the last does not begin late.
const ALL_HEAD_STARTS: Duration = Duration::from_millis(500);

/// Begins attempts in their order: each once the one before has ended, or has had its head start.
/// Dropping it ends those that are under way.
pub(crate) struct Staggered<F> {
    waiting: VecDeque<F>,
    under_way: FuturesUnordered<F>,
    head_start: Duration,
}

impl<F: Future> Staggered<F> {
    pub fn new(attempts: impl IntoIterator<Item = F>) -> Self {
        let waiting: VecDeque<_> = attempts.into_iter().collect();
        let gaps = waiting.len().saturating_sub(1).max(1) as u32;
        let head_start = HEAD_START.min(ALL_HEAD_STARTS / gaps);
        Self { waiting, under_way: FuturesUnordered::new(), head_start }
    }

    /// Multiplies each head start by `factor`.
    #[cfg(feature = "node")]
    pub fn slowed_by(mut self, factor: u32) -> Self {
        self.head_start *= factor;
        self
    }

    /// Adds an attempt behind all others.
    #[cfg(feature = "node")]
    pub fn push(&mut self, attempt: F) {
        self.waiting.push_back(attempt);
    }

    /// The outcome of the next attempt to end. `None` once all have.
    pub async fn next(&mut self) -> Option<F::Output> {
        loop {
            self.under_way.extend(self.waiting.pop_front());
            tokio::select! {
                biased;
                outcome = self.under_way.next() => return outcome,
                () = sleep(self.head_start), if !self.waiting.is_empty() => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    /// For attempts that take so many milliseconds: each one's index as it ends, with the time.
    async fn endings(durations_ms: &[u64]) -> Vec<(usize, u128)> {
        let start = Instant::now();
        let attempt = |(index, &ms)| async move {
            sleep(Duration::from_millis(ms)).await;
            (index, start.elapsed().as_millis())
        };
        let mut attempts = Staggered::new(durations_ms.iter().enumerate().map(attempt));
        let mut endings = Vec::new();
        while let Some(ending) = attempts.next().await {
            endings.push(ending);
        }
        endings
    }

    #[tokio::test(start_paused = true)]
    async fn an_attempt_begins_when_the_one_before_has_ended_or_had_its_head_start() {
        assert_eq!(endings(&[10, 3000, 10]).await, [(0, 10), (2, 270), (1, 3010)]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_of_many_attempts_begins_within_half_a_second() {
        assert_eq!(endings(&[3000, 3000, 3000, 3000, 3000, 10]).await[0], (5, 510));
    }
}
