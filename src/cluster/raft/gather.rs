//! Collects Raft's results for a batch of entries, so that its writer is woken once for all.

use std::sync::Arc;

use openraft::RaftTypeConfig;
use openraft::raft::responder::Responder;
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// The results so far. They are sent when the last of its slots is filled or dropped.
pub(crate) struct Gathering<T> {
    results: Mutex<Vec<Option<T>>>,
    done: Option<oneshot::Sender<Vec<Option<T>>>>,
}

/// The place for one entry's result.
pub(crate) struct Slot<T> {
    gathering: Arc<Gathering<T>>,
    index: usize,
}

impl<T> Gathering<T> {
    /// The receiver gets `count` results, with `None` for each slot that was not filled.
    pub fn new(count: usize) -> (Arc<Self>, oneshot::Receiver<Vec<Option<T>>>) {
        let (done, gathered) = oneshot::channel();
        let results = Mutex::new(std::iter::repeat_with(|| None).take(count).collect());
        (Arc::new(Self { results, done: Some(done) }), gathered)
    }

    pub fn slot(self: &Arc<Self>, index: usize) -> Slot<T> {
        Slot { gathering: self.clone(), index }
    }
}

impl<T> Drop for Gathering<T> {
    fn drop(&mut self) {
        if let Some(done) = self.done.take() {
            let _ = done.send(std::mem::take(self.results.get_mut()));
        }
    }
}

impl<C: RaftTypeConfig, T: Send + 'static> Responder<C, T> for Slot<T> {
    fn on_complete(self, result: T) {
        self.gathering.results.lock()[self.index] = Some(result);
    }
}
