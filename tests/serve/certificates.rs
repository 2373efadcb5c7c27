//! `walnode certs`, and certificates that other programs make or check.

use std::os::unix::fs::PermissionsExt;

use crate::common::{Sandbox, append, request, skip};
use crate::rig::Server;
use crate::secured::{Secured, run, tls_flags};

/// Whether `probe` succeeds. If not, the test is said to be skipped.
pub fn has(sandbox: &Sandbox, probe: &str) -> bool {
    let is_there = sandbox.shell(probe).finish().code == Some(0);
    if !is_there {
        skip(&format!("`{probe}` fails"));
    }
    is_there
}

#[test]
fn a_later_call_adds_to_the_authority_and_replaces_nothing() {
    let sandbox = Sandbox::new();
    run(&sandbox, "umask 0; walnode certs tls --member n1=localhost --member n1=127.0.0.1,::1");
    run(&sandbox, "walnode certs tls --client app");
    for file in ["ca.key", "n1.key", "app.key"] {
        let mode = sandbox.path(&format!("tls/{file}")).metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{file}");
    }
    let server = Server::start(&sandbox, &tls_flags("tls", "n1"));
    Secured::connect(&sandbox, &server, "tls", "app").ok(append("x"));

    let before = run(&sandbox, "cksum tls/*");
    for (flags, code, why) in [
        ("--client fresh --admin app", 1, "tls/app.pem exists"),
        ("--client fresh --admin Fresh", 1, "would share their files"),
        ("--client ca", 2, "the authority's files"),
        ("--client ../up", 2, "starts with a letter"),
        ("--member n2", 2, "NAME=HOST"),
        ("--member n2=127.0.0.1:7470", 2, "without a port"),
        ("--member n2=0.0.0.0", 2, "wildcard"),
        ("", 2, "--member"),
    ] {
        let exit = sandbox.walnode(&format!("certs tls {flags}")).finish();
        assert!(exit.code == Some(code) && exit.stderr.contains(why), "{flags}: {exit:?}");
    }
    assert_eq!(run(&sandbox, "cksum tls/*"), before);
}

#[test]
fn an_authority_without_its_own_key_signs_nothing() {
    let sandbox = Sandbox::new();
    run(&sandbox, "walnode certs tls --client app");
    for (change, why) in [("cp tls/app.key tls/ca.key", "not the key"), ("rm tls/ca.key", "ca.key")]
    {
        let exit = sandbox.shell(&format!("{change}; walnode certs tls --client more")).finish();
        assert!(exit.code == Some(1) && exit.stderr.contains(why), "{exit:?}");
    }
    assert_eq!(sandbox.files("tls", ".pem"), ["app.pem", "ca.pem"]);
}

#[test]
fn pythons_strict_checks_accept_our_certificates() {
    const SCRIPT: &str = r#"
import socket, ssl, sys
context = ssl.create_default_context(cafile="tls/ca.pem")
context.verify_flags |= ssl.VERIFY_X509_STRICT
context.load_cert_chain("tls/app.pem", "tls/app.key")
for host in ["127.0.0.1", "localhost"]:
    plain = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
    with context.wrap_socket(plain, server_hostname=host) as tls:
        tls.sendall(b"{\"type\":\"wal_append\",\"payload\":\"x\"}\n")
        print(tls.makefile().readline(), end="")
"#;
    let sandbox = Sandbox::new();
    if has(&sandbox, "python3 -c 'import ssl; assert ssl.HAS_TLSv1_3'") {
        run(&sandbox, "walnode certs tls --member n1=127.0.0.1,localhost");
        run(&sandbox, "walnode certs tls --client app");
        let server = Server::start(&sandbox, &tls_flags("tls", "n1"));
        let (_, port) = server.address.split_once(':').unwrap();
        let replies = run(&sandbox, &format!("python3 -c '{SCRIPT}' {port}"));
        assert_eq!(replies.iter().filter(|reply| reply.contains("wal_append_ok")).count(), 2);
    }
}

