//! Topics at sizes, and over histories, that a transcript cannot show.

use std::collections::BTreeMap;
use std::fs;

use serde_json::{Value, json};

use crate::common::{Node, Sandbox, eventually, number, request};

fn send(key: &str, message: impl Into<Value>) -> Value {
    json!({"type": "send", "key": key, "msg": message.into()})
}

fn about(kind: &str, topic: &str) -> Value {
    json!({"type": kind, "topic": topic, "partition": 0})
}

/// The offsets that one poll gives for each key.
fn poll(node: &mut Node, offsets: Value) -> BTreeMap<String, Vec<u64>> {
    let reply = node.ok(json!({"type": "poll", "offsets": offsets}));
    let msgs: BTreeMap<String, Vec<(u64, Value)>> =
        serde_json::from_value(reply["msgs"].clone()).unwrap();
    msgs.into_iter().map(|(key, msgs)| (key, msgs.iter().map(|msg| msg.0).collect())).collect()
}

#[test]
fn a_timestamp_is_in_unix_seconds_and_is_stored_with_its_message() {
    let now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let (sandbox, before) = (Sandbox::new(), now());
    let mut node = sandbox.node("");
    let append = json!({"type": "partition_append", "topic": "t", "partition": 0, "message": 1});
    let timestamp = number(&node.ok(append), "timestamp");
    assert!((before..=now()).contains(&timestamp));
    let stored: Value = serde_json::from_str(node.scan(0)[0]["payload"].as_str().unwrap()).unwrap();
    assert_eq!(stored["timestamp"], timestamp);
}

#[test]
fn a_poll_gives_at_most_a_thousand_messages_and_a_busy_key_starves_no_other() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.all_ok((0..2500).map(|index| send("busy", index)).chain([send("quiet", 0)]));
    assert_eq!(poll(&mut node, json!({"busy": 5}))["busy"], Vec::from_iter(5..1005));
    let both = poll(&mut node, json!({"busy": 0, "quiet": 0}));
    assert_eq!((&both["busy"], &both["quiet"]), (&Vec::from_iter(0..500), &vec![0]));
}

#[test]
fn a_poll_is_bounded_in_bytes_yet_always_makes_progress() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.all_ok([2 << 20, 600 << 10, 600 << 10, 1].map(|size| send("big", "x".repeat(size))));
    let pages = [0, 1, 3].map(|from| poll(&mut node, json!({"big": from}))["big"].clone());
    assert_eq!(pages, [vec![0], vec![1, 2], vec![3]]);
}

#[test]
fn polls_of_more_keys_than_fit_in_one_reach_them_all() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    let mut offsets: BTreeMap<_, _> = (0..1500).map(|index| (format!("k{index}"), 0)).collect();
    node.all_ok(offsets.keys().map(|key| send(key, 0)));
    for expected in [1000, 500, 0] {
        let polled = poll(&mut node, json!(offsets));
        assert_eq!(polled.len(), expected);
        offsets.extend(polled.into_keys().map(|key| (key, 1)));
    }
}

#[test]
fn a_snapshot_holds_where_messages_are_and_not_the_messages() {
    let (sandbox, message) = (Sandbox::new(), "a long message ".repeat(100));
    let mut node = sandbox.node("");
    node.all_ok((0..5000).map(|_| send("t", &*message)));
    let size_bytes = number(&node.ok(request("wal_snapshot")), "snapshot_size_bytes");
    assert!(size_bytes < 5000 * 20, "{size_bytes}");
    node.close();
    let snapshot = fs::read(sandbox.path("data/n1/00005000.snap")).unwrap();
    assert_eq!(memchr::memmem::find(&snapshot, b"a long message"), None);

    let mut node = sandbox.node("");
    assert_eq!(node.ok(request("wal_recover"))["entries_replayed"], 0);
    let polled = node.ok(json!({"type": "poll", "offsets": {"t": 4999}}));
    assert_eq!(polled["msgs"], json!({"t": [[4999, message]]}));
    // Places go when their messages do.
    node.ok(request("wal_compact"));
    node.ok(send("t", 0));
    assert!(number(&node.ok(request("wal_snapshot")), "snapshot_size_bytes") < 500);
}

