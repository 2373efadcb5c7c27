//! Wakes the reads that wait for entries.
//!
//! One task looks at all of them when entries are applied, from memory alone. So a write wakes only
//! the connections that it concerns.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep};

use super::service::Service;
use crate::node::queries;
use crate::protocol::request::Query;
use crate::units::Offset;

/// After a look at very many reads, the task rests this many times as long as that took. Otherwise
/// they would slow down every write.
const REST_PER_LOOK: u32 = 10;
const MANY_READS: usize = 1000;

#[derive(Default)]
pub(super) struct News {
    waiting: Mutex<Waiting>,
    has_newcomer: Notify,
}

#[derive(Default)]
struct Waiting {
    reads: BTreeMap<u64, Read>,
    next_ticket: u64,
    /// The entries below this hold nothing for any of them. `None` if there has been none to look at.
    seen: Option<Offset>,
}

struct Read {
    query: Query,
    /// The entries below this hold nothing for it.
    seen: Offset,
    /// Wakes it when dropped.
    _waker: oneshot::Sender<()>,
}

/// Takes a read off the list when dropped.
struct Ticket {
    news: Arc<News>,
    number: u64,
}

impl News {
    /// Returns once an entry from `seen` on may give `query` something to return, or an error.
    pub async fn wait(self: Arc<Self>, query: Query, seen: Offset) {
        let (_waker, woken) = oneshot::channel();
        let number = self.waiting.lock().add(Read { query, seen, _waker });
        self.has_newcomer.notify_one();
        let _ticket = Ticket { news: self, number };
        let _ = woken.await;
    }

    /// The task that looks. It never returns.
    pub async fn keep_watching(self: Arc<Self>, service: Arc<dyn Service>) {
        loop {
            let Some(seen) = self.waiting.lock().seen else {
                self.has_newcomer.notified().await;
                continue;
            };
            tokio::select! {
                biased;
                () = service.clone().applied_past(seen) => {}
                () = self.has_newcomer.notified() => continue,
            }
            let started = Instant::now();
            self.waiting.lock().wake_those_with_news(&*service);
            let rest = REST_PER_LOOK * started.elapsed();
            if self.waiting.lock().reads.len() >= MANY_READS {
                sleep(rest).await;
            }
        }
    }
}

impl Waiting {
    fn add(&mut self, read: Read) -> u64 {
        self.seen = Some(self.seen.map_or(read.seen, |seen| seen.min(read.seen)));
        self.next_ticket += 1;
        self.reads.insert(self.next_ticket, read);
        self.next_ticket
    }

    fn wake_those_with_news(&mut self, service: &dyn Service) {
        self.seen = None;
        service.glance(&mut |state, applied| {
            self.reads.retain(|_, read| {
                read.seen >= applied || !queries::may_have_news(&read.query, state, applied)
            });
            self.seen = Some(applied).filter(|_| !self.reads.is_empty());
        });
        // Without a state to look at, each finds out for itself.
        if self.seen.is_none() {
            self.reads.clear();
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.news.waiting.lock().reads.remove(&self.number);
    }
}
