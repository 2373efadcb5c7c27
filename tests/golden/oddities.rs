//! Requests at the edges: beyond the end, too long, in a reserved name, or no request at all.

use serde_json::{Value, json};

use crate::common::{Sandbox, append};

#[test]
fn a_read_from_beyond_the_end_is_told_where_that_is() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.all_ok(["a", "a", "b"].map(|key| json!({"type": "send", "key": key, "msg": 0})));
    let offsets = json!({"a": 9, "b": 1, "unused": 4, "idle": 0});
    let page = node.ok(json!({"type": "poll", "offsets": offsets}));
    assert_eq!((&page["msgs"], &page["end_offsets"]), (&json!({}), &json!({"a": 2, "unused": 0})));
    let patient = json!({"type": "poll", "offsets": {"a": u64::MAX}, "wait_ms": 86_400_000});
    assert_eq!(node.ok(patient)["end_offsets"], json!({"a": 2}));

    let read = json!({"type": "partition_read", "topic": "a", "partition": 0, "offset": 9});
    assert_eq!(node.ask(read)["end_offset"], 2);
    assert_eq!(node.ask(json!({"type": "wal_read", "offset": 9}))["end_offset"], 3);
    assert_eq!(node.ok(json!({"type": "wal_scan", "offset": u64::MAX}))["next_offset"], 3);
}

#[test]
fn the_name_that_the_json_parser_reserves_is_refused_or_stored() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(append("set $serde_json::private::RawValue=1"));
    let requests = [
        r#"{"type":"write","key":"k","value":@}"#,
        r#"{"type":"write","key":@,"value":1}"#,
        r#"{"type":"cas","key":"k","from":@,"to":@}"#,
        r#"{"type":"send","key":"t","msg":[@]}"#,
        r#"{"type":"partition_append","topic":"t","partition":0,"message":{"in":@}}"#,
        r#"{"type":"read","key":@}"#,
        r#"{"src":"c1","dest":"n1","body":{"type":"echo","echo":@}}"#,
    ];
    for object in [
        r#"{"a":1,"$serde_json::private::RawValue":1}"#,
        r#"{"a":1,"\u0024serde_json::private::RawValue":1}"#,
        r#"{"$serde_json::private::RawValue":"1"}"#,
    ] {
        for request in requests.map(|request| request.replace('@', object)) {
            node.send_bytes(format!("{request}\n").as_bytes());
            let reply = node.reply();
            let names_it = reply["text"].as_str().is_some_and(|text| text.contains("reserved"));
            assert!(reply["code"] == 12 && names_it, "{request}: {reply}");
        }
    }
    // The parser minds only an object's first name.
    let value = json!({"!": 1, "$serde_json::private::RawValue": 1});
    node.ok(json!({"type": "write", "key": "k", "value": value}));
    assert_eq!(node.ok(json!({"type": "read", "key": "k"}))["value"], value);
    node.close();
}

#[test]
fn a_bare_message_that_looks_like_a_reply_is_reported() {
    for line in [json!({"type": "payment_ok", "id": 7}), json!({"type": "error"})] {
        for (flags, code) in [("", 0), ("--strict", 1)] {
            let sandbox = Sandbox::new();
            let mut node = sandbox.node(flags);
            node.send([line.clone()]);
            let exit = node.finish();
            assert!(exit.code == Some(code) && exit.stderr.contains("is a reply"), "{exit:?}");
        }
    }
}

#[test]
fn a_list_or_map_of_more_items_than_the_limit_is_refused() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    let keys = |count| json!({"type": "list_committed_offsets", "keys": vec![","; count]});
    let numbered = |count: u32| (0..count).map(|key| (key.to_string(), 0)).collect::<Value>();
    node.ok(keys(100_000));
    let offsets = numbered(100_001);
    let entries = vec![json!({}); 100_001];
    for (request, limit) in [
        (keys(100_001), "limit of 100000 items"),
        (json!({"type": "poll", "offsets": offsets}), "limit of 100000 items"),
        (json!({"type": "commit_offsets", "offsets": offsets}), "limit of 100000 items"),
        (json!({"type": "wal_recover", "wal_entries": entries}), "limit of 100000 items"),
        (with_type(numbered(1000), "wal_info"), "limit of 1000 fields"),
    ] {
        let reply = node.ask(request);
        let names_it = reply["text"].as_str().is_some_and(|text| text.contains(limit));
        assert!(reply["code"] == 12 && names_it, "{reply}");
    }
    node.ok(with_type(numbered(999), "wal_info"));
}

fn with_type(mut fields: Value, kind: &str) -> Value {
    fields["type"] = kind.into();
    fields
}
