//! Numbered writes, sent again to the real binary.

use serde_json::{Value, json};

use crate::common::{Sandbox, number, request};
use crate::router::{NAMES, insist, nodes_in};

fn message(sequence: u64) -> Value {
    json!({
        "type": "partition_append", "topic": "t", "partition": 0, "message": sequence,
        "producer": "p", "sequence": sequence,
    })
}

fn without_ids(mut reply: Value) -> Value {
    let fields = reply.as_object_mut().unwrap();
    fields.retain(|name, _| name != "msg_id" && name != "in_reply_to");
    reply
}

#[test]
fn a_whole_pipeline_gets_its_replies_again_after_a_kill_and_a_compaction() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("--max-segment-bytes 16KiB");
    let first: Vec<_> = node.all_ok((0..1024).map(message)).into_iter().map(without_ids).collect();
    for segment in node.ok(request("wal_segment_info"))["segments"].as_array().unwrap() {
        for offset in number(segment, "start_offset")..=number(segment, "end_offset") {
            assert_eq!(first[offset as usize]["segment"], segment["file"], "at {offset}");
        }
    }
    assert_ne!(first[0]["segment"], first[1023]["segment"]);

    for step in ["wal_compact", "wal_info"] {
        node.kill();
        node = sandbox.node("");
        let again = node.all_ok((0..1024).map(message));
        assert!(again.into_iter().map(without_ids).eq(first.clone()));
        node.ok(request(step));
    }

    node.ok(message(1024));
    let too_old = node.ask(message(0));
    assert_eq!((number(&too_old, "code"), number(&too_old, "next_sequence")), (22, 1025));
    assert_eq!(node.ok(request("wal_info"))["next_offset"], 1025);
}

#[test]
fn a_repair_that_gives_up_one_numbered_write_leaves_the_later_ones_their_effect() {
    let sandbox = Sandbox::new();
    let set = |sequence: u64| {
        let payload = format!("set key{sequence}=value");
        json!({"type": "wal_append", "payload": payload, "producer": "p", "sequence": sequence})
    };
    let mut node = sandbox.node("");
    (0..3).for_each(|sequence| _ = node.ok(set(sequence)));
    node.close();
    sandbox.damage("data/n1/00000000.log", "key1");
    assert_eq!(sandbox.walnode("repair data --apply").finish().code, Some(0));

    let mut node = sandbox.node("");
    assert_eq!(node.ok(request("wal_recover"))["state"], json!({"key0": "value", "key2": "value"}));
    assert_eq!(node.ok(set(3))["offset"], 3);
}

#[test]
fn a_repair_that_shifts_a_partition_does_not_store_a_message_that_was_refused() {
    let sandbox = Sandbox::new();
    let (mut lost, mut refused) = (message(0), message(2));
    (lost["message"], refused["expected_offset"]) = (json!("to be lost"), json!(1));
    let mut node = sandbox.node("");
    node.all_ok([lost, message(1)]);
    let refusal = without_ids(node.ask(refused.clone()));
    assert_eq!(refusal["end_offset"], 2);
    node.close();
    sandbox.damage("data/n1/00000000.log", "to be lost");
    assert_eq!(sandbox.walnode("repair data --apply").finish().code, Some(0));

    let mut node = sandbox.node("");
    assert_eq!(without_ids(node.ask(refused)), refusal);
    assert_eq!(node.scan(0).len(), 1);
}

#[test]
fn every_member_gives_the_first_reply_whichever_was_killed() {
    let sandbox = Sandbox::new();
    let mut nodes = nodes_in(&sandbox, "");
    let first = without_ids(insist(&mut nodes, NAMES[0], &message(0)));
    for victim in NAMES {
        nodes.kill(victim);
        for name in NAMES.into_iter().filter(|&name| name != victim) {
            assert_eq!(without_ids(insist(&mut nodes, name, &message(0))), first);
        }
        nodes.start(victim).unwrap();
    }
    let scan = insist(&mut nodes, NAMES[0], &json!({"type": "wal_scan", "offset": 0}));
    assert_eq!(scan["entries"].as_array().unwrap().len(), 1, "{scan}");
}