#[test]
fn files_from_openssl_work_with_an_intermediate_authority() {
    // The recipe in the docs signs with an intermediate here, and the holders trust only the root.
    const AUTHORITIES: &str = "
        authority='openssl req -x509 -noenc -addext basicConstraints=critical,CA:TRUE'
        $authority -newkey rsa:2048 -subj /CN=root -keyout root.key -out root.pem
        $authority -newkey ec -pkeyopt ec_paramgen_curve:P-384 -subj /CN=intermediate \\
            -CA root.pem -CAkey root.key -keyout ca.key -out ca.pem";
    const CHAINS: &str = "
        openssl req -x509 -noenc -CA ca.pem -CAkey ca.key -newkey ed25519 -subj /OU=admin/CN=app \\
            -addext basicConstraints=CA:FALSE -keyout app.key -out app.pem
        mkdir tls; cp root.pem tls/ca.pem; cp app.key tls
        for name in n1 ann app; do cat $name.pem ca.pem > tls/$name.pem; done
        for name in n1 ann; do openssl pkey -traditional -in $name.key -out tls/$name.key; done";
    let sandbox = Sandbox::new();
    if !has(&sandbox, "openssl req -help 2>&1 | grep -q -e -CAkey") {
        return;
    }
    let mut blocks = include_str!("../../docs/security.md").split("```");
    let recipe =
        blocks.find_map(|it| it.strip_prefix("sh\n").filter(|it| it.starts_with("openssl")));
    run(&sandbox, &[AUTHORITIES, recipe.unwrap(), CHAINS].join("\n"));

    let server = Server::start(&sandbox, &tls_flags("tls", "n1"));
    let mut client = Secured::connect(&sandbox, &server, "tls", "app");
    client.ok(append("x"));
    assert_eq!(client.ask(request("wal_snapshot"))["code"], 1000);
    let mut admin = sandbox.walnode(&format!(
        "connect --server {} {}",
        server.address,
        tls_flags("tls", "ann")
    ));
    admin.ok(request("wal_snapshot"));

    let without_chain = "--tls-ca root.pem --tls-cert n1.pem --tls-key n1.key";
    let exit = sandbox.walnode(&format!("serve --listen 127.0.0.1:0 {without_chain}")).finish();
    assert!(exit.code == Some(1) && exit.stderr.contains("lacks an intermediate"), "{exit:?}");
}

/// Makes `tls/ca.pem` for the key that `keygen` prints. `options` are those of `openssl req`.
fn foreign_authority(keygen: &str, options: &str) -> Option<Sandbox> {
    let sandbox = Sandbox::new();
    has(&sandbox, "openssl req -help 2>&1 | grep -q -e -CAkey").then(|| {
        let request = "openssl req -x509 -days 3000 -key tls/ca.key -out tls/ca.pem";
        run(&sandbox, &format!("mkdir tls; openssl {keygen} > tls/ca.key; {request} {options}"));
        sandbox
    })
}

const P256: &str = "genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-256";

fn assert_signs(sandbox: &Sandbox) {
    run(sandbox, "walnode certs tls --member n1=127.0.0.1 --client app");
    run(sandbox, "openssl verify -CAfile tls/ca.pem tls/n1.pem tls/app.pem");
    let server = Server::start(sandbox, &tls_flags("tls", "n1"));
    Secured::connect(sandbox, &server, "tls", "app").ok(append("x"));
}

#[test]
fn an_authority_signs_whatever_form_its_key_has() {
    for keygen in [
        "ecparam -genkey -name prime256v1",
        "ecparam -genkey -name secp384r1 -noout",
        "genrsa -traditional 2048",
        "genpkey -algorithm ed25519",
    ] {
        foreign_authority(keygen, "-subj /CN=CA").inspect(assert_signs);
    }
}

