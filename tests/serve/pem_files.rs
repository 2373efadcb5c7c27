//! What the three TLS files may hold, and what is said of the rest.

use std::fs;

use crate::common::{Sandbox, append};
use crate::rig::Server;
use crate::secured::{Secured, run, tls_flags};

/// `tls` and `other` have an authority each. The clients of `other` trust the servers of `tls`.
fn sandbox() -> (Sandbox, [String; 2]) {
    let sandbox = Sandbox::new();
    run(&sandbox, "walnode certs tls --member n1=127.0.0.1 --client app");
    run(&sandbox, "walnode certs other --client app; cp -r tls live");
    let read = |directory| fs::read_to_string(sandbox.path(&format!("{directory}/ca.pem")));
    let authorities = ["tls", "other"].map(|directory| read(directory).unwrap());
    run(&sandbox, "cp tls/ca.pem other");
    (sandbox, authorities)
}

/// A server and a client must both refuse the files in `live`.
#[track_caller]
fn assert_refused(sandbox: &Sandbox, why: &str) {
    // Without its files' flaw, each would fail for want of that directory.
    for (command, holder) in [("serve --listen", "n1"), ("status --timeout 1s --server", "app")] {
        let flags = format!("{command} unix:absent/socket {}", tls_flags("live", holder));
        let exit = sandbox.walnode(&flags).finish();
        assert!(exit.code == Some(1) && exit.stderr.contains(why), "{why}: {exit:?}");
    }
}

#[test]
fn a_holders_certificate_is_never_trusted_as_an_authority() {
    let (sandbox, _) = sandbox();
    let server = Server::start(&sandbox, &tls_flags("live", "n1"));
    run(&sandbox, "cat tls/*.pem > live/ca.pem");
    let why = r#""CN=app, OU=walnode-client" in live/ca.pem is no authority's"#;
    assert_refused(&sandbox, why);
    let exit = sandbox.walnode("certs live --client more").finish();
    assert!(exit.code == Some(1) && exit.stderr.contains(why), "{exit:?}");
    server.signal("HUP");
    server.await_log(&format!("kept the earlier TLS files: the certificate {why}"));
}

#[test]
fn no_authority_is_lost_to_an_editor_or_to_cat() {
    let (sandbox, [first, second]) = sandbox();
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    for bundle in [
        format!("{first}\u{feff}{second}").into_bytes(),
        format!("\u{feff}{second}{first}").replace('\n', "\r\n").into_bytes(),
        format!("{}{second}", first.trim_end()).into_bytes(),
        format!("subject=a\n{first}# The other\n{second}").replace('\n', "\n  ").into_bytes(),
        utf16(format!("\u{feff}{first}\u{feff}{second}")),
    ] {
        fs::write(sandbox.path("live/ca.pem"), bundle).unwrap();
        let server = Server::start(&sandbox, &tls_flags("live", "n1"));
        Secured::connect(&sandbox, &server, "other", "app").ok(append("x"));
        assert!(!server.log().contains("warning"), "{}", server.log());
    }
}

#[test]
fn each_file_may_start_with_a_byte_order_mark() {
    let (sandbox, _) = sandbox();
    run(&sandbox, r"cd tls; for f in *; do printf '\357\273\277' | cat - $f > ../live/$f; done");
    run(&sandbox, "walnode certs live --client more; cat live/more.key live/more.pem > both");
    let server = Server::start(&sandbox, &tls_flags("live", "n1"));
    let flags = "--tls-ca live/ca.pem --tls-cert both --tls-key both";
    let exit = sandbox.walnode(&format!("status --server {} {flags}", server.address)).finish();
    assert!(exit.code == Some(0) && exit.stderr.is_empty(), "{exit:?}");
}

#[test]
fn a_damaged_block_is_refused_by_its_line() {
    let (sandbox, [first, second]) = sandbox();
    let line = first.lines().count() + 1;
    for (damaged, why) in [
        (second.replacen("-----", "----", 1), "starts like a PEM block"),
        (second.replacen("-----", "——-–", 1), "starts like a PEM block"),
        (format!("ca: {second}"), "starts like a PEM block"),
        (second.replace('\n', "\\n"), "starts like a PEM block"),
        (format!("{}\n{second}", &second[..100]), "starts a PEM block that has no matching end"),
        (second.replacen("MII", "MIJ", 1), "starts a certificate that is damaged"),
        ("-----END CERTIFICATE-----\n".to_owned(), "ends a PEM block that has no start"),
    ] {
        fs::write(sandbox.path("live/ca.pem"), format!("{first}{damaged}")).unwrap();
        assert_refused(&sandbox, &format!("line {line} of live/ca.pem {why}"));
    }
}

#[test]
fn a_block_that_has_no_effect_gets_a_warning() {
    let (sandbox, [first, second]) = sandbox();
    for (unread, kind) in [
        (second.replace("CERTIFICATE", "TRUSTED CERTIFICATE"), r#""TRUSTED CERTIFICATE""#),
        (second.replace("CERTIFICATE", "X509 CRL"), r#""X509 CRL""#),
        (format!("# {second}"), "commented-out"),
    ] {
        fs::write(sandbox.path("live/ca.pem"), format!("{unread}{first}")).unwrap();
        let server = Server::start(&sandbox, &tls_flags("live", "n1"));
        let warning = format!("the {kind} block at line 1 of live/ca.pem is ignored");
        assert!(server.log().contains(&warning), "{}", server.log());
        assert!(Secured::connect(&sandbox, &server, "other", "app").try_ask(&append("x")).is_err());
    }
}
