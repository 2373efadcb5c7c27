//! The time by which entries age. It is read from the system's clock when a log is opened, and follows
//! monotonic time from there, so that setting the system's clock makes no entry older.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::traits::Disk;

pub(crate) struct Clock {
    disk: Arc<dyn Disk>,
    /// `None` until it is first set.
    origin: Mutex<Option<Reading>>,
}

/// Both clocks at one moment.
#[derive(Clone, Copy)]
struct Reading {
    system: Duration,
    monotonic: Duration,
}

impl Clock {
    pub(super) fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, origin: Mutex::default() }
    }

    /// Sets this clock to the system's.
    pub fn set(&self) {
        let reading = Reading { system: self.disk.now(), monotonic: self.disk.monotonic_time() };
        *self.origin.lock() = Some(reading);
    }

    /// The time since 1970.
    pub fn now(&self) -> Duration {
        let Some(origin) = *self.origin.lock() else { return self.disk.now() };
        origin.system + self.disk.monotonic_time().saturating_sub(origin.monotonic)
    }

    /// How far the system's clock has been moved ahead of this one, to the nearest second. The rounding
    /// hides the moment that passes between reading one and the other.
    pub fn system_lead(&self) -> Duration {
        let lead = self.disk.now().saturating_sub(self.now());
        Duration::from_secs((lead + Duration::from_millis(500)).as_secs())
    }
}
