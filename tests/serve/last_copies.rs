//! A member that was not asked to compact has the last copy of some messages, and must not delete it.

use std::fs;
use std::os::unix::fs::FileExt;

use serde_json::{Value, json};

use crate::common::{eventually, number, request};
use crate::metrics::Pages;
use crate::rig::{Cluster, Server};

const THIRD: &str = "walnode-data/n3";

fn message(number: usize) -> String {
    format!("message-{number:04}")
}

/// Three members that have each applied 1,000 messages.
fn cluster_with_messages() -> Cluster {
    let cluster = Cluster::start(3, "--metrics 127.0.0.1:0 --election-timeout 2s");
    let send = |number| json!({"type": "send", "key": "t", "msg": message(number)});
    cluster.servers[0].connect().all_ok((0..1000).map(send));
    (0..3).for_each(|index| cluster.await_serving(index));
    cluster
}

fn compact(cluster: &Cluster, index: usize) {
    cluster.await_serving(index);
    let reply = cluster.servers[index].connect().insist(&request("wal_compact"));
    assert_eq!(reply["type"], "wal_compact_ok", "{reply}");
}

/// The messages that `dump --set-aside` prints for the third member, its exit status and its stderr.
fn set_aside(cluster: &Cluster) -> (Vec<String>, Option<i32>, String) {
    let exit = cluster.sandbox.walnode(&format!("dump {THIRD} --set-aside")).finish();
    let message_in = |line: &String| Some(line[line.find("message-")?..][..12].to_owned());
    (exit.stdout.iter().filter_map(message_in).collect(), exit.code, exit.stderr)
}

#[test]
fn healing_a_flipped_bit_keeps_the_999_intact_messages_and_reports_the_lost_one() {
    let cluster = cluster_with_messages();
    (0..2).for_each(|index| compact(&cluster, index));
    let path = cluster.sandbox.path(THIRD).join("00000000.log");
    let byte = memchr::memmem::find(&fs::read(&path).unwrap(), message(500).as_bytes()).unwrap();
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(&[b'm' ^ 1], byte as u64).unwrap();

    let third = &cluster.servers[2];
    third.connect().ask(json!({"type": "poll", "offsets": {"t": 500}}));
    let mut stats = Value::Null;
    eventually("the healing ends", || {
        stats = third.connect().insist(&request("wal_stats"));
        stats["damage_found"] == 1 && stats["role"] != "healing"
    });
    assert_eq!(stats["damage_healed"], 0, "{stats}");
    let lost = number(&stats["lost"][0], "first");
    assert_eq!(stats["lost"], json!([{"first": lost, "last": lost}]));
    third.await_log(&format!("error: lost offset {lost}:"));
    assert!(!third.log().contains("healed the damage"), "{}", third.log());
    let pages = Pages::of(third);
    pages.await_value("entries_lost_total", 1);
    pages.await_value("damage_found_total", 1);
    pages.await_value("damage_healed_total", 0);

    let (messages, code, stderr) = set_aside(&cluster);
    assert_eq!(messages, Vec::from_iter((0..1000).filter(|&number| number != 500).map(message)));
    assert!(code == Some(1) && stderr.contains(&format!("affects offset {lost}")), "{stderr}");
    third.await_serving();
    assert_eq!(walnode::verify(cluster.sandbox.path(THIRD)).unwrap(), []);
}

#[test]
fn a_follower_that_is_sent_a_snapshot_keeps_its_messages_until_it_is_asked_to_compact() {
    let mut cluster = cluster_with_messages();
    cluster.servers[2].stop();
    for key in 0..2 {
        cluster.servers[0].connect().insist(&json!({"type": "write", "key": key, "value": 1}));
    }
    (0..2).for_each(|index| compact(&cluster, index));
    // The others first, or the leader may still have the last writes queued for the third.
    cluster.servers.iter_mut().for_each(Server::restart);
    cluster.servers[2].await_log("installed the leader's snapshot");

    let (messages, code, stderr) = set_aside(&cluster);
    assert_eq!(code, Some(0), "{stderr}");
    assert_eq!(messages, Vec::from_iter((0..1000).map(message)));
    cluster.servers[2].await_log("set aside offsets 0 to ");

    compact(&cluster, 2);
    assert!(cluster.sandbox.files(THIRD, "").iter().all(|name| !name.contains("aside")));
    cluster.servers[2].await_log("deleting the set-aside offsets 0 to ");
}
