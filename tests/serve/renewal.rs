//! Certificates that near their end, expire, and are renewed without a signal.

use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::common::{Sandbox, append, eventually};
use crate::metrics::{FLAG, Pages};
use crate::rig::Server;
use crate::secured::{Secured, run, tls_flags};

const DAY: i64 = 86_400;

type Authority = CertifiedIssuer<'static, KeyPair>;

fn now() -> i64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs().try_into().unwrap()
}

fn params(name: &str, expiry: i64) -> CertificateParams {
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, name);
    let since_1970 = Duration::from_secs(expiry.try_into().unwrap());
    params.not_after = rcgen::date_time_ymd(1970, 1, 1) + since_1970;
    params
}

fn authority(expiry: i64) -> Authority {
    let mut params = params("CA", expiry);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

/// Writes the files of the member `n1` into the sandbox itself. The first of `trusted` signs.
fn issue(sandbox: &Sandbox, trusted: &[&Authority], expiry: i64) {
    let (mut params, key) = (params("n1", expiry), KeyPair::generate().unwrap());
    params.distinguished_name.push(DnType::OrganizationalUnitName, "walnode-member");
    let write = |file, text: String| fs::write(sandbox.path(file), text).unwrap();
    write("ca.pem", trusted.iter().map(|authority| authority.pem()).collect());
    write("n1.pem", params.signed_by(&key, trusted[0]).unwrap().pem());
    write("n1.key", key.serialize_pem());
}

fn start(sandbox: &Sandbox) -> Server {
    Server::start(sandbox, &format!("{FLAG} {}", tls_flags(".", "n1")))
}

#[test]
fn changed_files_are_taken_up_without_a_signal_once_they_are_sound() {
    let sandbox = Sandbox::new();
    run(
        &sandbox,
        "for it in old new; do walnode certs $it --member n1=127.0.0.1 --client app; done",
    );
    // Kubernetes swaps a link to the directory.
    run(&sandbox, "ln -s old live; cp -r new half; cp old/n1.key half");
    let server = Server::start(&sandbox, &tls_flags("live", "n1"));
    run(&sandbox, "ln -sfn half live");
    server.await_log("kept the earlier TLS files: live/n1.key is not the key of live/n1.pem");
    Secured::connect(&sandbox, &server, "old", "app").ok(append("still"));

    run(
        &sandbox,
        "cp new/n1.key half/fresh; touch -r half/n1.key half/fresh; mv half/fresh half/n1.key",
    );
    server.await_log("reloaded the TLS files");
    Secured::connect(&sandbox, &server, "new", "app").ok(append("new"));
    assert_eq!(server.log().matches("is not the key of").count(), 1);
}

#[test]
fn a_server_and_a_command_warn_ahead_of_an_expiry() {
    for (authority_days, own_days, name) in [(100, 3, "CN=n1"), (3, 100, "CN=CA")] {
        let sandbox = Sandbox::new();
        issue(&sandbox, &[&authority(now() + authority_days * DAY)], now() + own_days * DAY);
        let server = start(&sandbox);
        let status = format!("status --server {} {}", server.address, tls_flags(".", "n1"));
        for said in [server.log(), sandbox.walnode(&status).finish().stderr] {
            let warnings: Vec<_> = said.lines().filter(|it| it.contains("expires on")).collect();
            assert!(warnings.len() == 1 && warnings[0].contains(name), "{said}");
        }
        Pages::of(&server).await_health(200, "ok");
    }
}

#[test]
fn a_server_is_not_healthy_from_its_expiry_until_its_renewal() {
    let (sandbox, authority) = (Sandbox::new(), authority(now() + 100 * DAY));
    issue(&sandbox, &[&authority], now() + 100 * DAY);
    let server = start(&sandbox);
    let pages = Pages::of(&server);
    // On a crowded machine, the certificate may expire before it has been loaded.
    let is_loaded = |seconds| {
        let (expiry, before) = (now() + seconds, server.log().matches("TLS files").count());
        issue(&sandbox, &[&authority], expiry);
        server.signal("HUP");
        eventually("it has read them", || server.log().matches("TLS files").count() > before);
        pages.value("certificate_expiry_timestamp_seconds") == Some(expiry as f64)
    };
    assert!([2, 10, 30].into_iter().any(is_loaded));
    pages.await_health(503, "n1.pem expired on");
    server.await_log("n1.pem expired on");

    issue(&sandbox, &[&authority], now() + 100 * DAY);
    pages.await_health(200, "ok");
}

#[test]
fn an_expired_authority_counts_only_if_the_certificate_depends_on_it() {
    let (sandbox, ended, later) = (Sandbox::new(), now() - DAY, now() + 100 * DAY);
    let (expired, lasting) = (authority(ended), authority(later + DAY));
    issue(&sandbox, &[&expired, &lasting], later);
    let server = start(&sandbox);
    let pages = Pages::of(&server);
    assert_eq!(pages.value("certificate_expiry_timestamp_seconds"), Some(ended as f64));
    pages.await_health(503, "ca.pem expired on");

    issue(&sandbox, &[&lasting, &expired], later);
    pages.await_health(200, "ok");
    assert_eq!(pages.value("certificate_expiry_timestamp_seconds"), Some(later as f64));
}
