//! Options that cannot work, directories that are another's, and callers that are no members.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use walnode::{Error, Options, Replica, ReplicaOptions, Store, StoreOptions, SyncMode};

use crate::rig::{Lines, PATIENCE, Site, eventually};

#[test]
fn options_that_cannot_work_are_named_and_leave_no_directory() {
    let site = Site::new();
    let taken = site.open("taken", site.options("taken").found_alone());
    let unsynced = StoreOptions::default().log(Options::default().sync(SyncMode::None));
    let a = || site.options("a").found_alone();
    for (options, hint) in [
        (ReplicaOptions::new("a", "nowhere").found_alone(), "HOST:PORT"),
        (ReplicaOptions::new("a", taken.address()).found_alone(), "cannot listen"),
        (ReplicaOptions::new("a", "0.0.0.0:0").found_alone(), "loopback"),
        (ReplicaOptions::new("a", "0.0.0.0:0").found_alone(), "`ReplicaOptions::insecure`"),
        (ReplicaOptions::new("a b", site.address("a")).found_alone(), "no name for a member"),
        (a().advertise("0.0.0.0:7470"), "`advertise`"),
        (a().found([("b", "127.0.0.1:1")]), "not among the founders"),
        (a().found([("a", "127.0.0.1:1"), ("b", "127.0.0.1:1")]), "shares its name or address"),
        (a().join(["http://host:1"]), "scheme"),
        (a().election_timeout(Duration::ZERO), "from 20 ms"),
        (a().store(unsynced), "must sync each write"),
        (a().tls(site.path("ca.pem"), site.path("a.pem"), site.path("a.key")), ".pem"),
    ] {
        let error = Replica::<Lines>::open(site.path("a"), options).unwrap_err();
        assert!(matches!(error, Error::Rejected { .. }), "{error}");
        assert!(error.to_string().contains(hint), "{error}");
        assert!(!site.path("a").exists());
    }
}

#[test]
fn an_empty_directory_needs_a_cluster_to_found_or_another_member_to_join() {
    let site = Site::new();
    for options in [site.options("a"), site.options("a").join([site.address("a")])] {
        let error = Replica::<Lines>::open(site.path("a"), options).unwrap_err();
        assert!(matches!(error, Error::Rejected { .. }), "{error}");
        assert!(error.to_string().contains("found or join"), "{error}");
    }
}

#[test]
fn the_first_calls_to_a_new_cluster_of_one_wait_for_it() {
    let site = Site::new();
    let a = site.open("a", site.options("a").found_alone());
    std::thread::scope(|scope| {
        scope.spawn(|| a.with_state(|_| ()).unwrap());
        a.append("first").unwrap();
    });
}

#[test]
fn a_wait_ends_at_its_own_timeout_and_names_who_cannot_be_reached() {
    let site = Site::new();
    // A wait that lasted as long as one for a leader would outlast the test's patience.
    let hour = Duration::from_secs(3600);
    let founder = site.open("a", site.founder("a").election_timeout(hour));
    let options = site.options("d").join([site.address("b")]).election_timeout(hour);
    let joiner = site.open("d", options);
    for replica in [founder, joiner] {
        eventually("it names the address", || {
            let error = replica.wait_until_ready(Duration::from_millis(10)).unwrap_err();
            assert!(matches!(error, Error::Unavailable { .. }), "{error}");
            error.to_string().contains(&site.address("b"))
        });
    }
}

#[test]
fn a_directory_opens_only_for_its_own_member() {
    let site = Site::new();
    let open = |directory, name| {
        let options = ReplicaOptions::new(name, "127.0.0.1:0").found_alone();
        Replica::<Lines>::open(site.path(directory), options)
    };
    let a = open("a", "a").unwrap();
    a.wait_until_ready(PATIENCE).unwrap();
    assert!(matches!(open("a", "a"), Err(Error::Locked { .. })));
    drop(a);
    assert!(matches!(open("a", "b"), Err(Error::WrongOwner { .. })));
    let store = |directory| Store::<Lines>::open(site.path(directory), StoreOptions::default());
    assert!(matches!(store("a"), Err(Error::WrongOwner { .. })));
    store("plain").unwrap().append("line").unwrap();
    assert!(matches!(open("plain", "a"), Err(Error::WrongOwner { .. })));
}

#[test]
fn a_client_of_the_line_protocol_is_told_what_it_has_reached() {
    let site = Site::new();
    let _a = site.open("a", site.options("a").found_alone());
    let mut client = UnixStream::connect(site.path("a.sock")).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.write_all(b"{\"type\":\"cluster_status\"}\n").unwrap();
    let mut answer = String::new();
    client.read_to_string(&mut answer).unwrap();
    let answer: serde_json::Value = serde_json::from_str(&answer).unwrap();
    assert_eq!(answer["code"], 10);
    assert!(answer["text"].as_str().unwrap().contains("Replica"));
}
