//! A state machine that panics, or calls its own replica.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::{Arc, Mutex, OnceLock, Weak, mpsc};
use std::thread;

use walnode::{Backlog, Error, ErrorKind, Offset, Replica, SnapshotPolicy, StoreOptions};

use crate::rig::{Hook, Lines, PATIENCE, Site, eventually, led_by_first, lines, start};

fn open_hooked(site: &Site, name: &str, hook: Arc<Hook>) -> Replica<Lines> {
    let set_up = move |state: &mut Lines| state.hook = Some(hook.clone());
    Replica::open_with(site.path(name), site.founder(name), set_up).unwrap()
}

/// Three members, of which the last is a follower with `hook`.
fn cluster_with_hook(site: &Site, hook: Arc<Hook>) -> [Replica<Lines>; 3] {
    let [a, b] = ["a", "b"].map(|name| site.open(name, site.founder(name)));
    led_by_first([a, b, open_hooked(site, "c", hook)])
}

#[test]
fn a_panic_in_apply_gives_errors_there_and_loses_nothing() {
    let site = Site::new();
    let [a, _b, c] = cluster_with_hook(&site, Arc::new(|line| assert_ne!(line, "fatal")));
    let error = c.append("fatal").unwrap_err();
    assert!(matches!(error, Error::OutputLost { .. }), "{error}");
    assert!(error.to_string().contains("panicked"), "{error}");
    assert!(matches!(c.append("next"), Err(Error::StateMachine(_))));
    assert!(matches!(c.with_state(|_| ()), Err(Error::StateMachine(_))));
    assert!(matches!(c.wait_until_ready(PATIENCE), Err(Error::StateMachine(_))));

    a.append("after").unwrap();
    eventually("the others see it", || !a.members().unwrap()[2].is_healthy);
    assert!(matches!(c.close(), Err(Error::StateMachine(_))));
    assert_eq!(lines(&site.open_ready("c", site.founder("c"))), ["fatal", "after"]);
}

#[test]
fn a_panic_on_the_leader_leaves_no_caller_waiting() {
    let site = Site::new();
    let set_up = |state: &mut Lines| state.hook = Some(Arc::new(|_| panic!("on purpose")));
    let a = Replica::open_with(site.path("a"), site.options("a").found_alone(), set_up).unwrap();
    a.wait_until_ready(PATIENCE).unwrap();
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| a.append("fatal").unwrap_err());
        }
    });
    let error = a.append("next").unwrap_err();
    assert!(matches!(error, Error::StateMachine(_)), "{error}");
    assert!(error.to_string().contains("on purpose"), "{error}");
}

#[test]
fn a_replica_that_is_closed_inside_apply_stops_afterwards() {
    let site = Site::new();
    let (hand_over, handed_over) = mpsc::channel::<Replica<Lines>>();
    let (report, reported) = mpsc::channel();
    let handed_over = Mutex::new(handed_over);
    let close = move |_: &str| {
        report.send(handed_over.lock().unwrap().recv().unwrap().close()).unwrap();
    };
    let [_a, _b, c] = cluster_with_hook(&site, Arc::new(close));
    start(pin!(c.append_async("last")));
    hand_over.send(c).unwrap();
    let error = reported.recv_timeout(PATIENCE).unwrap().unwrap_err();
    assert!(error.to_string().contains("its own threads"), "{error}");
    eventually("it has stopped", || {
        Replica::<Lines>::open(site.path("c"), site.founder("c")).is_ok()
    });
}

#[test]
fn a_replica_whose_last_handle_is_dropped_inside_a_read_stops_afterwards() {
    let site = Site::new();
    let options = || site.options("a").found_alone();
    let a = Arc::new(site.open_ready("a", options()));
    let (go_on, told_to_go_on) = mpsc::channel();
    let (report, reported) = mpsc::channel();
    let last = a.clone();
    start(pin!(a.with_state_async(move |_| {
        told_to_go_on.recv().unwrap();
        drop(last);
        report.send(()).unwrap();
    })));
    drop(a);
    go_on.send(()).unwrap();
    reported.recv_timeout(PATIENCE).unwrap();
    eventually("it has stopped", || Replica::<Lines>::open(site.path("a"), options()).is_ok());
}

