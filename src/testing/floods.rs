//! A lone node that queues its next window while it answers the last. No reply may show it.

use fastrand::Rng;
use serde_json::{Value, json};

use super::disk::{Fault, SimDisk};
use super::lone::{Node, parse};
use crate::node::stdin::Inbox;
use crate::node::stdin::lone::LARGE_GROUP_REQUESTS;

const SEGMENT_BYTES: u64 = 16 << 10;
const NEXT_WINDOW_REQUESTS: usize = 200;

/// The replies to `requests`, of which the last are waiting while the others are answered.
fn flood(node: &Node, requests: &[Value]) -> Vec<Value> {
    let (first, next) = requests.split_at(requests.len() - NEXT_WINDOW_REQUESTS);
    let inbox = Inbox::default();
    inbox.push(&mut parse(next));
    node.ask_ahead_of(first, Some(&inbox))
}

fn any_request(rng: &mut Rng) -> Value {
    let (key, value) = (format!("k{}", rng.u8(..4)), rng.u8(..3).to_string());
    match rng.u8(..7) {
        0 => json!({"type": "wal_append", "payload": format!("set {key}={value}")}),
        1 => json!({"type": "wal_append", "payload": format!("del {key}")}),
        2 => json!({"type": "cas", "key": key, "from": value, "to": "0"}),
        3 => json!({"type": "send", "key": key, "msg": value}),
        4 => json!({"type": "read", "key": key}),
        5 => json!({"type": "wal_read", "offset": rng.u16(..800)}),
        _ => json!({"type": "no such type"}),
    }
}

#[test]
fn a_flood_gets_the_replies_that_one_request_at_a_time_gets() {
    let numbered = json!({"type": "send", "key": "k0", "msg": 1, "producer": "p", "sequence": 0});
    let intruders = [json!({"type": "echo", "echo": 1}), json!({"type": "wal_info"}), numbered];
    for (seed, intruder) in (0..).zip(intruders.iter().cycle().take(6)) {
        let mut rng = Rng::with_seed(seed);
        let count = LARGE_GROUP_REQUESTS + NEXT_WINDOW_REQUESTS;
        let mut requests: Vec<_> = (0..count).map(|_| any_request(&mut rng)).collect();
        // The first window ends with a read that would wait for a day, if nothing came after it.
        requests[LARGE_GROUP_REQUESTS - 1] =
            json!({"type": "wal_scan", "offset": count, "wait_ms": u32::MAX});
        let place = if seed < 3 { LARGE_GROUP_REQUESTS } else { count - 100 };
        requests[place] = intruder.clone();

        let start = || Node::start(&SimDisk::new(seed), SEGMENT_BYTES);
        let (replies, patient) = (flood(&start(), &requests), start());
        assert_eq!(replies.len(), count, "seed {seed}");
        for (request, reply) in requests.chunks(1).zip(replies) {
            assert_eq!(patient.ask(request), [reply], "seed {seed}: {}", request[0]);
        }
    }
}

#[test]
fn whichever_call_fails_in_a_flood_each_acknowledged_entry_is_kept_at_its_offset() {
    let append = |number: usize| json!({"type": "wal_append", "payload": number.to_string()});
    let requests: Vec<_> = (0..LARGE_GROUP_REQUESTS + NEXT_WINDOW_REQUESTS).map(append).collect();
    for fault in [Fault::Halfway, Fault::Full] {
        for calls in 0.. {
            let disk = SimDisk::new(calls);
            let node = Node::start(&disk, 4 * SEGMENT_BYTES);
            disk.plan(fault, calls);
            let replies = flood(&node, &requests);
            assert_eq!(replies.len(), requests.len());
            if disk.call_off() {
                assert!(calls >= 2, "{fault:?} struck too few calls to reach the second window");
                break;
            }
            disk.make_room();
            disk.lose_power();

            let scan = |offset| json!({"type": "wal_scan", "offset": offset});
            let pages = Node::start(&disk, SEGMENT_BYTES).ask(&[scan(0), scan(1000)]);
            let kept: Vec<_> =
                pages.iter().flat_map(|it| it["entries"].as_array()).flatten().collect();
            for (request, reply) in requests.iter().zip(&replies) {
                if let Some(offset) = reply["offset"].as_u64() {
                    let payload = kept.get(offset as usize).map(|entry| &entry["payload"]);
                    assert_eq!(payload, Some(&request["payload"]), "{fault:?} after {calls} calls");
                }
            }
        }
    }
}
