//! Who may speak as a member, and what becomes of bytes that no member would send.

use std::time::Duration;

use super::authority::Authority;
use super::rig::{MACHINE, Peer, assert_says, eventually, logged};
use crate::cluster::wire::Call;
use crate::cluster::{Contact, Credentials};
use crate::net::frame::{self, HEADER_BYTES};
use crate::net::handshake::Hello;
use crate::net::opening::MEMBER_MAGIC;
use crate::net::{Role, TcpTransport};
use crate::testing::messages::call;
use crate::testing::simulation::journal;

fn greeting(fields: [&str; 4]) -> Vec<u8> {
    let [name, address, callee, machine] = fields.map(str::to_owned);
    [MEMBER_MAGIC, &frame::encode(&Hello { name, address, callee, machine }).unwrap()[..]].concat()
}

fn greeting_of(name: &str) -> Vec<u8> {
    greeting([name, "127.0.0.1:1", "n1", MACHINE])
}

fn canvass(id: u64) -> Vec<u8> {
    frame::encode(&call::<()>(id, &Call::RecoveryProbe)).unwrap()
}

#[tokio::test]
async fn only_a_member_speaks_raft_and_only_under_its_own_name() {
    let authority = Authority::new();
    let server = Peer::start("n1", authority.tls("n1", Role::Member)).await;
    let bytes = [greeting_of("n2"), canvass(1)].concat();
    for (name, role, why) in [
        ("n2", Role::Client, "only a member speaks Raft"),
        ("n2", Role::Admin, r#"the certificate is for the admin "n2""#),
        ("n3", Role::Member, r#"calls itself "n2", and its certificate is for the member "n3""#),
    ] {
        let answer = server.answer_to(&authority.tls(name, role), &bytes).await.unwrap();
        assert!(answer.contains(why), "{answer}");
        logged(why).await;
    }
    assert!(!server.has(1));
    let _member = server.dialled(&authority.tls("n2", Role::Member), &bytes).await.unwrap();
    eventually(|| server.has(1)).await;
}

#[tokio::test]
async fn a_member_must_be_the_one_that_was_meant() {
    let authority = Authority::new();
    for (tls, why) in [
        ([None, None], r#"it refused this member: "n1" dialled "n3", and reached "n2""#),
        (["n1", "n2"].map(|it| authority.tls(it, Role::Member)), r#"is for the member "n2""#),
    ] {
        let [first, second] = tls;
        let (n1, n2) = (Peer::start("n1", first).await, Peer::start("n2", second).await);
        let mistaken = Contact { name: "n3".to_owned(), ..n2.contact.clone() };
        n1.insist(&mistaken, 1, || journal::count(why) > 0).await;
        let seed = Contact { name: String::new(), ..mistaken };
        n1.insist(&seed, 2, || n2.has(2)).await;
        assert!(!n2.has(1));
    }
}

#[tokio::test]
async fn a_transport_starts_only_under_its_certificates_name_and_a_real_address() {
    let start = |name: &str, address: &str| {
        let own = Contact { name: name.to_owned(), address: address.to_owned() };
        TcpTransport::new(&own, Authority::new().tls("n1", Role::Member), Duration::MAX, MACHINE)
    };
    assert_says(start("n2", "127.0.0.1:1"), r#"this member is called "n2""#);
    assert_says(start("n1", "0.0.0.0:1"), "names no machine");
}

#[tokio::test]
async fn a_bad_greeting_is_refused_with_its_reason_which_is_logged_once() {
    let server = Peer::start("n1", None).await;
    let after_magic = |frame: &[u8]| [MEMBER_MAGIC, frame].concat();
    for (bytes, why) in [
        (greeting_of(""), "gave no name"),
        (greeting_of("n1"), "both ends are called"),
        (greeting_of(&"n".repeat(5000)), "longer than 4096 bytes"),
        (greeting(["n2", "nowhere", "n1", MACHINE]), "no usable address"),
        (greeting(["n2", "127.0.0.1:1", "n1", "another"]), "cannot mix"),
        (after_magic(&[0xFF; HEADER_BYTES + 1]), "fails its checksum"),
        (after_magic(&frame::encode(&u64::MAX).unwrap()), "no member's greeting"),
    ] {
        for _ in 0..3 {
            let answer = server.answer_to(&None, &bytes).await.unwrap();
            assert!(answer.contains(why), "{answer}");
        }
        logged(why).await;
        assert_eq!(journal::count(why), 1);
    }
}

#[tokio::test]
async fn any_flipped_bit_ends_the_connection_and_delivers_nothing() {
    let server = Peer::start("n1", None).await;
    for bit in 0..canvass(1).len() * 8 {
        let mut damaged = canvass(1);
        damaged[bit / 8] ^= 1 << (bit % 8);
        let _ = server.answer_to(&None, &[greeting_of("n2"), damaged, canvass(2)].concat()).await;
    }
    assert!(server.inbox.calls.lock().is_empty());
    logged("a frame's header fails its checksum").await;
    logged("a frame fails its checksum").await;
}

#[tokio::test]
async fn a_message_of_another_version_reaches_the_gate_and_ends_nothing() {
    let server = Peer::start("n1", None).await;
    let future = (Credentials { version: 9, ..Credentials::default() }, [0xFF_u8; 20]);
    let frames = [greeting_of("n2"), frame::encode(&future).unwrap(), canvass(1)];
    let _member = server.dialled(&None, &frames.concat()).await.unwrap();
    eventually(|| server.has(1)).await;
    assert_eq!(*server.inbox.unreadable.lock(), [9]);
}
