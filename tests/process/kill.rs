//! `kill -9` under load, while snapshots, retention and compaction are at work.
//!
//! A lone node logs writes in request order. So the write with offset N can be a function of N, and
//! after any crash the node must hold exactly the effect of the first `next_offset` of them.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::common::{Node, Sandbox, append, number, request};

const UPKEEP: &str = "--max-segment-bytes 2KiB --snapshot-every-entries 30 --retain-entries 100";

fn payload(offset: u64) -> String {
    format!("set k{}={offset}{}", offset % 7, ".".repeat(offset as usize % 90))
}

fn write(offset: u64) -> Value {
    match offset % 4 {
        0 => append(payload(offset)),
        1 => json!({"type": "send", "key": "t", "msg": offset}),
        2 => json!({"type": "commit_offsets", "offsets": {"t": offset}}),
        // Replaying this twice, or not at all, would show.
        _ => json!({"type": "cas", "key": "count", "from": offset / 4, "to": offset / 4 + 1,
                    "create_if_not_exists": true}),
    }
}

/// How far the replies say that the log reaches, at both ends.
#[derive(Default)]
struct Acknowledged {
    first_offset: u64,
    next_offset: u64,
}

impl Acknowledged {
    fn note(&mut self, reply: &Value) {
        match reply["type"].as_str().unwrap() {
            "error" => panic!("{reply}"),
            "wal_snapshot_ok" => {}
            "wal_compact_ok" => self.first_offset = number(reply, "snapshot_offset"),
            _ => self.next_offset += 1,
        }
    }
}

/// Loads a node, and kills it with requests in flight. Returns the end of what was sent.
fn load_and_kill(mut node: Node, acknowledged: &mut Acknowledged, random: &mut Rng) -> u64 {
    let (mut sent, mut in_flight) = (acknowledged.next_offset, 0);
    // With no reply awaited, the kill falls into recovery.
    for awaited in (0..random.usize(1..8)).map(|burst| burst > 0) {
        let count = if awaited { random.usize(0..=in_flight) } else { 0 };
        (0..count).for_each(|_| acknowledged.note(&node.reply()));
        let mut burst: Vec<_> = (sent..sent + random.u64(1..60)).map(write).collect();
        sent += burst.len() as u64;
        let cut = sent.saturating_sub(random.u64(0..120));
        burst.extend(match random.u8(0..4) {
            0 => Some(json!({"type": "wal_compact", "snapshot_at_offset": cut})),
            1 => Some(request("wal_snapshot")),
            _ => None,
        });
        in_flight = in_flight - count + burst.len();
        node.send(burst);
    }
    std::thread::sleep(Duration::from_micros(random.u64(0..8000)));
    let exit = node.kill();
    assert_eq!(exit.code, None, "it ended before the kill: {}", exit.stderr);
    let replies = exit.stdout.iter().map_while(|line| serde_json::from_str(line).ok());
    replies.for_each(|reply| acknowledged.note(&reply));
    sent
}

/// Checks the entries, keys, messages and committed offset of a log from `first` to `next`.
fn check(node: &mut Node, first: u64, next: u64) {
    let entries = node.scan(first);
    assert_eq!(entries.len() as u64, next - first);
    for (entry, offset) in entries.iter().zip(first..) {
        match [None, Some("message"), Some("commit"), Some("cas")][offset as usize % 4] {
            None => assert_eq!(*entry, json!({"offset": offset, "payload": payload(offset)})),
            Some(kind) => assert_eq!(entry["kind"], kind, "{entry}"),
        }
    }
    let every_fourth = |from| (from..next).step_by(4);

    let mut state = BTreeMap::new();
    for payload in every_fourth(0).map(payload) {
        let (key, value) = payload["set ".len()..].split_once('=').unwrap();
        state.insert(key.to_owned(), json!(value));
    }
    state.extend((next >= 4).then(|| ("count".to_owned(), json!(next / 4))));
    assert_eq!(node.ok(request("wal_recover"))["state"], json!(state));

    let messages: Vec<_> = every_fourth(1).enumerate().filter(|&(_, at)| at >= first).collect();
    let polled = node.ok(json!({"type": "poll", "offsets": {"t": 0}}));
    assert_eq!(*polled["msgs"].get("t").unwrap_or(&json!([])), json!(messages));
    let committed = node.ok(json!({"type": "list_committed_offsets", "keys": ["t"]}));
    assert_eq!(committed["offsets"]["t"], json!(every_fourth(2).last()));
}

fn survives_kills(sync: &str, seed: u64) {
    println!("seed {seed}");
    let (sandbox, mut random) = (Sandbox::new(), Rng::with_seed(seed));
    let (mut acknowledged, mut cut_short) = (Acknowledged::default(), 0);
    for round in 0..30 {
        let node = sandbox.node(&format!("--sync {sync} {UPKEEP}"));
        let sent = load_and_kill(node, &mut acknowledged, &mut random);
        cut_short += u32::from(acknowledged.next_offset < sent);

        // Without retention, the log holds still while it is checked.
        let mut node = sandbox.node("");
        let info = node.ok(request("wal_info"));
        println!("round {round}: {} of {sent} acknowledged, {info}", acknowledged.next_offset);
        let (first, next) = (number(&info, "first_offset"), number(&info, "next_offset"));
        assert!((acknowledged.next_offset..=sent).contains(&next));
        assert!(first >= acknowledged.first_offset, "a compaction was undone");
        check(&mut node, first, next);
        node.kill();
        // What has been read must stay, like what was acknowledged.
        acknowledged = Acknowledged { first_offset: first, next_offset: next };
    }
    assert!(cut_short > 0 && acknowledged.first_offset > 0, "the kills met no work");
}

#[test]
fn no_acknowledged_write_is_lost_with_a_sync_for_each() {
    survives_kills("always", 1);
    survives_kills("always", 2);
}

#[test]
fn no_acknowledged_write_is_lost_to_a_kill_in_the_other_sync_modes() {
    survives_kills("batch_10ms", 3);
    survives_kills("none", 4);
}