#[test]
fn a_call_from_inside_apply_or_a_read_is_refused() {
    let site = Site::new();
    let own = Arc::new(OnceLock::<Weak<Replica<Lines>>>::new());
    let (report, reported) = mpsc::channel();
    let in_hook = own.clone();
    let hook = move |_: &str| {
        let replica = in_hook.get().unwrap().upgrade().unwrap();
        report.send(replica.append("inner").map(drop)).unwrap();
    };
    let [_a, _b, c] = cluster_with_hook(&site, Arc::new(hook)).map(Arc::new);
    own.set(Arc::downgrade(&c)).unwrap();
    c.append("outer").unwrap();
    assert!(matches!(reported.recv().unwrap(), Err(Error::StateMachine(_))));
    assert!(matches!(c.with_state(|_| c.append("inner")), Ok(Err(Error::StateMachine(_)))));

    // A reader's own panic is the reader's alone.
    catch_unwind(AssertUnwindSafe(|| c.with_state(|_| panic!("on purpose")))).unwrap_err();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let reading = c.with_state_async(|_| panic!("on purpose"));
    catch_unwind(AssertUnwindSafe(|| runtime.block_on(reading))).unwrap_err();
    assert_eq!(lines(&c), ["outer"]);
}

#[test]
fn a_state_that_comes_from_the_leader_is_set_up_and_gives_outputs() {
    let site = Site::new();
    let a = site.open_ready("a", site.options("a").found_alone());
    a.append("missed").unwrap();
    a.compact(Offset(u64::MAX)).unwrap();

    // A joiner, since a member that comes back may still be sent entries that were queued for it.
    let (report, reported) = mpsc::channel();
    let hook: Arc<Hook> = Arc::new(move |line| report.send(line.to_owned()).unwrap());
    let set_up = move |state: &mut Lines| state.hook = Some(hook.clone());
    let options = site.options("b").join([a.address()]);
    let b = Replica::open_with(site.path("b"), options, set_up).unwrap();
    b.wait_until_ready(PATIENCE).unwrap();
    assert_eq!(b.append("seen").unwrap().1.count.get(), 2);
    assert_eq!(reported.try_iter().collect::<Vec<_>>(), ["seen"]);
}

#[test]
fn a_policy_that_panics_is_reported_and_fails_no_append() {
    #[derive(Debug)]
    struct Moody;
    impl SnapshotPolicy for Moody {
        fn is_due(&self, _: &Backlog) -> bool {
            panic!("in a mood")
        }
    }
    let site = Site::new();
    let store = StoreOptions::default().snapshot_policy(Moody);
    let a = site.open_ready("a", site.options("a").found_alone().store(store));
    a.append("first").unwrap();
    eventually("it is reported", || {
        a.background_failure().is_some_and(|it| it.contains("in a mood"))
    });
    a.append("second").unwrap();
}

#[test]
fn a_panic_while_a_replica_starts_is_an_error() {
    let site = Site::new();
    let options = || site.options("a").found_alone();
    site.open_ready("a", options()).append("fatal").unwrap();
    let opened = Replica::<Lines>::open_with(site.path("a"), options(), |_| panic!("on purpose"));
    assert_eq!(opened.err().map(|error| error.kind()), Some(ErrorKind::StateMachine));

    let set_up = |state: &mut Lines| state.hook = Some(Arc::new(|_| panic!("on purpose")));
    let opened = Replica::open_with(site.path("a"), options(), set_up);
    let error = opened.and_then(|a| a.wait_until_ready(PATIENCE)).unwrap_err();
    assert!(
        error.kind() == ErrorKind::StateMachine && error.to_string().contains("on purpose"),
        "{error}"
    );
}
