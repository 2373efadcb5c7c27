//! How the cursors of a log hear of commits, truncations and its closing.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::task::Waker;

use parking_lot::Mutex;

use crate::jobs;
use crate::units::Offset;

/// No truncation has come.
const NO_CUT: u64 = u64::MAX;

#[derive(Default)]
pub(super) struct Watchers {
    all: Mutex<Vec<Weak<Watch>>>,
    /// Spares a commit the walk over the list while nobody waits.
    any_waits: AtomicBool,
}

/// The truncations and wake-ups that are pending for one cursor.
pub(super) struct Watch {
    lowest_cut: AtomicU64,
    waker: Mutex<Option<Waker>>,
}

impl Watchers {
    pub fn add(&self) -> Arc<Watch> {
        let watch = Arc::new(Watch { lowest_cut: AtomicU64::new(NO_CUT), waker: Mutex::default() });
        let mut all = self.all.lock();
        all.retain(|watch| watch.strong_count() > 0);
        all.push(Arc::downgrade(&watch));
        watch
    }

    /// Has `waker` woken by the next commit, truncation or close. The caller then checks once more,
    /// in case one has just happened.
    pub fn wake_on_change(&self, watch: &Watch, waker: &Waker) {
        *watch.waker.lock() = Some(waker.clone());
        self.any_waits.swap(true, Ordering::AcqRel);
    }

    pub fn wake_all(&self) {
        if self.any_waits.swap(false, Ordering::AcqRel) {
            let all = self.all.lock();
            let wakers: Vec<_> =
                all.iter().filter_map(|it| it.upgrade()?.waker.lock().take()).collect();
            drop(all);
            jobs::wake_all(wakers);
        }
    }

    pub fn tell_of_cut(&self, offset: Offset) {
        for watch in self.all.lock().iter().filter_map(Weak::upgrade) {
            watch.note_cut(offset);
        }
    }
}

impl Watch {
    /// The lowest offset at which the log has been truncated, or one past any.
    pub fn lowest_cut(&self) -> Offset {
        Offset(self.lowest_cut.load(Ordering::Acquire))
    }

    /// As [`Self::lowest_cut`], and forgets it.
    pub fn take_cut(&self) -> Offset {
        Offset(self.lowest_cut.swap(NO_CUT, Ordering::AcqRel))
    }

    pub fn note_cut(&self, offset: Offset) {
        self.lowest_cut.fetch_min(offset.0, Ordering::AcqRel);
    }
}
