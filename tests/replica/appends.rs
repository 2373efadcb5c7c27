//! Appending and reading, on any member and from any kind of caller.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use walnode::{Error, Offset, Options, Replica, ReplicaOptions, StoreOptions};

use crate::rig::{Lines, NAMES, PATIENCE, Site, eventually, lines, start};

#[test]
fn each_caller_on_each_member_gets_the_output_of_its_own_entry() {
    let site = Site::new();
    let replicas = site.cluster();
    thread::scope(|scope| {
        for caller in 0..9 {
            let (here, there) = (&replicas[caller % 3], &replicas[(caller + 1) % 3]);
            scope.spawn(move || {
                for index in 0..20 {
                    let line = format!("{caller}.{index}");
                    let (_, added) = here.append(&line).unwrap();
                    assert_eq!(added.line, line);
                    let seen = there.with_state(|it| it.lines.get(added.count.get() - 1).cloned());
                    assert_eq!(seen.unwrap(), Some(line), "a read sees what was acknowledged");
                }
            });
        }
    });
    assert_eq!(lines(&replicas[0]).len(), 180);
    assert!(replicas.iter().all(|replica| lines(replica) == lines(&replicas[0])));
}

#[test]
fn all_calls_work_inside_a_tokio_runtime_that_has_no_timer() {
    let site = Site::new();
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let [_a, b, c] = site.cluster();
        let b = Arc::new(b);
        let mut tasks = tokio::task::JoinSet::new();
        for index in 0..3000 {
            let b = b.clone();
            tasks.spawn(async move {
                let (_, added) = b.append_async(index.to_string()).await.unwrap();
                assert_eq!(added.line, index.to_string());
            });
        }
        tasks.join_all().await;
        c.wait_until_ready_async(PATIENCE).await.unwrap();
        assert_eq!(c.with_state_async(|state| state.lines.len()).await.unwrap(), 3000);
        assert_eq!(c.members_async().await.unwrap().len(), 3);

        // More blocking calls in one turn than tokio lets a task make progress for.
        for count in 3001..3200 {
            assert_eq!(c.append("blocking").unwrap().1.count.get(), count);
        }
        c.close().unwrap();
    });
}

#[test]
fn appends_that_are_no_longer_polled_hold_up_no_other() {
    let site = Site::new();
    let a = site.open_ready("a", site.options("a").found_alone());
    // Three of these are more than may be in flight, so most must wait for room.
    let large = "x".repeat(12 << 20);
    let mut neglected: Vec<_> = (0..5).map(|_| Box::pin(a.append_async(&large))).collect();
    neglected.iter_mut().for_each(|append| start(append.as_mut()));
    eventually("all are applied", || {
        a.with_state(|it| it.lines.len()).is_ok_and(|count| count == 5)
    });
    a.append("next").unwrap();
}

#[test]
fn the_state_outlasts_a_compaction_and_a_restart_of_all() {
    let site = Site::new();
    let replicas = site.cluster();
    let (first, _) = replicas[1].append("one").unwrap();
    assert!(replicas[1].compact(Offset(u64::MAX)).unwrap() > first);
    replicas[2].append("two").unwrap();
    drop(replicas);

    // Neither `found` nor `join` is needed any more.
    let timeout = Duration::from_secs(1);
    let replicas = NAMES.map(|name| site.open(name, site.options(name).election_timeout(timeout)));
    for replica in &replicas {
        replica.wait_until_ready(PATIENCE).unwrap();
        assert_eq!(lines(replica), ["one", "two"]);
    }
}

#[test]
fn an_append_that_cannot_be_made_says_that_it_had_no_effect() {
    let site = Site::new();
    let store = StoreOptions::default().log(Options::default().max_entry_bytes(10));
    let options = site.founder("a").election_timeout(Duration::from_millis(100)).store(store);
    let alone = site.open("a", options);
    assert!(matches!(alone.append("far too long a line"), Err(Error::TooLarge { .. })));
    for error in [
        alone.append("line").unwrap_err(),
        alone.with_state(|_| ()).unwrap_err(),
        alone.wait_until_ready(Duration::from_millis(10)).unwrap_err(),
    ] {
        assert!(matches!(error, Error::Unavailable { .. }), "{error}");
        assert!(error.to_string().contains("there is no leader"), "{error}");
    }
}

#[test]
fn a_cluster_grows_from_one_member_on_ports_that_the_system_chooses() {
    let site = Site::new();
    let options = |name| ReplicaOptions::new(name, "127.0.0.1:0");
    let a: Replica<Lines> = site.open_ready("a", options("a").found_alone());
    let large = "x".repeat(3 << 20);
    a.append(&large).unwrap();
    a.compact(Offset(u64::MAX)).unwrap();

    let b = site.open_ready("b", options("b").join([a.address()]));
    assert_eq!(lines(&b), [large], "it was sent the snapshot");
}
