//! Servers with TLS: what each role may ask for, and reloading the files.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rustls::crypto::ring;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::{Value, json};

use crate::common::{PATIENCE, Sandbox, append, eventually, request};
use crate::rig::{Cluster, Server};

/// Makes an authority in `directory`, with certificates for three members, `ann` and `app`.
fn make_certificates(sandbox: &Sandbox, directory: &str) {
    let members = ["n1", "n2", "n3"].map(|name| format!("--member {name}=127.0.0.1")).join(" ");
    let arguments = format!("certs {directory} {members} --admin ann --client app");
    assert_eq!(sandbox.walnode(&arguments).finish().code, Some(0));
}

fn tls_flags(name: &str) -> String {
    format!("--tls-ca certs/ca.pem --tls-cert certs/{name}.pem --tls-key certs/{name}.key")
}

struct TlsClient(BufReader<StreamOwned<ClientConnection, TcpStream>>);

impl TlsClient {
    /// With the files of `name` in `directory`.
    fn connect(sandbox: &Sandbox, server: &Server, directory: &str, name: &str) -> Self {
        let path = |file: &str| sandbox.path(directory).join(file);
        let certificate = |file: &str| CertificateDer::from_pem_file(path(file)).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(certificate("ca.pem")).unwrap();
        let key = PrivateKeyDer::from_pem_file(path(&format!("{name}.key"))).unwrap();
        #[expect(deprecated, reason = "it is the provider that the server uses")]
        let config = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()));
        let config = config.with_safe_default_protocol_versions().unwrap();
        let config = config.with_root_certificates(roots);
        let config = config.with_client_auth_cert(vec![certificate(&format!("{name}.pem"))], key);
        let host = "127.0.0.1".try_into().unwrap();
        let tls = ClientConnection::new(Arc::new(config.unwrap()), host).unwrap();
        let socket = TcpStream::connect(&server.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(StreamOwned::new(tls, socket)))
    }

    fn try_ask(&mut self, request: &Value) -> io::Result<Value> {
        self.0.get_mut().write_all(format!("{request}\n").as_bytes())?;
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    }

    #[track_caller]
    fn ask(&mut self, request: &Value) -> Value {
        self.try_ask(request).unwrap()
    }
}

/// One request of each type, with whether it takes an admin. None may fail, but for lack of a target.
fn all_requests() -> Vec<(Value, bool)> {
    let for_clients = [
        json!({"type": "init", "node_id": "nobody", "node_ids": ["nobody"]}),
        json!({"type": "echo", "echo": 1}),
        append("x"),
        json!({"type": "write", "key": 1, "value": 1}),
        json!({"type": "cas", "key": 1, "from": 1, "to": 2}),
        json!({"type": "send", "key": "t", "msg": 1}),
        json!({"type": "partition_append", "topic": "t", "partition": 0, "message": 1}),
        json!({"type": "commit_offset", "group": "g", "topic": "t", "partition": 0, "offset": 1}),
        json!({"type": "commit_offsets", "offsets": {"t": 1}}),
        json!({"type": "read", "key": 1}),
        json!({"type": "wal_read", "offset": 0}),
        json!({"type": "wal_scan", "offset": 0}),
        json!({"type": "poll", "offsets": {"t": 0}}),
        json!({"type": "partition_read", "topic": "t", "partition": 0, "offset": 0}),
        json!({"type": "partition_info", "topic": "t", "partition": 0}),
        json!({"type": "fetch_offset", "group": "g", "topic": "t", "partition": 0}),
        json!({"type": "list_committed_offsets", "keys": ["t"]}),
        request("wal_info"),
        request("wal_stats"),
        request("wal_recover"),
        request("wal_segment_info"),
        request("cluster_status"),
    ];
    let for_admins = [
        request("wal_snapshot"),
        json!({"type": "wal_compact", "snapshot_at_offset": 0}),
        json!({"type": "wal_segment_config", "max_segment_bytes": 1 << 20}),
        json!({"type": "fsync_benchmark", "entries": 1, "strategies": ["none"]}),
        json!({"type": "member_remove", "name": "nobody"}),
        json!({"type": "member_lead", "name": "nobody"}),
    ];
    let for_clients = for_clients.into_iter().map(|request| (request, false));
    for_clients.chain(for_admins.into_iter().map(|request| (request, true))).collect()
}

