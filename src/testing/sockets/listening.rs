//! Where a listener may listen, how it sorts connections, and its limit.

use std::io::ErrorKind;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::authority::Authority;
use super::rig::{Peer, assert_says, bind, eventually, logged, rest_of};
use crate::net::{Caller, Role};

const PATIENCE: Duration = Duration::from_secs(30);

#[tokio::test]
async fn without_tls_only_loopback_is_allowed() {
    for address in ["0.0.0.0:0", "[::]:0"] {
        assert_says(bind(address, None).await, "--insecure");
    }
    let taken = bind("localhost:0", None).await.unwrap();
    let error = bind(&taken.address().to_string(), None).await.err().unwrap();
    assert_eq!(error.kind(), ErrorKind::AddrInUse);
}

#[tokio::test]
async fn only_a_stale_socket_file_is_replaced() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let address = format!("unix:{}", path.display());

    std::fs::write(&path, "precious").unwrap();
    assert_says(bind(&address, None).await, "no socket");
    assert_eq!(std::fs::read(&path).unwrap(), b"precious");
    std::fs::remove_file(&path).unwrap();

    drop(std::os::unix::net::UnixListener::bind(&path).unwrap());
    let live = bind(&address, None).await.unwrap();
    assert_says(bind(&address, None).await, "another process is listening");
    drop(live);
    assert!(!path.exists());
}

#[tokio::test]
async fn a_client_loses_none_of_its_first_bytes() {
    let mut server = Peer::start("n1", None).await;
    for text in [&b"{}"[..], b"{\"type\":\"wal_info\"}\n", b"POSTS\n", b"GE", b"\xF7walrus"] {
        let mut client = server.dialled(&None, b"").await.unwrap();
        for byte in text {
            client.write_all(&[*byte]).await.unwrap();
            tokio::task::yield_now().await;
        }
        client.shutdown().await.unwrap();
        let (mut accepted, mut read) = (server.next_client().await, Vec::new());
        accepted.stream.read_to_end(&mut read).await.unwrap();
        assert_eq!((&read[..], accepted.caller), (text, Caller::anyone()));
    }
}

#[tokio::test]
async fn an_http_request_is_closed_with_or_without_tls() {
    let authority = Authority::new();
    let with_tls = (authority.tls("n1", Role::Member), authority.tls("app", Role::Client));
    for (own, theirs) in [(None, None), (with_tls.0.clone(), None), with_tls] {
        let server = Peer::start("n1", own).await;
        for method in ["POST", "GET", "OPTIONS"] {
            let request = format!("{method} / HTTP/1.1\r\n\r\n{{\"type\":\"wal_compact\"}}\n");
            assert_eq!(server.answer_to(&theirs, request.as_bytes()).await.unwrap_or_default(), "");
        }
        logged("like an HTTP request").await;
        assert!(!server.has_client());
    }
}

#[tokio::test]
async fn past_the_limit_clients_are_told_and_members_still_get_in() {
    let authority = Authority::new();
    let roles = [("n1", Role::Member), ("n2", Role::Member), ("app", Role::Client)];
    for [own, others, clients] in [[None, None, None], roles.map(|it| authority.tls(it.0, it.1))] {
        let listener = bind("127.0.0.1:0", own.clone()).await.unwrap().limit_clients(2);
        let mut server = Peer::behind(listener, "n1", own, PATIENCE);
        let silent = server.dialled(&clients, b"").await.unwrap();
        let _talking = server.dialled(&clients, b"{").await.unwrap();
        let _held = server.next_client().await;
        assert_eq!(server.occupancy.connections(), 2);

        for bytes in [&b"{}\n"[..], b""] {
            // A handshake that a crowded machine has slowed is cut short without a word.
            let mut answer = String::new();
            for _ in 0..20 {
                answer = server.answer_to(&clients, bytes).await.unwrap_or_default();
                if !answer.is_empty() {
                    break;
                }
            }
            assert!(answer.contains("limit of 2 connections"), "{answer}");
        }
        let member = Peer::start("n2", others).await;
        member.insist(&server.contact, 1, || server.has(1)).await;

        drop(silent);
        eventually(|| server.occupancy.connections() == 1).await;
        let _next = server.dialled(&clients, b"{").await.unwrap();
        server.next_client().await;
    }
}

#[tokio::test]
async fn a_crowd_that_says_nothing_does_not_keep_a_member_out() {
    let listener = bind("127.0.0.1:0", None).await.unwrap().limit_clients(0);
    let server = Peer::behind(listener, "n1", None, PATIENCE);
    let mut crowd = Vec::new();
    for _ in 0..200 {
        crowd.push(server.dialled(&None, b"").await.unwrap());
    }
    let member = Peer::start("n2", None).await;
    member.insist(&server.contact, 1, || server.has(1)).await;
    for stream in &mut crowd {
        assert!(rest_of(stream).await.unwrap().contains("limit of 0"));
    }
}

#[tokio::test]
async fn a_handshake_has_a_deadline_and_a_silent_client_has_none() {
    let authority = Authority::new();
    let secured = Peer::start("n1", authority.tls("n1", Role::Member)).await;
    let mut plain = Peer::start("n1", None).await;
    let mut half_tls = secured.dialled(&None, b"\x16\x03\x01").await.unwrap();
    let mut half_greeting = plain.dialled(&None, b"\xF7walnode\x01").await.unwrap();
    let mut silent = plain.dialled(&None, b"").await.unwrap();
    eventually(|| plain.occupancy.connections() >= 1 && secured.occupancy.connections() == 1).await;

    tokio::time::pause();
    logged("its TLS handshake timed out").await;
    logged("the handshake timed out").await;
    tokio::time::advance(Duration::from_secs(1_000_000)).await;
    tokio::time::resume();
    assert_eq!(rest_of(&mut half_tls).await.unwrap(), "");
    assert!(rest_of(&mut half_greeting).await.unwrap().contains("timed out"));
    silent.write_all(b"{").await.unwrap();
    plain.next_client().await;
}
