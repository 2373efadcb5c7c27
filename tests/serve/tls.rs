//! Who gets in, and what each role may do.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use serde_json::{Value, json};

use crate::common::{Sandbox, append, eventually, request};
use crate::rig::{Cluster, Port, STEADY, Server};
use crate::secured::{Secured, run, tls_flags};

const FORBIDDEN: u64 = 1000;

/// With certificates in `tls` for four members, the admin `ann` and the client `app`.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    let members: String = (1..=4).map(|number| format!(" --member n{number}=127.0.0.1")).collect();
    run(&sandbox, &format!("walnode certs tls {members} --admin ann --client app"));
    sandbox
}

fn cluster() -> Cluster {
    let cluster =
        Cluster::launch(sandbox(), 3, |name| format!("{} {STEADY}", tls_flags("tls", name)));
    for index in 0..3 {
        let (mut client, read) = (connect(&cluster, index, "app"), scan());
        eventually("the member serves", || client.ask(read.clone())["type"] != "error");
    }
    cluster
}

fn connect(cluster: &Cluster, index: usize, name: &str) -> Secured {
    Secured::connect(&cluster.sandbox, &cluster.servers[index], "tls", name)
}

fn scan() -> Value {
    json!({"type": "wal_scan", "offset": 0})
}

/// Each kind of request, and whether it needs an admin.
fn requests(members: &[&str]) -> Vec<(Value, bool)> {
    let for_anyone = [
        json!({"type": "init", "node_id": "n1", "node_ids": members}),
        json!({"type": "echo", "echo": "x"}),
        append("x"),
        json!({"type": "write", "key": "k", "value": 1}),
        json!({"type": "cas", "key": "k", "from": 1, "to": 2}),
        json!({"type": "send", "key": "t", "msg": 1}),
        json!({"type": "partition_append", "topic": "t", "partition": 0, "message": "m"}),
        json!({"type": "commit_offsets", "offsets": {"t": 0}}),
        json!({"type": "commit_offset", "group": "g", "topic": "t", "partition": 0, "offset": 0}),
        json!({"type": "read", "key": "k"}),
        json!({"type": "wal_read", "offset": 0}),
        scan(),
        json!({"type": "poll", "offsets": {"t": 0}}),
        json!({"type": "list_committed_offsets", "keys": ["t"]}),
        json!({"type": "partition_read", "topic": "t", "partition": 0, "offset": 0}),
        json!({"type": "partition_info", "topic": "t", "partition": 0}),
        json!({"type": "fetch_offset", "group": "g", "topic": "t", "partition": 0}),
        request("wal_info"),
        request("wal_stats"),
        request("wal_recover"),
        request("wal_segment_info"),
        request("cluster_status"),
    ];
    let for_admins = [
        request("wal_snapshot"),
        request("wal_compact"),
        json!({"type": "wal_segment_config", "max_segment_bytes": 1 << 20}),
        json!({"type": "fsync_benchmark", "entries": 1, "strategies": ["always"]}),
        request("backup_begin"),
        json!({"type": "backup_read", "backup": 1, "part": 0}),
        json!({"type": "member_remove", "name": "nobody"}),
        json!({"type": "member_lead", "name": "nobody"}),
    ];
    for_anyone.map(|it| (it, false)).into_iter().chain(for_admins.map(|it| (it, true))).collect()
}

