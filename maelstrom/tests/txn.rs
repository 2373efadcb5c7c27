//! The adapter, alone and together with the wrapper.

use serde_json::{Value, json};

use crate::common::{Node, Sandbox};
use crate::rig::{NODE, error, from_client, init_ok, read, scripted_node, start, wait_for_log};

fn txn(steps: Value) -> Value {
    from_client(json!({"type": "txn", "txn": steps}))
}

fn list(node: &mut Node, key: u64) -> Value {
    node.ok(txn(json!([["r", key, null]])))["txn"][0][2].take()
}

fn appended(in_reply_to: u64, offset: u64) -> (&'static str, Value) {
    ("txn", json!({"type": "wal_append_ok", "in_reply_to": in_reply_to, "offset": offset}))
}

#[test]
fn a_transaction_sees_earlier_ones_and_its_own_steps_but_no_later_one() {
    let sandbox = Sandbox::new();
    let mut node = start(&sandbox, &format!("maelstrom-txn {NODE}"));
    node.ok(txn(json!([["append", 1, "a"], ["append", 2, "other"]])));

    let steps = json!([["r", 1, null], ["append", 1, "b"], ["r", 1, null], ["r", 3, null]]);
    let replies = node.all_ok([txn(steps), txn(json!([["append", 1, "c"]]))]);
    let seen = json!([["r", 1, ["a"]], ["append", 1, "b"], ["r", 1, ["a", "b"]], ["r", 3, []]]);
    assert!(replies.iter().any(|reply| reply["txn"] == seen), "{replies:?}");
    assert_eq!(list(&mut node, 1), json!(["a", "b", "c"]));
    assert_eq!(node.ask(txn(json!([["w", 1, 2]])))["code"], 12);
    node.close();
    assert_eq!(read(&sandbox, "log"), "");
}

#[test]
fn a_read_follows_the_log_over_several_pages() {
    let sandbox = Sandbox::new();
    let mut node = start(&sandbox, &format!("maelstrom-txn {NODE} --sync none"));
    let elements: Vec<_> = (0..2_100).collect();
    node.all_ok(elements.iter().map(|element| txn(json!([["append", 1, element]]))));
    assert_eq!(list(&mut node, 1), json!(elements));
}

#[test]
fn an_error_is_definite_only_if_nothing_can_have_been_appended() {
    let sandbox = Sandbox::new();
    let failed = |in_reply_to, code| ("txn", error(in_reply_to, code));
    let replies =
        [init_ok(), failed(1, 11), failed(2, 0), appended(3, 0), failed(4, 11), failed(5, 0)];
    let script = scripted_node(&sandbox, &replies);
    let mut node = start(&sandbox, &format!("maelstrom-txn {script}"));

    let writing = txn(json!([["append", 1, 1], ["r", 1, null]]));
    assert_eq!(node.ask(writing.clone())["code"], 11, "the append was refused");
    assert_eq!(node.ask(writing.clone())["code"], 0, "the append timed out");
    assert_eq!(node.ask(writing)["code"], 13, "the scan after the append was refused");
    assert_eq!(node.ask(txn(json!([["r", 1, null]])))["code"], 11, "a mere read timed out");
    node.close();

    let kind = |line| serde_json::from_str::<Value>(line).unwrap()["body"]["type"].take();
    let heard = read(&sandbox, "heard");
    let kinds: Vec<_> = heard.lines().map(kind).collect();
    assert_eq!(kinds, ["init", "wal_append", "wal_append", "wal_append", "wal_scan", "wal_scan"]);
}

#[test]
fn an_acknowledged_entry_that_the_scan_lacks_is_reported() {
    let another = json!({"offset": 0, "payload": "[]"});
    for entries in [json!([]), json!([another])] {
        let sandbox = Sandbox::new();
        let page =
            json!({"type": "wal_scan_ok", "in_reply_to": 2, "entries": entries, "next_offset": 1});
        let script = scripted_node(&sandbox, &[init_ok(), appended(1, 0), ("txn", page)]);
        let mut node = start(&sandbox, &format!("maelstrom-txn {script}"));
        node.ok(txn(json!([["append", 1, 1], ["r", 1, null]])));
        assert_eq!(
            read(&sandbox, "log"),
            "txn: the log lacks the entry that it acknowledged at 0\n"
        );
    }
}

#[test]
fn lists_outlive_a_kill_but_not_a_wipe() {
    for (fault, left) in [("kill-all", json!([5])), ("wipe-all", json!([]))] {
        let faults =
            format!("maelstrom-faults --every 0s --lasting 0s --data-dir data --plan {fault}");
        let sandbox = Sandbox::new();
        let mut node = start(&sandbox, &format!("maelstrom-txn {NODE}"));
        node.ok(txn(json!([["append", 1, 5]])));
        node.close();

        let mut node = start(&sandbox, &format!("maelstrom-txn {faults} {NODE}"));
        wait_for_log(&sandbox, "recovered");
        assert_eq!(list(&mut node, 1), left, "{fault}");
        node.close();
    }
}