#[test]
fn an_authority_signs_whatever_its_name_is() {
    for name in ["/DC=com/DC=example/CN=CA", "/OU=a/OU=b/OU=c/CN=CA", "/O=a+OU=b/CN=CA"] {
        foreign_authority(P256, &format!("-subj {name}")).inspect(assert_signs);
    }
}

#[test]
fn the_authority_that_signs_need_not_be_the_first_in_its_file() {
    let sandbox = Sandbox::new();
    run(&sandbox, "walnode certs old --client app; walnode certs tls --client app");
    run(&sandbox, "cat old/ca.pem tls/ca.pem > both; mv both tls/ca.pem");
    run(&sandbox, "walnode certs tls --member n1=127.0.0.1");
    let server = Server::start(&sandbox, &tls_flags("tls", "n1"));
    Secured::connect(&sandbox, &server, "tls", "app").ok(append("x"));
}

#[test]
fn a_certificate_that_would_be_refused_is_not_written() {
    for (extension, why) in [
        ("nameConstraints=permitted\\;DNS:example.com", "may not sign for"),
        ("keyUsage=digitalSignature", "lacks keyCertSign"),
    ] {
        let options = format!("-subj /CN=CA -addext {extension}");
        let Some(sandbox) = foreign_authority(P256, &options) else { return };
        let exit =
            sandbox.walnode("certs tls --member n1=db.example.com --member n2=db.test").finish();
        assert!(exit.code == Some(1) && exit.stderr.contains(why), "{exit:?}");
        assert_eq!(sandbox.files("tls", ""), ["ca.key", "ca.pem"]);
    }
}

#[test]
fn a_key_that_cannot_be_used_is_explained_and_nobody_is_told_to_delete_it() {
    for (keygen, options, why) in [
        ("ecparam -genkey -name secp521r1", "", "the curve P-521, which is not supported"),
        ("genrsa 2304", "", "an RSA key of 2304 bits"),
        ("genrsa -aes128 -passout pass:secret 2048", "-passin pass:secret", "openssl pkey -in"),
    ] {
        let options = format!("-subj /CN=CA {options}");
        let Some(sandbox) = foreign_authority(keygen, &options) else { return };
        let exit = sandbox.walnode("certs tls --client app").finish();
        assert!(exit.code == Some(1) && exit.stderr.contains(why), "{exit:?}");
        assert!(!exit.stderr.contains("remove") && !exit.stderr.contains("delete"), "{exit:?}");
    }
}

#[test]
fn what_is_not_supported_is_named_by_a_server_and_by_a_client() {
    const P384: &str = "ecparam -genkey -name secp384r1";
    const P521: &str = "ecparam -genkey -name secp521r1";
    for (authority, holder, digest, why) in [
        (P384, P384, "sha512", "signed with ecdsa-with-SHA512, which is not supported"),
        ("genrsa 2048", P256, "sha1", "signed with sha1WithRSAEncryption"),
        (P521, P256, "sha256", "which has a key on the curve P-521"),
        ("genrsa 1024", P256, "sha256", "which has an RSA key of 1024 bits"),
        (P256, P521, "sha256", "is for a key on the curve P-521"),
        (
            P256,
            "genrsa 2304",
            "sha256",
            "2304 bits, which is not supported; use RSA of 2048, 3072 or",
        ),
    ] {
        let Some(sandbox) = foreign_authority(authority, "-subj /CN=CA") else { return };
        for (unit, command) in [("member", "serve --listen"), ("client", "status --server")] {
            let script = format!(
                "cd tls; openssl {holder} > n1.key
                openssl req -x509 -CA ca.pem -CAkey ca.key -{digest} -key n1.key -out n1.pem \
                    -subj /OU=walnode-{unit}/CN=n1 -addext basicConstraints=CA:FALSE"
            );
            run(&sandbox, &script);
            let flags = tls_flags("tls", "n1");
            let exit = sandbox.walnode(&format!("{command} unix:socket {flags}")).finish();
            assert!(exit.code == Some(1) && exit.stderr.contains(why), "{why}: {exit:?}");
        }
    }
}
