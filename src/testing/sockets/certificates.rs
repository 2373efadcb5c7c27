//! Each kind of wrong certificate, and what both ends say of it.

use std::io::ErrorKind;
use std::time::{Duration, SystemTime};

use rcgen::{DnType, ExtendedKeyUsagePurpose, SanType, date_time_ymd};

use super::authority::Authority;
use super::rig::{Peer, assert_says, bind, eventually, logged};
use crate::net::{Caller, Role, Tls};

#[tokio::test]
async fn a_certificate_gives_a_name_and_a_role() {
    let authority = Authority::new();
    let mut server = Peer::start("n1", authority.tls("n1", Role::Member)).await;
    for (unit, role) in [
        ("walnode-member", Role::Member),
        ("walnode-admin", Role::Admin),
        ("walnode-client", Role::Client),
        ("admin", Role::Client),
        ("walnode-admins", Role::Client),
    ] {
        authority.sign("ann", role, |it| {
            it.distinguished_name.push(DnType::OrganizationalUnitName, unit);
        });
        let _client = server.dialled(&authority.load("ann").ok(), b"{").await.unwrap();
        assert_eq!(server.next_client().await.caller, Caller { name: "ann".to_owned(), role });
    }
}

#[tokio::test]
async fn a_flaw_in_ones_own_files_shows_as_they_are_loaded() {
    let authority = Authority::new();
    authority.sign("old", Role::Client, |it| it.not_after = date_time_ymd(2001, 2, 3));
    assert_says(authority.load("old"), "old.pem expired on Feb  3 00:00:00 2001");
    authority.sign("new", Role::Client, |it| it.not_before = date_time_ymd(3001, 2, 3));
    assert_says(authority.load("new"), "is not valid until Feb  3 00:00:00 3001");
    authority
        .sign("blank", Role::Client, |it| _ = it.distinguished_name.remove(DnType::CommonName));
    assert_says(authority.load("blank"), "common name");
    authority.sign("half", Role::Member, |it| {
        it.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    });
    assert_says(authority.load("half"), "does not allow client authentication");

    authority.sign("n1", Role::Member, |_| {});
    let load = |files: [&str; 3]| {
        let [authority, certificate, key] = files.map(|file| authority.path(file));
        Tls::load(authority, certificate, key)
    };
    assert_says(load(["ca.pem", "n1.pem", "old.key"]), "old.key is not the key of");
    assert_says(load(["ca.pem", "n1.key", "n1.pem"]), "n1.key holds no certificate");
    assert_says(load(["ca.pem", "n1.pem", "n1.pem"]), "n1.pem holds no private key");
    assert_says(load(["n1.pem", "ca.pem", "n1.key"]), "is an authority's");
    assert_says(load(["absent", "n1.pem", "n1.key"]), "cannot read");
    let other = Authority::new();
    let foreign =
        Tls::load(other.path("ca.pem"), authority.path("n1.pem"), authority.path("n1.key"));
    assert_says(foreign, "not signed by a trusted authority");
    assert_says(bind("127.0.0.1:0", authority.tls("ann", Role::Admin)).await, "a member's");
}

#[tokio::test]
async fn another_authority_is_named_on_both_sides() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    let server = Peer::start("n1", ours.tls("n1", Role::Member)).await;
    let stranger = theirs.tls("eve", Role::Admin);
    assert_says(server.answer_to(&stranger, b"{}\n").await, "not signed by a trusted authority");
    logged("it refused our certificate: it is not signed by an authority").await;

    // This one trusts the server, so it is the server that objects.
    let stranger = Tls::load(ours.path("ca.pem"), theirs.path("eve.pem"), theirs.path("eve.key"));
    let refused = server.answer_to(&stranger.ok(), b"{}\n").await;
    assert_eq!(refused.as_ref().unwrap_err().kind(), ErrorKind::PermissionDenied);
    assert_says(refused, "it refused our certificate: it is not signed by an authority");
    logged("its certificate is not signed by a trusted authority").await;
    assert!(!server.has_client());
}

