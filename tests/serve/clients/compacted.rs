//! Reads through `walnode connect` of what only some members still hold.

use serde_json::{Value, json};

use crate::common::{number, request};
use crate::rig::{Cluster, STEADY};

fn partition_read(offset: u64) -> Value {
    json!({"type": "partition_read", "topic": "t", "partition": 0, "offset": offset})
}

#[test]
fn a_read_goes_to_the_member_that_holds_most() {
    let mut cluster = Cluster::start(3, STEADY);
    let leader = cluster.leader(0);
    let [first, second] = [1, 2].map(|step| (leader + step) % 3);
    let mut writer = cluster.servers[leader].connect();
    writer.all_ok((0..3).map(|msg| json!({"type": "send", "key": "t", "msg": msg})));
    let page = writer.ok(json!({"type": "wal_scan", "offset": 0}));
    let start = number(&page["entries"][0], "offset");
    let compact = |cluster: &Cluster, member: usize, compaction: Value| {
        cluster.await_serving(member);
        cluster.servers[member].connect().ok(compaction);
    };
    compact(&cluster, first, request("wal_compact"));
    compact(&cluster, leader, json!({"type": "wal_compact", "snapshot_at_offset": start + 1}));

    let ask = |cluster: &Cluster, request: Value| {
        let flags = format!("connect --timeout 2m --server {}", cluster.servers[first].address);
        cluster.sandbox.walnode(&flags).ask(request)
    };
    let poll = json!({"type": "poll", "offsets": {"t": 0}});
    assert_eq!(ask(&cluster, partition_read(0))["message"], 0);
    assert_eq!(ask(&cluster, json!({"type": "wal_read", "offset": start}))["kind"], "message");
    assert_eq!(
        ask(&cluster, json!({"type": "wal_scan", "offset": start}))["entries"],
        page["entries"]
    );
    assert_eq!(ask(&cluster, poll.clone())["msgs"]["t"], json!([[0, 0], [1, 1], [2, 2]]));

    cluster.servers[second].kill();
    let refusal = ask(&cluster, partition_read(0));
    assert!(refusal["code"] == 20 && refusal["first_offset"] == 1, "{refusal}");
    let page = ask(&cluster, poll);
    assert!(page["msgs"]["t"] == json!([[1, 1], [2, 2]]) && page["start_offsets"]["t"] == 1);
}

#[test]
fn a_compaction_after_such_a_read_goes_to_the_member_that_was_named() {
    let mut cluster = Cluster::start(3, STEADY);
    cluster.servers[0].connect().ok(json!({"type": "send", "key": "t", "msg": 7}));
    for member in [0, 1] {
        cluster.await_serving(member);
        cluster.servers[member].connect().ok(request("wal_compact"));
    }
    let flags = format!("connect --timeout 2m --server {}", cluster.servers[0].address);
    let mut connect = cluster.sandbox.walnode(&flags);
    assert_eq!(connect.ask(partition_read(0))["message"], 7);
    assert_eq!(connect.ask(request("wal_compact"))["type"], "wal_compact_ok");
    assert_eq!(cluster.servers[2].connect().ok(partition_read(0))["message"], 7);

    assert_eq!(connect.ask(partition_read(0))["message"], 7);
    cluster.servers[0].stop();
    assert_eq!(connect.ask(request("wal_compact"))["code"], 11);
    assert_eq!(cluster.servers[2].connect().insist(&partition_read(0))["message"], 7);
}
