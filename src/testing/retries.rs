//! A lone node on a disk that fails at each call in turn, and a client that resends every write
//! whose outcome it does not know. Each must be stored exactly once, and keep its first reply.

use std::iter;

use serde_json::{Value, json};

use super::disk::{Fault, SimDisk};
use super::lone::{self, Node, parse};
use super::proof::{Verdict, effort};
use crate::log::Kind;
use crate::protocol::{Incoming, Request};

const WRITES: usize = 12;
const PIPELINE: usize = 4;
const SEGMENT_BYTES: u64 = 512;

/// Every third write is a `cas`, which fails. The others are messages.
fn write(index: usize, producer: &str, sequence: usize) -> Value {
    let mut write = match index % 3 {
        2 => json!({"type": "cas", "key": "absent", "from": 0, "to": 1}),
        _ => json!({"type": "partition_append", "topic": "t", "partition": 0, "message": index}),
    };
    (write["producer"], write["sequence"]) = (producer.into(), sequence.into());
    write
}

/// Returns whether the fault struck. A client that `forgets` takes a new name for each retry.
fn run(fault: Fault, calls: u64, seed: u64, forgets: bool) -> Verdict<bool> {
    let disk = SimDisk::new(seed << 16 | calls);
    let mut node = Node::start(&disk, SEGMENT_BYTES);
    disk.plan(fault, calls);

    let (mut sent, mut answers) = (Vec::new(), Vec::new());
    let (mut producer, mut first_index, mut failures) = ("p".to_owned(), 0, 0);
    while answers.len() < WRITES {
        let indexes = answers.len()..WRITES.min(answers.len() + PIPELINE);
        let requests: Vec<_> = indexes.map(|it| write(it, &producer, it - first_index)).collect();
        let is_known = |reply: &Value| reply["type"] != "error" || reply["code"] == 20;
        let known: Vec<_> = node.ask(&requests).into_iter().take_while(is_known).collect();
        let is_whole = known.len() == requests.len();
        sent.extend(requests.into_iter().take(known.len()));
        answers.extend(known);
        if is_whole {
            node.ask(&[json!({"type": "wal_compact", "snapshot_at_offset": answers.len() - 1})]);
            continue;
        }
        failures += 1;
        if failures > 3 {
            return Err(format!("write {} is never answered", answers.len()));
        }
        // The first retry meets the node as the fault left it, and the second a disk with room.
        if failures == 2 {
            disk.make_room();
        }
        if failures == 3 {
            disk.kill();
            node = Node::start(&disk, SEGMENT_BYTES);
        }
        if forgets {
            (producer, first_index) = (format!("p{failures}"), answers.len());
        }
    }
    let has_struck = !disk.call_off();
    disk.make_room();
    disk.lose_power();
    check(&Node::start(&disk, SEGMENT_BYTES), &sent, &answers).map(|()| has_struck)
}

fn check(node: &Node, sent: &[Value], answers: &[Value]) -> Verdict {
    let again = node.ask(sent);
    let info = json!({"type": "partition_info", "topic": "t", "partition": 0});
    let ends = node.ask(&[json!({"type": "wal_info"}), info]);
    let (entries, messages) = (&ends[0]["next_offset"], &ends[1]["end_offset"]);
    if *entries != WRITES || *messages != WRITES / 3 * 2 {
        return Err(format!("not stored exactly once: {entries} entries, {messages} messages"));
    }
    if again != answers {
        return Err(format!("the replies were {answers:?}, and are {again:?}"));
    }
    Ok(())
}

/// Returns how many runs a fault struck.
fn strike_each_call(fault: Fault, seed: u64, forgets: bool) -> Verdict<u64> {
    let mut calls = 0;
    while run(fault, calls, seed, forgets)
        .map_err(|why| format!("{fault:?} after {calls} calls, seed {seed}: {why}"))?
    {
        calls += 1;
    }
    Ok(calls)
}

#[test]
fn soak_a_write_that_is_resent_after_any_fault_is_stored_exactly_once() {
    for fault in [Fault::Kill, Fault::PowerLoss, Fault::Io, Fault::Halfway, Fault::Full] {
        for seed in 0..effort(2, 100) {
            assert!(strike_each_call(fault, seed, false).unwrap() > 10);
        }
    }
}

#[test]
fn the_check_catches_retries_that_are_not_recognised() {
    for fault in [Fault::Kill, Fault::Full] {
        let violation = strike_each_call(fault, 0, true).unwrap_err();
        assert!(violation.contains("not stored exactly once"), "{violation}");
    }
}

#[test]
fn a_repeat_or_a_gap_that_got_into_the_log_has_no_effect_and_is_shown_to_no_reader() {
    let disk = SimDisk::new(0);
    let store = lone::open(&disk, SEGMENT_BYTES);
    // These are the entries of a cluster whose leaders could not tell that they would be void.
    for incoming in parse(&[write(0, "p", 0), write(0, "p", 0), write(3, "p", 2), write(1, "p", 1)])
    {
        let Incoming::Request { request: Ok(Request::Write(entry)), .. } = incoming else {
            panic!("each is a write");
        };
        store.engine().admit(iter::once((Kind::CONDITIONAL, &entry.payload[..]))).unwrap();
    }
    store.close().unwrap();

    // The first round replays the entries, and the second starts from a snapshot.
    for _ in 0..2 {
        let replies = Node::start(&disk, SEGMENT_BYTES).ask(&[
            json!({"type": "wal_scan", "offset": 0}),
            json!({"type": "poll", "offsets": {"t": 0}}),
            json!({"type": "wal_read", "offset": 1}),
            json!({"type": "wal_snapshot"}),
        ]);
        let entries = replies[0]["entries"].as_array().unwrap();
        assert!(entries.iter().map(|entry| &entry["offset"]).eq([0, 3].map(Value::from).iter()));
        assert_eq!(replies[1]["msgs"]["t"], json!([[0, 0], [1, 1]]));
        assert_eq!(replies[2]["code"], 20);
        disk.kill();
    }
}
