//! A store's other ways in: submitted and awaited appends, shared readers, and a state that is set up.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, Barrier};
use std::thread;

use tempfile::tempdir;
use walnode::{
    Entry, Error, Offset, SnapshotReader, SnapshotWriter, StateMachine, Store, StoreOptions,
};

use crate::{History, small_store};

#[test]
fn one_thread_pipelines_a_store_and_gets_each_output() {
    let directory = tempdir().unwrap();
    let store = Store::<History>::open(&directory, StoreOptions::default()).unwrap();
    let submitted: Vec<_> = (0..2000).map(|_| store.submit("a").unwrap()).collect();
    assert_eq!(store.append("in line").unwrap(), (Offset(2000), 2000));
    for (offset, pending) in submitted {
        assert_eq!(pending.wait().unwrap(), offset.0);
    }
    let stats = store.stats().unwrap();
    assert!(stats.appends == 2001 && (1..2001).contains(&stats.syncs), "{stats:?}");

    // Unless it is applied before the state is taken, waiting for it would never end.
    let (_, pending) = store.submit("b").unwrap();
    let state = store.state();
    let was_refused = matches!(pending.wait(), Err(Error::Uncertain { .. }));
    assert!(was_refused || state.0.len() == 2002);
    drop(state);
    let (_, pending) = store.submit("c").unwrap();
    store.close().unwrap();
    assert_eq!(pending.wait().unwrap(), 2002);
}

#[test]
fn tasks_and_threads_append_to_one_store_side_by_side() {
    let directory = tempdir().unwrap();
    let store = Arc::new(Store::<History>::open(&directory, small_store()).unwrap());
    let append_from_a_task = |store: Arc<Store<History>>| async move {
        for _ in 0..20 {
            let (offset, applied_before) = store.append_async("task").await.unwrap();
            assert_eq!(offset.0, applied_before);
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| (0..100).for_each(|_| _ = store.append("thread").unwrap()));
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
            let tasks = (0..20).map(|_| append_from_a_task(store.clone()));
            tasks.collect::<tokio::task::JoinSet<_>>().join_all().await
        });
    });
    assert_eq!(store.state().0.len(), 500);
}

#[test]
fn readers_of_a_shared_state_do_not_exclude_each_other() {
    let directory = tempdir().unwrap();
    let store = Store::<History>::open(&directory, small_store()).unwrap();
    store.append("a").unwrap();
    let all_hold_it = Barrier::new(3);
    let read = || {
        let (state, again) = (store.shared_state(), store.shared_state());
        all_hold_it.wait();
        assert!(matches!(store.append("b"), Err(Error::StateMachine(_))));
        assert_eq!((state.0.len(), again.0.len()), (1, 1));
    };
    thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(read)));
    store.append("b").and_then(|_| store.snapshot()).unwrap();
    assert_eq!(store.state().0.len(), 2);
}

#[test]
fn the_very_first_readers_of_a_shared_state_do_not_exclude_each_other() {
    let directory = tempdir().unwrap();
    for _ in 0..50 {
        let store = Store::<History>::open(&directory, small_store()).unwrap();
        let together = Barrier::new(2);
        let read = || {
            together.wait();
            let state = store.shared_state();
            together.wait();
            assert!(state.0.is_empty());
        };
        thread::scope(|scope| (0..2).for_each(|_| _ = scope.spawn(read)));
    }
}

/// A sum of payload sizes, each times a factor from the configuration. It is not `Sync`, and its
/// output is not `Send`; neither is asked of a state machine.
#[derive(Clone, Default)]
struct Weighted {
    factor: u64,
    sum: Cell<u64>,
}

impl StateMachine for Weighted {
    type Output = Rc<u64>;

    fn apply(&mut self, entry: Entry<'_>) -> Rc<u64> {
        self.sum.update(|sum| sum + self.factor * entry.payload().len() as u64);
        Rc::new(self.sum.get())
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> walnode::Result<()> {
        writer.put(self.sum.get().to_le_bytes())
    }

    fn restore(reader: &mut SnapshotReader) -> walnode::Result<Self> {
        let item =
            reader.next_item()?.unwrap_or_default().try_into().map_err(Error::state_machine)?;
        Ok(Self { factor: 0, sum: Cell::new(u64::from_le_bytes(item)) })
    }
}

#[test]
fn every_state_that_a_store_makes_is_set_up_before_it_applies_anything() {
    let directory = tempdir().unwrap();
    let open =
        || Store::open_with(&directory, small_store(), |state: &mut Weighted| state.factor = 10);
    let store = open().unwrap();
    thread::scope(|scope| _ = scope.spawn(|| store.append_batch(&["a"; 3]).map(drop).unwrap()));
    drop(store);
    for (cut, sum) in [(1, 40), (2, 50), (2, 60)] {
        let store = open().unwrap();
        assert_eq!(*store.append("b").unwrap().1, sum);
        store.compact(Offset(cut)).unwrap();
    }
}