#[test]
fn retention_expires_messages_but_neither_the_count_nor_committed_offsets() {
    for retention in ["--retain-entries 50", "--retain-bytes 4000"] {
        let sandbox = Sandbox::new();
        let flags = format!("--snapshot-every-entries 20 --max-segment-bytes 1KiB {retention}");
        let mut node = sandbox.node(&flags);
        node.all_ok([send("old", 0), json!({"type": "commit_offsets", "offsets": {"old": 1}})]);
        let mut sent = 0;
        eventually("retention expires a message of each topic", || {
            node.all_ok((sent..sent + 20).map(|index| send("new", index)));
            sent += 20;
            node.ok(about("partition_info", "new"))["start_offset"] != 0
        });
        node.close();

        let mut node = sandbox.node("");
        let start = number(&node.ok(about("partition_info", "new")), "start_offset");
        assert!(start > 0 && sent - start >= 50, "{start} to {sent}");
        let polled = poll(&mut node, json!({"old": 0, "new": 0}));
        assert_eq!((polled.get("old"), polled["new"][0]), (None, start));
        let committed = node.ok(json!({"type": "list_committed_offsets", "keys": ["old"]}));
        assert_eq!(committed["offsets"], json!({"old": 1}));
        assert_eq!(node.ok(send("old", 1))["offset"], 1);
        assert_eq!(node.ok(send("new", sent))["offset"], sent);
    }
}

const TOPICS: [&str; 3] = ["a", "b", "c"];
const GROUPS: [&str; 3] = ["default", "red", "blue"];

#[derive(Default)]
struct Model {
    first_offset: u64,
    next_offset: u64,
    /// The log offset of each message, which is also the message.
    messages: BTreeMap<&'static str, Vec<u64>>,
    committed: BTreeMap<(&'static str, &'static str), u64>,
}

impl Model {
    fn write(&mut self, node: &mut Node, random: &mut fastrand::Rng) {
        let (topic, group) = (random.choice(TOPICS).unwrap(), random.choice(GROUPS).unwrap());
        let offset = random.u64(0..30);
        match random.u8(0..3) {
            0 => {
                let messages = self.messages.entry(topic).or_default();
                assert_eq!(node.ok(send(topic, self.next_offset))["offset"], messages.len());
                messages.push(self.next_offset);
            }
            1 => {
                node.ok(json!({"type": "commit_offsets", "offsets": {topic: offset}}));
                let committed = self.committed.entry(("default", topic)).or_default();
                *committed = offset.max(*committed);
            }
            _ => {
                let mut commit = about("commit_offset", topic);
                (commit["group"], commit["offset"]) = (json!(group), json!(offset));
                node.ok(commit);
                self.committed.insert((group, topic), offset);
            }
        }
        self.next_offset += 1;
    }

    fn check(&self, node: &mut Node) {
        for topic in TOPICS {
            let messages = self.messages.get(topic).cloned().unwrap_or_default();
            let kept = messages.iter().enumerate().filter(|&(_, &at)| at >= self.first_offset);
            let kept: Vec<_> = kept.collect();
            let polled = node.ok(json!({"type": "poll", "offsets": {topic: 0}}));
            assert_eq!(polled["msgs"].get(topic), (!kept.is_empty()).then(|| json!(kept)).as_ref());
            let info = node.ok(about("partition_info", topic));
            assert_eq!(info["start_offset"], messages.len() - kept.len());
            assert_eq!(info["end_offset"], messages.len());

            let listed = node.ok(json!({"type": "list_committed_offsets", "keys": [topic]}));
            assert_eq!(listed["offsets"][topic], json!(self.committed.get(&("default", topic))));
            for group in GROUPS {
                let mut fetch = about("fetch_offset", topic);
                fetch["group"] = json!(group);
                let expected = self.committed.get(&(group, topic)).unwrap_or(&0);
                assert_eq!(node.ok(fetch)["offset"], *expected, "{group} on {topic}");
            }
        }
    }
}

#[test]
fn topics_follow_a_model_through_snapshots_compactions_and_restarts() {
    for seed in 0..4 {
        println!("seed {seed}");
        let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(seed));
        let start = || sandbox.node("--max-segment-bytes 1KiB");
        let (mut node, mut model) = (start(), Model::default());
        for _ in 0..25 {
            (0..random.u8(1..12)).for_each(|_| model.write(&mut node, &mut random));
            match random.u8(0..5) {
                0 => _ = node.ok(request("wal_snapshot")),
                1 | 2 => {
                    model.first_offset = random.u64(model.first_offset..=model.next_offset);
                    node.ok(
                        json!({"type": "wal_compact", "snapshot_at_offset": model.first_offset}),
                    );
                }
                3 => {
                    node.close();
                    node = start();
                }
                _ => {
                    node.kill();
                    node = start();
                }
            }
            model.check(&mut node);
        }
    }
}
