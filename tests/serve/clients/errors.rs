//! What `walnode connect` makes of each error, with the test in the server's place.

use serde_json::{Value, json};

use super::go_betweens::Puppet;
use crate::common::{Node, Sandbox, append, request};

fn start(requests: impl IntoIterator<Item = Value>) -> (Puppet, Node, Sandbox) {
    let (puppet, sandbox) = (Puppet::start(), Sandbox::new());
    let mut client = sandbox.walnode(&format!("connect --server {}", puppet.address));
    client.send(requests);
    (puppet, client, sandbox)
}

fn acknowledge(puppet: &Puppet, offset: u64) {
    puppet.answer("wal_append_ok", json!({"offset": offset}));
}

#[test]
fn an_error_that_may_pass_is_not_printed_and_the_write_keeps_its_number() {
    let (mut puppet, mut client, _sandbox) = start([append("a")]);
    let first = puppet.request();
    assert!(first["sequence"] == 0 && first["producer"].is_string());
    for code in [0, 11, 13] {
        puppet.refuse(code, json!({}));
        assert_eq!(puppet.request(), first);
    }
    acknowledge(&puppet, 5);
    assert_eq!(client.reply(), json!({"type": "wal_append_ok", "offset": 5, "msg_id": 0}));
    client.close();
}

#[test]
fn a_write_that_overtook_the_one_before_it_is_sent_again() {
    let (mut puppet, mut client, _sandbox) = start([append("a"), append("b")]);
    let [_, second] = [puppet.request(), puppet.request()];
    acknowledge(&puppet, 0);
    puppet.refuse(22, json!({"next_sequence": 0}));
    assert_eq!(puppet.request(), second);
    acknowledge(&puppet, 1);
    assert!(client.reply()["offset"] == 0 && client.reply()["offset"] == 1);
    client.close();
}

#[test]
fn a_write_whose_reply_is_forgotten_is_not_sent_again() {
    let (mut puppet, mut client, _sandbox) = start([append("a")]);
    let first = puppet.request();
    puppet.refuse(22, json!({"next_sequence": 1}));
    assert_eq!(client.reply()["next_sequence"], 1);
    client.send([append("b")]);
    let second = puppet.request();
    assert!(second["producer"] == first["producer"] && second["sequence"] == 1);
}

#[test]
fn the_writes_after_a_forbidden_one_get_a_new_producer() {
    let (mut puppet, mut client, _sandbox) = start([append("a"), append("b")]);
    let [_, before] = [puppet.request(), puppet.request()];
    puppet.refuse(1000, json!({}));
    puppet.refuse(22, json!({"next_sequence": 0}));
    let after = puppet.request();
    assert!(after["payload"] == "b" && after["sequence"] == 0);
    assert_ne!(after["producer"], before["producer"]);
    acknowledge(&puppet, 0);
    assert!(client.reply()["code"] == 1000 && client.reply()["offset"] == 0);
    client.close();
}

#[test]
fn a_refusal_does_not_hide_that_an_earlier_try_was_stored() {
    let (mut puppet, mut client, _sandbox) = start([append("large")]);
    let first = puppet.request();
    puppet.hang_up();
    puppet.request();
    puppet.refuse(12, json!({}));
    let filler = puppet.request();
    assert!(filler["producer"] == first["producer"] && filler["sequence"] == 0);
    assert_eq!(filler["expected_offset"], u64::MAX);
    acknowledge(&puppet, 9);
    assert_eq!(client.reply()["offset"], 9);
    client.close();
}

#[test]
fn a_compaction_is_repeated_only_if_it_is_known_not_to_have_run() {
    let (mut puppet, mut client, _sandbox) = start([request("wal_compact"), append("a")]);
    assert_eq!(puppet.request()["type"], "wal_compact");
    puppet.refuse(11, json!({}));
    assert_eq!(puppet.request()["type"], "wal_compact");
    puppet.hang_up();
    let reply = client.reply();
    assert!(reply["code"] == 13 && reply["text"].as_str().unwrap().contains("may or may not"));
    assert_eq!(puppet.request()["payload"], "a");
}

#[test]
fn a_read_of_damage_that_no_server_can_serve_gets_its_error() {
    let (mut puppet, mut client, _sandbox) = start([json!({"type": "wal_scan", "offset": 0})]);
    puppet.request();
    puppet.refuse(13, json!({}));
    assert_eq!(client.reply()["code"], 13);
    client.close();
}

#[test]
fn no_more_writes_are_unanswered_than_a_server_remembers_replies() {
    let (mut puppet, _client, _sandbox) = start((0..1100).map(|_| append("")));
    // The server's silence makes it start again.
    let mut sequences = std::iter::repeat_with(|| puppet.request()["sequence"].as_u64().unwrap());
    assert_eq!(sequences.next(), Some(0));
    assert_eq!(sequences.take_while(|&sequence| sequence > 0).last(), Some(1023));
}