fn try_each_role(sandbox: &Sandbox, server: &Server, members: &[&str]) {
    for (name, is_privileged) in [("app", false), ("ann", true), ("n4", true)] {
        let mut client = Secured::connect(sandbox, server, "tls", name);
        for (request, needs_admin) in requests(members) {
            let reply = client.ask(request.clone());
            // A request that is malformed or unknown would show nothing about roles.
            assert!(reply["code"] != 10 && reply["code"] != 12, "{request}: {reply}");
            let is_forbidden = reply["code"] == FORBIDDEN;
            assert_eq!(is_forbidden, needs_admin && !is_privileged, "{name}, {request}: {reply}");
            let text = reply["text"].as_str().unwrap_or_default();
            let names_roles = text.contains("an admin") && text.contains(r#"the client "app""#);
            assert_eq!(names_roles, is_forbidden, "{name}, {request}: {reply}");
        }
        // Whoever was allowed to compact has done so, and nobody else.
        assert_eq!(client.ask(scan())["type"] == "error", is_privileged, "{name}");
    }
}

#[test]
fn each_role_may_make_its_own_requests_on_a_lone_node() {
    let sandbox = sandbox();
    let server = Server::start(&sandbox, &tls_flags("tls", "n1"));
    try_each_role(&sandbox, &server, &["n1"]);

    let unknown = Secured::connect(&sandbox, &server, "tls", "app").ask(request("help"));
    let (_, types) = unknown["text"].as_str().unwrap().rsplit_once(" are ").unwrap();
    for kind in types.split(", ") {
        assert!(requests(&[]).iter().any(|it| it.0["type"] == kind), "{kind} was not tried");
    }
}

#[test]
fn each_role_may_make_its_own_requests_in_a_cluster() {
    let cluster = cluster();
    try_each_role(&cluster.sandbox, &cluster.servers[0], &["n1", "n2", "n3"]);
}

#[test]
fn a_cluster_replicates_and_only_a_member_joins_it() {
    let mut cluster = cluster();
    let payload = "x".repeat(1 << 20);
    let offset = connect(&cluster, 1, "app").ok(append(&payload))["offset"].clone();
    let read = json!({"type": "wal_read", "offset": offset});

    // One has no certificate, and one has signed its own and trusts the cluster's authority too.
    run(&cluster.sandbox, "walnode certs own --member n6=127.0.0.1; cat tls/ca.pem >> own/ca.pem");
    for (name, flags, told, logged) in [
        ("n5", String::new(), "the server uses TLS", "this connection does not"),
        ("n6", tls_flags("own", "n6"), "refused our certificate", "not signed by a trusted"),
    ] {
        let stranger = cluster.join(name, 0, &flags);
        cluster.servers[stranger].await_log(told);
        cluster.servers[0].await_log(logged);
    }
    for (name, holder, why) in [("ann", "ann", "a member's certificate"), ("n7", "n4", "\"n7\"")] {
        let (seed, tls) = (&cluster.servers[0].address, tls_flags("tls", holder));
        let flags = format!("serve --name {name} --listen 127.0.0.1:0 --join {seed} {tls}");
        let exit = cluster.sandbox.walnode(&flags).finish();
        assert!(exit.code == Some(1) && exit.stderr.contains(why), "{exit:?}");
    }

    let joiner = cluster.join("n4", 0, &tls_flags("tls", "n4"));
    let mut client = connect(&cluster, joiner, "app");
    eventually("the joiner serves", || client.ask(read.clone())["payload"] == payload);
    let status = client.ok(request("cluster_status"));
    let names: Vec<_> =
        status["members"].as_array().unwrap().iter().map(|it| &it["name"]).collect();
    assert_eq!(names, ["n1", "n2", "n3", "n4"]);
}

#[test]
fn a_caller_without_a_good_certificate_stores_nothing() {
    let sandbox = sandbox();
    let server = Server::start(&sandbox, &tls_flags("tls", "n1"));
    let refusal = server.connect().ask(append("plain"));
    assert!(refusal["text"].as_str().unwrap().contains("--tls-ca"), "{refusal}");

    run(&sandbox, "walnode certs own --admin eve; cp tls/ca.pem own/ca.pem");
    assert!(Secured::connect(&sandbox, &server, "own", "eve").try_ask(&append("eve")).is_err());
    server.await_log("its certificate is not signed by a trusted authority");
    let connect = format!("connect --server {} {}", server.address, tls_flags("own", "eve"));
    let mut command = sandbox.walnode(&connect);
    command.send([append("eve")]);
    let exit = command.finish();
    assert!(exit.code == Some(1) && exit.stderr.contains("refused our certificate"), "{exit:?}");

    assert_eq!(Secured::connect(&sandbox, &server, "tls", "app").ok(scan())["entries"], json!([]));
}

#[test]
fn sighup_reloads_sound_files_and_keeps_the_earlier_ones_otherwise() {
    let sandbox = sandbox();
    run(&sandbox, "cp -r tls live; walnode certs new --member n1=127.0.0.1 --client app");
    let server = Server::start(&sandbox, &tls_flags("live", "n1"));
    let mut open = Secured::connect(&sandbox, &server, "tls", "app");
    open.ok(append("before"));

    run(&sandbox, "cp new/ca.pem new/n1.pem live");
    server.signal("HUP");
    server.await_log("kept the earlier TLS files: live/n1.key is not the key of live/n1.pem");
    Secured::connect(&sandbox, &server, "tls", "app").ok(append("still"));

    run(&sandbox, "cp new/n1.key live");
    server.signal("HUP");
    server.await_log("reloaded");
    Secured::connect(&sandbox, &server, "new", "app").ok(append("new"));
    assert!(Secured::connect(&sandbox, &server, "tls", "app").try_ask(&append("old")).is_err());
    assert_eq!(open.ok(append("after"))["offset"], 3);
}

#[test]
fn a_member_takes_no_certificate_that_lacks_the_host_it_advertises() {
    let sandbox = sandbox();
    run(&sandbox, "cp -r tls live; rm tls/n1.*; walnode certs tls --member n1=db.example");
    let port = Port::free();
    let flags = format!("--listen {0} --cluster n1={0}", port.address);
    let exit = sandbox.walnode(&format!("serve {flags} {}", tls_flags("tls", "n1"))).finish();
    let flaw = "n1.pem is not for the host 127.0.0.1";
    assert!(exit.code == Some(1) && exit.stderr.contains(flaw), "{exit:?}");

    let server = Server::start(&sandbox, &format!("{flags} {}", tls_flags("live", "n1")));
    run(&sandbox, "cp tls/n1.* live");
    server.signal("HUP");
    server.await_log(&format!("kept the earlier TLS files: the certificate in live/{flaw}"));
}

#[test]
fn a_command_that_runs_for_long_takes_its_renewed_files_when_it_reconnects() {
    let (sandbox, port) = (sandbox(), Port::free());
    let flags = format!("--listen {} {}", port.address, tls_flags("tls", "n1"));
    let mut server = Server::start(&sandbox, &flags);
    let connect = format!("connect --timeout 2m --server {}", port.address);
    let mut client = sandbox.walnode(&format!("{connect} {}", tls_flags("tls", "app")));
    client.ok(append("before"));

    run(&sandbox, "mv tls old; walnode certs tls --member n1=127.0.0.1 --client app");
    server.restart();
    assert_eq!(client.ok(append("after"))["offset"], 1);
}

#[test]
fn a_reply_larger_than_the_buffers_of_tls_arrives_whole() {
    let sandbox = sandbox();
    let server = Server::start(&sandbox, &tls_flags("tls", "n1"));
    let echo = json!({"type": "echo", "echo": "x".repeat(8 << 20)});
    let mut client = Secured::connect(&sandbox, &server, "tls", "app");
    assert!(client.ask(echo.clone())["echo"] == echo["echo"]);
}

#[test]
fn the_flags_come_all_or_none() {
    let exit = sandbox().walnode("serve --listen 127.0.0.1:0 --tls-ca tls/ca.pem").finish();
    assert!(exit.code == Some(2) && exit.stderr.contains("--tls-key"), "{exit:?}");
}

#[test]
fn sound_clients_probes_and_dropped_dials_cause_no_warning() {
    let sandbox = sandbox();
    let mut server = Server::start(&sandbox, &tls_flags("tls", "n1"));
    let connect =
        format!("walnode connect --server {} {}", server.address, tls_flags("tls", "app"));
    run(&sandbox, &format!("for _ in $(seq 60); do echo '{}' | {connect}; done", append("x")));

    let hello = Secured::connect(&sandbox, &server, "tls", "app").client_hello();
    for length in [0, 5, hello.len() / 2, hello.len()] {
        let mut stream = TcpStream::connect(&server.address).unwrap();
        stream.write_all(&hello[..length]).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
    // To close with the server's answer unread resets the connection.
    let mut stream = TcpStream::connect(&server.address).unwrap();
    stream.write_all(&hello).unwrap();
    stream.read_exact(&mut [0]).unwrap();
    drop(stream);

    assert_eq!(Secured::connect(&sandbox, &server, "tls", "app").ok(append("x"))["offset"], 60);
    server.stop();
    assert!(!server.log().contains("warning"), "{}", server.log());
}

#[test]
fn a_member_that_drops_its_dial_during_the_greeting_causes_no_warning() {
    let mut cluster = Cluster::start(1, "");
    let mut stream = TcpStream::connect(&cluster.servers[0].address).unwrap();
    stream.write_all(b"\xF7walnode").unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    stream.read_to_end(&mut Vec::new()).unwrap();
    cluster.servers[0].stop();
    assert!(!cluster.servers[0].log().contains("refused"));
}
