//! What an operator sees of a compaction: who asked for it, and whom it has left behind.

use serde_json::json;

use crate::common::{Sandbox, append, eventually, request};
use crate::rig::{Cluster, Server};
use crate::secured::{Secured, run, tls_flags};

#[test]
fn a_compaction_is_logged_with_the_certificate_of_the_client() {
    let sandbox = Sandbox::new();
    run(&sandbox, "walnode certs tls --member n1=127.0.0.1 --admin ann");
    let mut server = Server::start(&sandbox, &tls_flags("tls", "n1"));
    let mut admin = Secured::connect(&sandbox, &server, "tls", "ann");
    admin.ok(append("a"));
    admin.ok(request("wal_compact"));
    drop(admin);
    server.stop();
    server.await_log(r#"offset 0 (9 bytes) for a request from the admin "ann" at 127.0.0.1"#);
}

#[test]
fn a_follower_that_needs_a_snapshot_is_shown_as_lagging() {
    let mut cluster = Cluster::start(3, "--snapshot-rate-limit 1KiB");
    let leader = cluster.leader(0);
    let behind = (leader + 1) % 3;
    cluster.servers[behind].kill();
    for index in [leader, (leader + 2) % 3] {
        let mut client = cluster.servers[index].connect();
        client.insist(&json!({"type": "write", "key": "k", "value": "v".repeat(1_000_000)}));
    }
    for index in [leader, (leader + 2) % 3] {
        let mut client = cluster.servers[index].connect();
        client.insist(&json!({"type": "read", "key": "k"}));
        client.insist(&request("wal_compact"));
        cluster.servers[index].await_log(" bytes) for a request from 127.0.0.1");
    }
    cluster.servers[behind].restart();
    let mut client = cluster.servers[leader].connect();
    eventually("it is shown as lagging", || {
        let status = client.ok(request("cluster_status"));
        let health = |index: usize| &status["members"][index]["health"];
        health(behind) == "lagging" && health(leader) == "healthy"
    });
}
