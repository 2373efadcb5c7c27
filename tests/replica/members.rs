//! Changes of the members and of the leader.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use walnode::{Error, Replica};

use crate::rig::{Lines, PATIENCE, Site, await_voters, eventually, leader, lines};

/// Runs `change` while four threads append through each of `replicas`. No append may fail, and each
/// must be applied once.
fn under_load(replicas: &[&Replica<Lines>], change: impl FnOnce()) {
    let before = lines(replicas[0]).len();
    let (is_done, appended) = (AtomicBool::new(false), AtomicUsize::new(0));
    let await_appends = || {
        let goal = appended.load(Ordering::Relaxed) + 50;
        eventually("appends go on", || appended.load(Ordering::Relaxed) >= goal);
    };
    thread::scope(|scope| {
        for replica in replicas.iter().cycle().take(4 * replicas.len()) {
            scope.spawn(|| {
                let began = std::time::Instant::now();
                while !is_done.load(Ordering::Relaxed) && began.elapsed() < PATIENCE {
                    replica.append("load").unwrap();
                    appended.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        await_appends();
        change();
        await_appends();
        is_done.store(true, Ordering::Relaxed);
    });
    assert_eq!(lines(replicas[0]).len(), before + appended.into_inner());
}

#[test]
fn no_append_fails_while_the_leadership_moves() {
    let site = Site::new();
    let [a, b, c] = site.cluster();
    under_load(&[&a, &b, &c], || {
        for (asked, name) in [(&a, "b"), (&a, "c"), (&a, "a"), (&c, "b")] {
            asked.move_leadership(name).unwrap();
            eventually("it is seen to lead", || leader(asked).as_deref() == Some(name));
        }
    });
}

#[test]
fn no_append_fails_while_the_leader_closes() {
    let site = Site::new();
    let [a, b, c] = site.cluster();
    under_load(&[&b, &c], || a.close().unwrap());

    let a = site.open_ready("a", site.founder("a"));
    assert_eq!(lines(&a), lines(&b));
}

#[test]
fn the_leader_is_replaced_under_load_and_learns_that_it_was_removed() {
    let site = Site::new();
    let [a, b, c] = site.cluster();
    let mut d = None;
    under_load(&[&b, &c], || {
        d = Some(site.open_ready("d", site.options("d").join([c.address()])));
        await_voters(&b, &["a", "b", "c", "d"]);
        b.remove_member("a").unwrap();
        await_voters(&b, &["b", "c", "d"]);
    });
    assert_eq!(lines(&d.unwrap()), lines(&b));

    eventually("it knows", || matches!(a.members(), Err(Error::Rejected { .. })));
    let error = a.append("late").unwrap_err();
    assert!(matches!(error, Error::Rejected { .. }) && error.to_string().contains("removed"));
    assert!(error.to_string().contains("`ReplicaOptions::join`"), "{error}");
    a.close().unwrap();
}

#[test]
fn a_removed_member_remembers_it_with_nobody_left_to_ask() {
    let site = Site::new();
    let [a, b, c] = site.cluster();
    for (name, replica) in [("c", c), ("b", b)] {
        a.remove_member(name).unwrap();
        eventually("it knows", || matches!(replica.members(), Err(Error::Rejected { .. })));
        replica.close().unwrap();
    }
    a.close().unwrap();

    let error = site.open("c", site.founder("c")).wait_until_ready(PATIENCE).unwrap_err();
    assert!(matches!(error, Error::Rejected { .. }), "{error}");
    assert!(error.to_string().contains("has been removed"), "{error}");
}

#[test]
fn a_dead_member_is_shown_and_removed_but_no_change_may_cost_the_majority() {
    let site = Site::new();
    let [a, b, c] = site.cluster();
    drop(c);
    let members = b.members().unwrap();
    assert_eq!((members[2].is_healthy, members[2].lag), (false, None));
    assert_eq!(members[2].address, site.address("c"));

    for error in [b.remove_member("b"), b.remove_member("nobody"), b.move_leadership("nobody")] {
        assert!(matches!(error, Err(Error::Rejected { .. })), "{error:?}");
    }
    b.remove_member("c").unwrap();
    await_voters(&a, &["a", "b"]);
}

#[test]
fn a_joiner_that_is_ready_has_a_vote() {
    let site = Site::new();
    let a = site.open_ready("a", site.options("a").found_alone());
    let b = site.open_ready("b", site.options("b").join([a.address()]));
    assert!(b.members().unwrap().iter().all(|member| member.is_voter));
}

#[test]
fn a_joiner_whose_name_is_taken_is_told_so() {
    let site = Site::new();
    let [a, _b, _c] = site.cluster();
    let options = walnode::ReplicaOptions::new("b", site.address("twin")).join([a.address()]);
    let error = site.open("twin", options).wait_until_ready(PATIENCE).unwrap_err();
    assert!(matches!(error, Error::Rejected { .. }), "{error}");
    assert!(error.to_string().contains("\"b\""), "{error}");
}

#[test]
fn a_member_whose_files_are_damaged_heals_itself() {
    let site = Site::new();
    let [a, _b, c] = site.cluster();
    for line in ["precious", "later"] {
        c.append(line).unwrap();
    }
    c.close().unwrap();
    let segment = site.path("c").join("00000000.log");
    let mut bytes = std::fs::read(&segment).unwrap();
    let position = bytes.windows(8).position(|window| window == b"precious").unwrap();
    bytes[position] ^= 1;
    std::fs::write(&segment, bytes).unwrap();

    let c = site.open_ready("c", site.founder("c"));
    assert_eq!(c.append("healed").unwrap().1.count.get(), 3);
    assert_eq!(lines(&c), lines(&a));
}
