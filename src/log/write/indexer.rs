//! What follows the sealing of a segment, in the background: saving its index, and trimming its zeros.
//!
//! Neither is needed for safety, so neither can fail an append.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::File;
use crate::log::format::names::INDEX;
use crate::log::read::index::Index;
use crate::log::read::view::View;
use crate::worker::Worker;

/// With this many sealed segments waiting, the writer indexes the next one itself.
const MAX_WAITING: usize = 4;

pub(crate) struct Indexer {
    view: Arc<View>,
    worker: Worker,
    waiting: Mutex<VecDeque<(File, Arc<Index>)>>,
    /// Held while a segment is out of `waiting`, and not yet finished.
    working: Mutex<()>,
}

impl Indexer {
    pub fn new(view: Arc<View>) -> Self {
        Self {
            view,
            worker: Worker::new("walnode-index"),
            waiting: Mutex::default(),
            working: Mutex::default(),
        }
    }

    pub fn work_in_background(self: &Arc<Self>) {
        let indexer = self.clone();
        self.worker.assign(move || {
            indexer.finish_waiting();
            None
        });
    }

    /// Takes on a segment that has just been sealed.
    pub fn add(&self, file: File, index: Arc<Index>) {
        let mut waiting = self.waiting.lock();
        if waiting.len() < MAX_WAITING {
            waiting.push_back((file, index));
            self.worker.wake();
        } else {
            drop(waiting);
            self.finish(&file, &index);
        }
    }

    /// Returns once every segment that was added is finished, and its file closed.
    pub fn finish_waiting(&self) {
        let _working = self.working.lock();
        loop {
            let Some((file, index)) = self.waiting.lock().pop_front() else { return };
            self.finish(&file, &index);
        }
    }

    pub fn stop(&self) {
        self.worker.stop();
        self.finish_waiting();
    }

    fn finish(&self, file: &File, index: &Arc<Index>) {
        // No sync: what lies past a sealed segment's size means nothing.
        let _ = file.truncate(index.segment.size);
        // Holding the catalog's lock would stall the writer, so a compaction may remove the segment
        // while its index is saved. Check for that afterwards, and remove the orphaned index.
        self.view.save_index(index);
        let oldest = self.view.catalog.read().segments[0].first();
        if index.segment.first() < oldest {
            let _ = self.view.dir.remove(&INDEX.name(index.segment.first()));
        }
    }
}
