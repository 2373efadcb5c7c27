//! The registry of reads that found nothing, and wait for entries.
//!
//! A read is filed under what it waits for: an offset of the log, or an offset of some topics. When entries
//! are applied, one task looks up the topics that they added to. So a write costs the same however many
//! reads wait for something else.
//!
//! A waiting read passed the read barrier ([`Service::order_read`]) when it came, and the state
//! only moves on from there through committed entries. So the read is linearizable whenever it is
//! answered.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use super::budget::{Budget, Quota};
use super::interface::{Later, Peek, Service};
use crate::protocol::request::Query;
use crate::protocol::{Code, Failure};
use crate::state::topics::PartitionId;
use crate::state::{KeyHasher, State};
use crate::units::Offset;

const QUOTA_BYTES: usize = 64 << 20;

/// How long to wait while another thread holds the state.
const BUSY_PAUSE: Duration = Duration::from_millis(1);

pub(crate) struct Waits {
    registry: Mutex<Registry>,
    was_added: Notify,
    quota: Quota,
}

#[derive(Default)]
struct Registry {
    reads: BTreeMap<ReadId, Waiting>,
    next_id: ReadId,
    /// Each scan, keyed by the offset that it waits for.
    by_offset: BTreeSet<(Offset, ReadId)>,
    /// Each poll once for each of its topics, keyed by the hash of the topic's name and the offset
    /// that it waits for. Hashes avoid copying long names. If two collide, a read is woken in vain
    /// and waits again.
    by_topic: BTreeSet<(u64, u64, ReadId)>,
    hasher: KeyHasher,
    /// The entries below this hold nothing for any of the reads. `None` while there is no read.
    checked: Option<Offset>,
}

type ReadId = u64;

struct Waiting {
    query: Query,
    /// Dropping it wakes the read. Each read then removes itself, so that waking many large ones does
    /// not hold up the thread.
    waker: Option<oneshot::Sender<()>>,
}

/// Takes a read out of the registry when it is dropped.
struct Registration {
    waits: Arc<Waits>,
    id: ReadId,
}

impl Waits {
    pub fn new(budget: &Arc<Budget>) -> Arc<Self> {
        let quota = Quota::new(budget, QUOTA_BYTES);
        Arc::new(Self { registry: Mutex::default(), was_added: Notify::new(), quota })
    }

    /// Registers `query`, for which the entries below `seen` held nothing, and which is charged
    /// `size_bytes` while it waits. The result is ready at `deadline`, or once the query is worth running
    /// again.
    pub fn wait(
        self: &Arc<Self>,
        query: &mut Query,
        seen: Offset,
        size_bytes: usize,
        deadline: Instant,
    ) -> Result<Later<()>, Failure> {
        let refusal = || Code::Unavailable.because("too many reads are waiting; try again");
        let charge = self.quota.charge(size_bytes).ok_or_else(refusal)?;
        // The scan resumes at `seen`. The entries before that held nothing for it, and reading them
        // again would fail if they are compacted meanwhile.
        if let Query::WalScan { offset, .. } = query {
            *offset = seen.max(*offset);
        }
        let (waker, woken) = oneshot::channel();
        let id =
            self.registry.lock().add(Waiting { query: query.clone(), waker: Some(waker) }, seen);
        let registration = Registration { waits: self.clone(), id };
        self.was_added.notify_one();
        Ok(Box::pin(async move {
            let _ = timeout_at(deadline, woken).await;
            drop((registration, charge));
        }))
    }

    /// The task that wakes the reads. It never returns.
    pub(super) async fn keep_waking(self: Arc<Self>, service: Arc<dyn Service>) {
        loop {
            let Some(checked) = self.registry.lock().checked else {
                self.was_added.notified().await;
                continue;
            };
            tokio::select! {
                biased;
                () = service.clone().applied_past(checked) => {}
                () = self.was_added.notified() => continue,
            }
            match service.peek(&mut |state, applied| self.registry.lock().wake(state, applied)) {
                Peek::Seen => {}
                Peek::Busy => sleep(BUSY_PAUSE).await,
                // Each read is run again, and so gets the reason.
                Peek::NoState => self.registry.lock().wake_all(),
            }
        }
    }
}

impl Registry {
    fn add(&mut self, read: Waiting, seen: Offset) -> ReadId {
        let id = self.next_id;
        self.next_id += 1;
        self.checked = Some(self.checked.map_or(seen, |checked| checked.min(seen)));
        self.by_offset.extend(awaited_entry(&read.query).map(|offset| (offset, id)));
        for (topic, offset) in awaited_messages(&read.query) {
            self.by_topic.insert((self.hasher.hash_one(topic), offset, id));
        }
        self.reads.insert(id, read);
        id
    }

    fn remove(&mut self, id: ReadId) {
        let Some(read) = self.reads.remove(&id) else { return };
        if let Some(offset) = awaited_entry(&read.query) {
            self.by_offset.remove(&(offset, id));
        }
        for (topic, offset) in awaited_messages(&read.query) {
            self.by_topic.remove(&(self.hasher.hash_one(topic), offset, id));
        }
        if self.reads.is_empty() {
            self.checked = None;
        }
    }

