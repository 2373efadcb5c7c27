//! How long the log's writes take, and how long the oldest that is under way has taken so far.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Default)]
pub(crate) struct DiskWatch(Mutex<Times>);

#[derive(Default)]
struct Times {
    /// When each write that is under way began, oldest first.
    under_way: Vec<Instant>,
    /// The last three, newest first.
    latest: [Duration; 3],
}

/// Times a write until it is dropped.
pub(crate) struct Timing<'a> {
    watch: &'a DiskWatch,
    began: Instant,
    is_a_write: bool,
}

impl DiskWatch {
    pub fn begin_write(&self) -> Timing<'_> {
        self.begin(true)
    }

    /// Times a measurement of free space. It counts towards a stuck disk, but not towards the
    /// typical time of a write.
    pub fn begin_space_check(&self) -> Timing<'_> {
        self.begin(false)
    }

    fn begin(&self, is_a_write: bool) -> Timing<'_> {
        let began = Instant::now();
        self.0.lock().under_way.push(began);
        Timing { watch: self, began, is_a_write }
    }

    /// The typical time of a write. It is a median, so that one write that hung does not count.
    pub fn typical(&self) -> Duration {
        let mut latest = self.0.lock().latest;
        latest.sort_unstable();
        latest[1]
    }

    pub fn longest_wait(&self) -> Duration {
        self.0.lock().under_way.first().map(Instant::elapsed).unwrap_or_default()
    }
}

impl Drop for Timing<'_> {
    fn drop(&mut self) {
        let mut times = self.watch.0.lock();
        if let Some(index) = times.under_way.iter().position(|&began| began == self.began) {
            times.under_way.remove(index);
        }
        if self.is_a_write {
            times.latest.rotate_right(1);
            times.latest[0] = self.began.elapsed();
        }
    }
}