fn check_roles(sandbox: &Sandbox, server: &Server) {
    for (name, is_admin) in [("app", false), ("ann", true), ("n3", true)] {
        let mut client = TlsClient::connect(sandbox, server, "certs", name);
        for (request, takes_admin) in all_requests() {
            let reply = client.ask(&request);
            if takes_admin && !is_admin {
                let text = reply["text"].as_str().unwrap_or_default();
                let names_roles = text.contains("an admin") && text.contains(r#"the client "app""#);
                assert!(reply["code"] == 1000 && names_roles, "{request}: {reply}");
            } else if request.to_string().contains("nobody") {
                assert!(reply["code"] == 12 || reply["code"] == 20, "{name}, {request}: {reply}");
            } else {
                assert_ne!(reply["type"], "error", "{name}, {request}: {reply}");
            }
        }
    }
}

#[test]
fn each_role_may_ask_a_lone_server_for_what_is_its_due() {
    let sandbox = Sandbox::new();
    make_certificates(&sandbox, "certs");
    let server = Server::start(&sandbox, &tls_flags("n1"));
    check_roles(&sandbox, &server);

    let unknown = TlsClient::connect(&sandbox, &server, "certs", "app").ask(&request("help"));
    let (_, types) = unknown["text"].as_str().unwrap().split_once("the types are ").unwrap();
    let tried = all_requests();
    for kind in types.split(", ") {
        assert!(tried.iter().any(|(request, _)| request["type"] == kind), "{kind} is not tried");
    }

    let refusal = server.connect().ask(append("in the clear"));
    assert!(refusal["code"] == 1000 && refusal["text"].to_string().contains("--tls-ca"));
}

#[test]
fn each_role_may_ask_a_member_for_what_is_its_due() {
    let sandbox = Sandbox::new();
    make_certificates(&sandbox, "certs");
    let cluster = Cluster::launch(sandbox, 3, |name| tls_flags(name) + " --election-timeout 3s");
    let mut client = TlsClient::connect(&cluster.sandbox, &cluster.servers[1], "certs", "app");
    let read = json!({"type": "list_committed_offsets", "keys": []});
    eventually("the member serves", || client.ask(&read)["type"] != "error");
    check_roles(&cluster.sandbox, &cluster.servers[1]);
}

#[test]
fn a_reply_larger_than_the_buffers_of_tls_arrives_whole() {
    let sandbox = Sandbox::new();
    make_certificates(&sandbox, "certs");
    let server = Server::start(&sandbox, &tls_flags("n1"));
    let echo = json!({"type": "echo", "echo": "x".repeat(8 << 20)});
    let mut client = TlsClient::connect(&sandbox, &server, "certs", "app");
    assert!(client.ask(&echo)["echo"] == echo["echo"]);
}

#[test]
fn sighup_reloads_the_files_unless_they_are_broken() {
    let sandbox = Sandbox::new();
    make_certificates(&sandbox, "certs");
    let server = Server::start(&sandbox, &tls_flags("n1"));
    let mut earlier = TlsClient::connect(&sandbox, &server, "certs", "app");
    earlier.ask(&append("first"));
    let gets_in = |directory| {
        TlsClient::connect(&sandbox, &server, directory, "app").try_ask(&append("x")).is_ok()
    };

    fs::rename(sandbox.path("certs"), sandbox.path("old")).unwrap();
    server.signal("HUP");
    server.await_log("kept the earlier TLS files");
    assert!(gets_in("old"));

    make_certificates(&sandbox, "certs");
    server.signal("HUP");
    server.await_log("reloaded the TLS files");
    assert!(gets_in("certs") && !gets_in("old"));
    assert_eq!(earlier.ask(&append("last"))["type"], "wal_append_ok");
}
