//! A question to a thread that may be stuck.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::timeout;

/// However many ask, the other thread works on one answer at a time.
pub(super) struct Probe<T> {
    asked: Arc<Notify>,
    latest: watch::Sender<Option<T>>,
}

impl<T: Clone + Send + Sync + 'static> Probe<T> {
    pub fn new() -> Self {
        Self { asked: Arc::default(), latest: watch::Sender::new(None) }
    }

    /// The task that answers, by calling `look`. It never returns.
    pub fn answer<F, L>(&self, look: L) -> impl Future<Output = ()> + use<T, F, L>
    where
        F: Future<Output = T>,
        L: Fn() -> F,
    {
        let (asked, latest) = (self.asked.clone(), self.latest.clone());
        async move {
            loop {
                asked.notified().await;
                let looking = look();
                latest.send_replace(Some(looking.await));
            }
        }
    }

    /// The next answer, unless it takes longer than `patience`.
    pub async fn ask(&self, patience: Duration) -> Option<T> {
        let mut answers = self.latest.subscribe();
        self.asked.notify_one();
        timeout(patience, answers.changed()).await.ok()?.ok()?;
        self.last_answer()
    }

    pub fn last_answer(&self) -> Option<T> {
        self.latest.borrow().clone()
    }
}
