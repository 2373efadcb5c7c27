//! Which process is the member, and whom members dial.

use std::io::ErrorKind;
use std::net::TcpListener;

use serde_json::json;

use crate::common::{append, eventually, request};
use crate::rig::{Cluster, Server};

#[test]
fn a_copy_of_a_live_members_directory_stops_for_good() {
    let mut cluster = Cluster::start(3, "");
    let mut client = cluster.servers[2].connect();
    client.insist(&json!({"type": "wal_append", "payload": "x", "producer": "p", "sequence": 0}));
    let copied = cluster.sandbox.shell("mkdir copy && cp -R walnode-data/n3 copy").finish();
    assert_eq!(copied.code, Some(0), "{copied:?}");
    let flags = format!("--name n3 --data-dir copy --join {}", cluster.addresses());
    let mut copy = Server::start(&cluster.sandbox, &flags);
    assert_eq!(copy.wait(), Some(3));
    assert!(copy.log().contains("this directory is a copy"));

    cluster.servers[2].kill();
    let again = cluster.sandbox.walnode(&format!("serve --listen 127.0.0.1:0 {flags}")).finish();
    assert!(again.code == Some(3) && again.stderr.contains("is a copy"), "{again:?}");
    cluster.servers[2].restart();
    let mut client = cluster.servers[0].connect();
    eventually("the original is the member", || {
        let n3 = client.ask(request("cluster_status"))["members"][2].take();
        n3["address"] == *cluster.servers[2].address && n3["health"] == "healthy"
    });
}

#[test]
fn a_removed_founder_is_not_dialled_though_the_flags_still_list_it() {
    let mut cluster = Cluster::start(3, "");
    let removal = format!("member remove n3 --timeout 2m --server {}", cluster.addresses());
    assert_eq!(cluster.sandbox.walnode(&removal).finish().code, Some(0));
    (0..2).for_each(|index| cluster.await_serving(index));
    cluster.servers.iter_mut().for_each(Server::kill);

    let in_its_place = TcpListener::bind(&cluster.servers[2].address).unwrap();
    in_its_place.set_nonblocking(true).unwrap();
    cluster.servers[..2].iter_mut().for_each(Server::restart);
    cluster.servers[0].connect().insist(&append("x"));
    assert_eq!(in_its_place.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}
