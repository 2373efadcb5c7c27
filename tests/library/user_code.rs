//! A state machine or a policy that panics, fails, or calls its own store.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use tempfile::tempdir;
use walnode::{Backlog, CountPolicy, Entry, Error, Offset, SnapshotPolicy, SnapshotReader};
use walnode::{SnapshotWriter, StateMachine, Store};

use crate::{History, eventually, offsets_of, small_store};

/// What a [`Flawed`] does wrong. Each test has its own, so that they share no counter.
trait Flaw: Clone + Default + Send + 'static {
    fn amid_apply(_payload: &[u8]) {}

    fn before_snapshot() -> walnode::Result<()> {
        Ok(())
    }

    fn before_restore() -> walnode::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Default)]
struct Flawed<F>(History, F);

impl<F: Flaw> StateMachine for Flawed<F> {
    type Output = ();

    fn apply(&mut self, entry: Entry<'_>) {
        self.0.apply(entry);
        F::amid_apply(entry.payload());
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> walnode::Result<()> {
        F::before_snapshot().and_then(|()| self.0.snapshot(writer))
    }

    fn restore(reader: &mut SnapshotReader) -> walnode::Result<Self> {
        F::before_restore().and_then(|()| Ok(Self(History::restore(reader)?, F::default())))
    }
}

#[track_caller]
fn assert_fails_with<T>(result: walnode::Result<T>, words: &str) {
    let error = result.err().expect("it should fail");
    assert!(
        matches!(error, Error::StateMachine(_)) && error.to_string().contains(words),
        "{error}"
    );
}

#[test]
fn after_a_panic_in_apply_the_state_is_neither_shown_nor_kept_and_no_entry_is_lost() {
    #[derive(Clone, Default)]
    struct Panics;
    impl Flaw for Panics {
        fn amid_apply(payload: &[u8]) {
            assert_ne!(payload, b"bad");
        }
    }
    let directory = tempdir().unwrap();
    let options = small_store().snapshot_policy(CountPolicy::new(2));
    let store = Store::<Flawed<Panics>>::open(&directory, options).unwrap();
    store.append("good").unwrap();
    catch_unwind(AssertUnwindSafe(|| store.append("bad"))).unwrap_err();

    assert_fails_with(store.append("more"), "panicked");
    assert_fails_with(store.snapshot(), "panicked");
    assert_fails_with(store.compact(Offset(2)), "panicked");
    catch_unwind(AssertUnwindSafe(|| drop(store.state()))).unwrap_err();
    assert_eq!(store.read(Offset(1)).unwrap(), b"bad");
    assert_fails_with(store.close(), "panicked");
    assert_eq!(offsets_of(&directory, ".snap"), [0; 0]);
    let store = Store::<History>::open(&directory, small_store()).unwrap();
    assert_eq!(store.state().0, [&b"good"[..], b"bad"]);
}

#[test]
fn a_background_snapshot_that_panics_once_is_tried_again() {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    #[derive(Clone, Default)]
    struct PanicsOnce;
    impl Flaw for PanicsOnce {
        fn before_snapshot() -> walnode::Result<()> {
            assert_ne!(CALLS.fetch_add(1, Ordering::SeqCst), 0);
            Ok(())
        }
    }
    let directory = tempdir().unwrap();
    let options = small_store().snapshot_policy(CountPolicy::new(1)).retain_entries(0);
    let store = Store::<Flawed<PanicsOnce>>::open(&directory, options).unwrap();
    store.append("a").unwrap();
    eventually(|| store.first_offset() == Offset(1) && store.background_failure().is_none());
    store.close().unwrap();
}

#[test]
fn a_background_snapshot_that_always_fails_is_reported_and_costs_no_entry() {
    #[derive(Clone, Default)]
    struct Unwilling;
    impl Flaw for Unwilling {
        fn before_snapshot() -> walnode::Result<()> {
            Err(Error::state_machine("not today"))
        }
    }
    let directory = tempdir().unwrap();
    let options = small_store().snapshot_policy(CountPolicy::new(1));
    let store = Store::<Flawed<Unwilling>>::open(&directory, options).unwrap();
    store.append("a").unwrap();
    eventually(|| store.background_failure().is_some_and(|why| why.contains("not today")));
    assert_fails_with(store.compact(Offset(1)), "not today");
    store.append("b").unwrap();
    assert_fails_with(store.close(), "not today");
    assert_eq!(offsets_of(&directory, ".snap.tmp"), [0; 0]);
    assert_eq!(Store::<History>::open(&directory, small_store()).unwrap().state().0.len(), 2);
}

#[test]
fn a_policy_that_panics_fails_no_append_and_is_asked_again() {
    static IS_FIXED: AtomicBool = AtomicBool::new(false);
    #[derive(Debug)]
    struct Moody;
    impl SnapshotPolicy for Moody {
        fn is_due(&self, _: &Backlog) -> bool {
            assert!(IS_FIXED.load(Ordering::SeqCst), "in a mood");
            true
        }
    }
    let directory = tempdir().unwrap();
    let store = Store::<History>::open(&directory, small_store().snapshot_policy(Moody)).unwrap();
    store.append("a").unwrap();
    eventually(|| store.background_failure().is_some_and(|why| why.contains("in a mood")));
    IS_FIXED.store(true, Ordering::SeqCst);
    eventually(|| store.snapshot_offset() == Some(Offset(1)));
}

#[test]
fn a_snapshot_that_cannot_be_restored_is_replayed_around_and_never_becomes_the_base() {
    static PANICS: AtomicBool = AtomicBool::new(false);
    #[derive(Clone, Default)]
    struct Forgetful;
    impl Flaw for Forgetful {
        fn before_restore() -> walnode::Result<()> {
            assert!(!PANICS.load(Ordering::SeqCst));
            Err(Error::state_machine("no idea"))
        }
    }
    let directory = tempdir().unwrap();
    let open = || Store::<Flawed<Forgetful>>::open(&directory, small_store().retain_entries(0));
    let store = Store::<History>::open(&directory, small_store()).unwrap();
    store.append_batch(&["a", "b"]).and_then(|_| store.snapshot()).unwrap();
    drop(store);
    for panics in [true, false] {
        PANICS.store(panics, Ordering::SeqCst);
        let store = open().unwrap();
        assert_eq!((store.state().0.0.len(), store.first_offset()), (2, Offset(0)));
    }
    Store::<History>::open(&directory, small_store()).unwrap().compact(Offset(2)).unwrap();
    assert_fails_with(open(), "no idea");
}

#[test]
fn a_call_from_inside_apply_is_an_error_and_no_hang() {
    static STORE: OnceLock<Store<Flawed<Reentrant>>> = OnceLock::new();
    static RESULT: Mutex<Option<walnode::Result<(Offset, ())>>> = Mutex::new(None);
    #[derive(Clone, Default)]
    struct Reentrant;
    impl Flaw for Reentrant {
        fn amid_apply(_: &[u8]) {
            *RESULT.lock().unwrap() = Some(STORE.get().unwrap().append("inner"));
        }
    }
    let directory = tempdir().unwrap();
    let store = STORE.get_or_init(|| Store::open(&directory, small_store()).unwrap());
    store.append("outer").unwrap();
    assert_fails_with(RESULT.lock().unwrap().take().unwrap(), "inside `apply`");
    // This replays the entry into a second state.
    store.append("another").and_then(|_| store.compact(Offset(1))).unwrap();
    assert_fails_with(RESULT.lock().unwrap().take().unwrap(), "inside `apply`");
    assert_eq!(store.next_offset(), Offset(2));
}

#[test]
fn a_call_while_holding_the_state_is_an_error_and_no_hang() {
    let directory = tempdir().unwrap();
    let store = Store::<History>::open(&directory, small_store()).unwrap();
    let state = store.state();
    assert_fails_with(store.append("a"), "`state`");
    assert_fails_with(store.snapshot(), "`state`");
    assert_fails_with(store.compact(Offset(0)), "`state`");
    catch_unwind(AssertUnwindSafe(|| drop(store.state()))).unwrap_err();
    drop(state);
    assert_eq!(store.append("a").unwrap().0, Offset(0));
}

#[test]
fn a_panic_while_a_store_opens_is_an_error_and_costs_no_entry() {
    #[derive(Clone, Default)]
    struct Panics;
    impl Flaw for Panics {
        fn amid_apply(_: &[u8]) {
            panic!("in apply");
        }
    }
    let directory = tempdir().unwrap();
    let set_up = |_: &mut History| panic!("in set_up");
    assert_fails_with(Store::open_with(&directory, small_store(), set_up), "in set_up");
    Store::<History>::open(&directory, small_store()).unwrap().append("a").unwrap();
    assert_fails_with(Store::<Flawed<Panics>>::open(&directory, small_store()), "in apply");
    assert_fails_with(Store::open_with(&directory, small_store(), set_up), "in set_up");
    assert_eq!(Store::<History>::open(&directory, small_store()).unwrap().state().0, [b"a"]);
}
