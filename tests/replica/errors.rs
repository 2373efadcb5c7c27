//! What a program can tell from a replica's errors.

use std::io;
use std::net::TcpListener;

use walnode::{Error, ErrorKind, Replica, ReplicaOptions};

use crate::rig::{Lines, Site};

#[test]
fn a_taken_port_an_unknown_member_and_misuse_differ_in_kind() {
    let site = Site::new();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let options = ReplicaOptions::new("a", taken.local_addr().unwrap().to_string()).found_alone();
    let error = Replica::<Lines>::open(site.path("a"), options).unwrap_err();
    assert!(matches!(error, Error::Rejected { .. }) && error.kind() == ErrorKind::AddressInUse);
    assert_eq!(io::Error::from(error).kind(), io::ErrorKind::AddrInUse);

    let options = || site.options("a").found_alone();
    assert_eq!(Replica::<Lines>::open("", options()).unwrap_err().kind(), ErrorKind::Misuse);
    let a = site.open_ready("a", options());
    for error in [a.remove_member("nobody").unwrap_err(), a.move_leadership("nobody").unwrap_err()]
    {
        assert!(matches!(error, Error::Rejected { .. }), "{error}");
        assert_eq!(error.kind(), ErrorKind::UnknownMember, "{error}");
    }
}
