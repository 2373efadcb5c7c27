//! Messages between members, over connections that work, stall and break.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::authority::Authority;
use super::rig::{Peer, Relay, bind, eventually, logged};
use crate::cluster::wire::{Blob, Call};
use crate::net::{Role, frame};
use crate::testing::messages::{call, chunk};
use crate::testing::simulation::journal;

async fn impatient(name: &str, address: &str) -> Peer {
    Peer::behind(bind(address, None).await.unwrap(), name, None, Duration::from_millis(100))
}

#[tokio::test]
async fn bulk_of_any_size_arrives_whole_and_in_order() {
    let authority = Authority::new();
    for [first, second] in [[None, None], ["n1", "n2"].map(|it| authority.tls(it, Role::Member))] {
        let (n1, n2) = (Peer::start("n1", first).await, Peer::start("n2", second).await);
        let mut rng = fastrand::Rng::with_seed(1);
        let sizes = [1, 100, 5 << 20, 3, 70_000, 2 << 20, 4096].into_iter().chain(1..500);
        let sent: Vec<_> = sizes.map(|size| vec![rng.u8(..); size]).collect();
        for (id, data) in (0..).zip(&sent) {
            n1.send(&n2.contact, id, &chunk(Blob(data.clone())));
        }
        eventually(|| n2.inbox.calls.lock().len() == sent.len()).await;
        for ((sender, _, call), data) in n2.inbox.calls.lock().iter_mut().zip(&sent) {
            assert!(*sender == n1.contact && call.bulk_mut().unwrap() == data);
        }
    }
}

#[test]
fn bulk_is_raw_in_a_frame_and_base64_in_json() {
    let chunk = chunk(Blob(vec![0xFF; 3000]));
    assert!(frame::encode(&call::<()>(1, &chunk)).unwrap().len() < 3100);
    let json = serde_json::to_value(call::<()>(1, &chunk)).unwrap();
    let fields: Vec<_> = json["body"]["call"].as_object().unwrap().keys().collect();
    assert_eq!(fields, ["call", "id", "sent_us"]);
    assert_eq!(json["body"]["call"]["call"]["chunk"]["data"]["base64"], "/".repeat(4000));
}

#[tokio::test]
async fn a_heartbeat_does_not_wait_behind_bulk() {
    let (n1, n2) = (Peer::start("n1", None).await, Peer::start("n2", None).await);
    let relay = Relay::to(&n2).await;
    relay.allowed_bytes.store(10_000, SeqCst);
    n1.send(&relay.contact, 1, &chunk(Blob(vec![0; 1 << 20])));
    eventually(|| relay.stalled.load(SeqCst) == 1).await;
    n1.send(&relay.contact, 2, &Call::RecoveryProbe);
    eventually(|| n2.has(2)).await;
    assert!(!n2.has(1));
}

#[tokio::test]
async fn a_connection_that_a_partition_has_swallowed_is_replaced() {
    let (n1, n2) = (impatient("n1", "127.0.0.1:0").await, Peer::start("n2", None).await);
    let relay = Relay::to(&n2).await;
    n1.insist(&relay.contact, 1, || n2.has(1)).await;
    // First the open connection stalls, and then one in its handshake.
    relay.allowed_bytes.store(0, SeqCst);
    n1.insist(&relay.contact, 2, || relay.stalled.load(SeqCst) >= 2).await;
    logged("it does not respond").await;
    relay.allowed_bytes.store(usize::MAX, SeqCst);
    n1.insist(&relay.contact, 3, || n2.has(3)).await;
    assert!(!n2.has(2));
}

#[tokio::test]
async fn a_member_that_comes_back_is_dialled_again() {
    let directory = tempfile::tempdir().unwrap();
    let address = format!("unix:{}/n2", directory.path().display());
    let (n1, n2) = (impatient("n1", "localhost:0").await, impatient("n2", &address).await);
    let contact = n2.contact.clone();
    n1.insist(&contact, 1, || n2.has(1)).await;
    n2.stop().await;
    n1.insist(&contact, 2, || journal::count("cannot reach \"n2\"") > 0).await;

    let n2 = impatient("n2", &address).await;
    n1.insist(&contact, 3, || n2.has(3)).await;
    logged("reached \"n2\"").await;
    n2.insist(&n1.contact, 4, || n1.has(4)).await;
}

#[tokio::test]
async fn an_idle_connection_is_closed_and_the_next_message_opens_another() {
    let (n1, n2) = (Peer::start("n1", None).await, Peer::start("n2", None).await);
    n1.send(&n2.contact, 1, &Call::RecoveryProbe);
    eventually(|| n2.has(1)).await;
    tokio::time::pause();
    tokio::time::sleep(Duration::from_secs(100)).await;
    tokio::time::resume();
    n1.send(&n2.contact, 2, &Call::RecoveryProbe);
    eventually(|| n2.has(2)).await;
}
