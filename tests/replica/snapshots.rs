//! A state machine whose `snapshot` or `restore` fails for a while.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use walnode::{
    CountPolicy, Entry, Error, Offset, Replica, SnapshotReader, SnapshotWriter, StateMachine,
    StoreOptions,
};

use crate::rig::{PATIENCE, Site, eventually};

/// Each test has one of these to itself.
static SNAPSHOT_FAILS: AtomicBool = AtomicBool::new(true);
static RESTORE_FAILS: AtomicBool = AtomicBool::new(false);

/// The call that fails is `snapshot`, or else `restore`.
#[derive(Clone, Default)]
struct Failing<const IN_SNAPSHOT: bool>;

impl<const IN_SNAPSHOT: bool> StateMachine for Failing<IN_SNAPSHOT> {
    type Output = ();

    fn apply(&mut self, _: Entry<'_>) {}

    fn snapshot(&self, _: &mut SnapshotWriter) -> walnode::Result<()> {
        fail_if(IN_SNAPSHOT && SNAPSHOT_FAILS.load(Ordering::Relaxed))
    }

    fn restore(_: &mut SnapshotReader) -> walnode::Result<Self> {
        fail_if(!IN_SNAPSHOT && RESTORE_FAILS.load(Ordering::Relaxed)).map(|()| Self)
    }
}

fn fail_if(fails: bool) -> walnode::Result<()> {
    if fails { Err(Error::state_machine("on purpose")) } else { Ok(()) }
}

#[test]
fn a_snapshot_that_fails_in_the_background_is_shown_until_one_works() {
    let site = Site::new();
    let store = StoreOptions::default().snapshot_policy(CountPolicy::new(1));
    let options = site.options("a").found_alone().store(store);
    let a = Replica::<Failing<true>>::open(site.path("a"), options).unwrap();
    a.wait_until_ready(PATIENCE).unwrap();
    a.append("line").unwrap();
    eventually("it is shown", || {
        a.background_failure().is_some_and(|it| it.contains("on purpose"))
    });

    SNAPSHOT_FAILS.store(false, Ordering::Relaxed);
    eventually("it works", || a.background_failure().is_none());
}

#[test]
fn a_joiner_that_cannot_restore_the_leaders_snapshot_says_why() {
    let site = Site::new();
    let open = |name, options| Replica::<Failing<false>>::open(site.path(name), options).unwrap();
    let a = open("a", site.options("a").found_alone());
    a.wait_until_ready(PATIENCE).unwrap();
    a.append("line").unwrap();
    a.compact(Offset(u64::MAX)).unwrap();

    RESTORE_FAILS.store(true, Ordering::Relaxed);
    let b = open("b", site.options("b").join([a.address()]));
    eventually("it says why", || {
        let error = b.wait_until_ready(Duration::from_millis(10)).unwrap_err();
        error.to_string().contains("on purpose")
    });

    RESTORE_FAILS.store(false, Ordering::Relaxed);
    b.wait_until_ready(PATIENCE).unwrap();
    eventually("it is forgotten", || b.background_failure().is_none());
}