#[tokio::test]
async fn the_host_is_checked_except_on_a_unix_socket() {
    let authority = Authority::new();
    let elsewhere = SanType::DnsName("db.example".try_into().unwrap());
    authority.sign("n1", Role::Member, |it| it.subject_alt_names = vec![elsewhere]);
    let (own, client) = (authority.load("n1").ok(), authority.tls("app", Role::Client));
    let server = Peer::start("n1", own.clone()).await;
    let refused = server.dialled(&client, b"{").await;
    assert_says(
        refused,
        "is not for the host 127.0.0.1; its subject alternative names are [DnsName(db.example)]",
    );
    logged("it is for another host").await;

    let address = format!("unix:{}", authority.path("socket").display());
    let listener = bind(&address, own.clone()).await.unwrap();
    let mut server = Peer::behind(listener, "n1", own, Duration::from_secs(30));
    let _client = server.dialled(&client, b"{").await.unwrap();
    assert_eq!(server.next_client().await.caller.name, "app");
}

#[tokio::test]
async fn a_certificate_that_expires_while_in_use_is_named_on_both_sides() {
    let authority = Authority::new();
    let lasting = Peer::start("n1", authority.tls("n1", Role::Member)).await;
    let now = || date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed().unwrap();
    // On a crowded machine, the certificate may expire before it has been loaded.
    let (brief, server, end) = 'loaded: {
        for seconds in [2, 10, 60] {
            let end = now() + Duration::from_secs(seconds);
            authority.sign("n2", Role::Member, |it| it.not_after = end);
            if let Ok(tls) = authority.load("n2") {
                break 'loaded (Some(tls.clone()), Peer::start("n2", Some(tls)).await, end);
            }
        }
        panic!("no certificate lasted until it was loaded");
    };
    eventually(|| now() > end + Duration::from_secs(1)).await;

    assert_says(lasting.answer_to(&brief, b"{}\n").await, "it has expired or is not yet valid");
    logged("its certificate expired on").await;
    let client = authority.tls("app", Role::Client);
    assert_says(server.answer_to(&client, b"{}\n").await, "its certificate expired on");
    logged("it refused our certificate: it has expired").await;
}

#[tokio::test]
async fn plain_against_tls_is_named_on_both_sides() {
    let authority = Authority::new();
    let secured = Peer::start("n1", authority.tls("n1", Role::Member)).await;
    let plain = Peer::start("n2", None).await;
    assert!(secured.answer_to(&None, b"{}\n").await.unwrap().contains("the server uses TLS"));
    logged("from 127.0.0.1: the server uses TLS").await;
    let client = authority.tls("app", Role::Client);
    assert_says(plain.dialled(&client, b"{}\n").await, "it does not use TLS");
    logged("from 127.0.0.1: the server does not use TLS").await;

    plain.send(&secured.contact, 1, &crate::cluster::wire::Call::RecoveryProbe);
    logged("it refused this member: the server uses TLS").await;
    assert!(!secured.has_client() && !plain.has_client() && !secured.has(1));
}

#[tokio::test]
async fn a_reload_takes_new_files_only_if_they_are_sound() {
    let (old, new) = (Authority::new(), Authority::new());
    let tls = old.tls("n1", Role::Member).unwrap();
    let mut server = Peer::start("n1", Some(tls.clone())).await;
    let (old_client, new_client) = (old.tls("a", Role::Client), new.tls("b", Role::Client));
    let replace = |file: &str, with: &str| std::fs::copy(new.path(with), old.path(file)).unwrap();

    new.sign("n1", Role::Member, |_| {});
    new.sign("n2", Role::Member, |_| {});
    replace("ca.pem", "ca.pem");
    replace("n1.pem", "n2.pem");
    assert_says(tls.reload(), "kept the earlier TLS files");
    replace("n1.key", "n2.key");
    assert_says(tls.reload(), r#"is for the member "n2", not the member "n1""#);
    let _client = server.dialled(&old_client, b"{").await.unwrap();
    assert_eq!(server.next_client().await.caller.name, "a");

    replace("n1.pem", "n1.pem");
    replace("n1.key", "n1.key");
    tls.reload().unwrap();
    assert_says(server.answer_to(&old_client, b"{").await, "authority");
    let _client = server.dialled(&new_client, b"{").await.unwrap();
    assert_eq!(server.next_client().await.caller.name, "b");
}
