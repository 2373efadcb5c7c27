//! How long one kind of call to one member takes, and so when to send it again.

use crate::cluster::settings::LEAST_RESEND_MARGIN;
use std::time::Duration;

/// A running mean and deviation, with the weights that TCP uses (RFC 6298).
#[derive(Clone, Copy, Default)]
pub(super) struct RoundTrips {
    mean: Option<Duration>,
    deviation: Duration,
}

impl RoundTrips {
    pub fn note(&mut self, took: Duration) {
        let Some(mean) = self.mean else {
            (self.mean, self.deviation) = (Some(took), took / 2);
            return;
        };
        self.deviation = (self.deviation * 3 + mean.abs_diff(took)) / 4;
        self.mean = Some((mean * 7 + took) / 8);
    }

    /// `None` until one has been measured.
    pub fn mean(&self) -> Option<Duration> {
        self.mean
    }

    /// How long a call goes unanswered before it, or its answer, is taken for lost.
    pub fn retransmit_timeout(&self) -> Option<Duration> {
        Some(self.mean? + LEAST_RESEND_MARGIN.max(self.deviation * 4))
    }
}