    /// Wakes the reads for which `state`, which holds the entries below `applied`, has something.
    fn wake(&mut self, state: &State, applied: Offset) {
        let Some(checked) = self.checked else { return };
        self.checked = Some(applied);
        let end_of = |topic: &str| state.topics.end(&PartitionId::new(topic, 0));
        let mut due: BTreeSet<_> = self.by_offset.range(..(applied, 0)).map(|it| it.1).collect();
        if let Some(topics) = state.topics.recent.since(checked) {
            for topic in topics.collect::<BTreeSet<_>>() {
                let hash = self.hasher.hash_one(topic);
                due.extend(
                    self.by_topic.range((hash, 0, 0)..(hash, end_of(topic), 0)).map(|it| it.2),
                );
            }
        } else {
            let has_messages = |read: &Waiting| {
                awaited_messages(&read.query).any(|(topic, offset)| offset < end_of(topic))
            };
            due.extend(self.reads.iter().filter(|(_, read)| has_messages(read)).map(|it| *it.0));
        }
        for id in due {
            self.reads.entry(id).and_modify(|read| read.waker = None);
        }
    }

    fn wake_all(&mut self) {
        self.reads.values_mut().for_each(|read| read.waker = None);
        self.checked = None;
    }
}

fn awaited_entry(query: &Query) -> Option<Offset> {
    match query {
        Query::WalScan { offset, .. } => Some(*offset),
        _ => None,
    }
}

fn awaited_messages(query: &Query) -> impl Iterator<Item = (&str, u64)> {
    let offsets = match query {
        Query::Poll { offsets, .. } => Some(offsets),
        _ => None,
    };
    offsets.into_iter().flat_map(|it| it.iter()).map(|(topic, &offset)| (&topic[..], offset))
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.waits.registry.lock().remove(self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::{Entry, Kind};
    use crate::store::StateMachine;
    use crate::units::Term;

    #[derive(Default)]
    struct Rig {
        registry: Registry,
        state: State,
        applied: Offset,
    }

    impl Rig {
        fn wait(&mut self, query: Query) -> ReadId {
            self.registry.add(Waiting { query, waker: Some(oneshot::channel().0) }, self.applied)
        }

        fn poll(&mut self, offsets: &[(&str, u64)]) -> ReadId {
            let offsets = offsets.iter().map(|&(topic, offset)| (topic.to_owned(), offset));
            self.wait(Query::Poll { offsets: Arc::new(offsets.collect()), wait: Duration::MAX })
        }

        fn send(&mut self, topic: &str) {
            let payload =
                format!(r#"{{"topic":"{topic}","partition":0,"message":1,"timestamp":0}}"#);
            let (offset, payload) = (self.applied, payload.as_bytes());
            self.state.apply(Entry { offset, term: Term(0), kind: Kind::MESSAGE, payload });
            self.applied = offset + 1;
        }

        fn still_waiting(&mut self) -> Vec<ReadId> {
            self.registry.wake(&self.state, self.applied);
            let woken = self.registry.reads.iter().filter(|(_, read)| read.waker.is_none());
            for id in Vec::from_iter(woken.map(|(id, _)| *id)) {
                self.registry.remove(id);
            }
            self.registry.reads.keys().copied().collect()
        }
    }

    #[test]
    fn a_write_wakes_only_the_reads_that_wait_for_it() {
        let mut rig = Rig::default();
        let (first, second) = (rig.poll(&[("a", 0), ("b", 5)]), rig.poll(&[("a", 1), ("c", 0)]));
        let scan = Query::WalScan { offset: Offset(3), max_entries: None, wait: Duration::MAX };
        let scan = rig.wait(scan);
        rig.send("b");
        assert_eq!(rig.still_waiting(), [first, second, scan]);
        rig.send("a");
        assert_eq!(rig.still_waiting(), [second, scan]);
        rig.send("c");
        assert_eq!(rig.still_waiting(), [scan]);
        rig.send("d");
        assert!(rig.still_waiting().is_empty());
        assert!(rig.registry.by_topic.is_empty() && rig.registry.by_offset.is_empty());
    }

    #[test]
    fn a_write_looks_at_no_read_of_other_topics() {
        let mut rig = Rig::default();
        rig.send("a");
        // The state has this read's message already, so any look at the read would wake it.
        let read = rig.poll(&[("a", 0)]);
        rig.send("b");
        assert_eq!(rig.still_waiting(), [read]);
    }

    #[test]
    fn a_message_is_noticed_behind_more_writes_than_the_state_remembers() {
        let mut rig = Rig::default();
        let (_, idle) = (rig.poll(&[("a", 0)]), rig.poll(&[("idle", 0)]));
        rig.send("a");
        (0..5000).for_each(|number| rig.send(&format!("t{}", number % 2)));
        assert!(rig.state.topics.recent.since(Offset(0)).is_none());
        assert_eq!(rig.still_waiting(), [idle]);
    }

    #[test]
    fn a_message_is_noticed_in_a_snapshot_that_was_installed() {
        let mut rig = Rig::default();
        let (_, idle) = (rig.poll(&[("a", 0)]), rig.poll(&[("idle", 0)]));
        rig.send("a");
        rig.state.topics.recent = Default::default();
        rig.send("b");
        assert_eq!(rig.still_waiting(), [idle]);
    }
}
