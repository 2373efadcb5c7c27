//! What people type: misspelt names, the wrong quotes, and files with a broken line.

use serde_json::{Value, json};

use crate::common::{Node, Sandbox, append, request};

fn node_with_three_entries(sandbox: &Sandbox) -> Node {
    let mut node = sandbox.node("");
    node.all_ok(["a", "b", "c"].map(append));
    node
}

fn with(mut request: Value, name: &str, value: Value) -> Value {
    request[name] = value;
    request
}

#[track_caller]
fn expect_error(node: &mut Node, request: Value, code: u64, text: &str) {
    let reply = node.ask(request.clone());
    let has_text = reply["text"].as_str().is_some_and(|found| found.contains(text));
    assert!(reply["code"] == code && has_text, "{request} got {reply}");
}

/// A request, its optional field, a value for that, and other words for it.
fn optional_fields() -> [(Value, &'static str, Value, &'static str); 5] {
    let compact =
        "snapshot_offset offset ofset up_to upTo before at to index keep_last snapshot_at";
    let cas = json!({"type": "cas", "key": "k", "from": 1, "to": 2});
    [
        (request("wal_compact"), "snapshot_at_offset", json!(1), compact),
        (json!({"type": "wal_scan", "offset": 0}), "max_entries", json!(1), "limit count entries"),
        (cas, "create_if_not_exists", json!(true), "create upsert create_if_missing if_not_exists"),
        (request("wal_recover"), "wal_entries", json!([]), "entries records"),
        (append("d"), "msg_id", json!(1), "msgId"),
    ]
}

#[test]
fn no_request_takes_a_default_for_a_field_that_was_misspelt_or_misplaced() {
    let sandbox = Sandbox::new();
    let mut node = node_with_three_entries(&sandbox);
    for (request, field, value, synonyms) in optional_fields() {
        let named = format!("`{field}`");
        let mut names = vec![field.to_uppercase(), field.replace('_', "-"), format!("{field} ")];
        names.extend(synonyms.split(' ').map(str::to_owned));
        for index in 0..field.len() {
            let (before, after) = field.split_at(index);
            names.push(format!("{before}{}", &after[1..]));
            names.push(format!("{before}x{after}"));
        }
        for name in names {
            let misspelt = with(request.clone(), &name, value.clone());
            expect_error(&mut node, misspelt.clone(), 12, &named);
            expect_error(&mut node, with(misspelt, field, Value::Null), 12, &named);
        }
        let enveloped = json!({"src": "c1", "dest": "n1", "body": request});
        expect_error(&mut node, with(enveloped, field, value), 12, "outside `body`");
    }
    let wrapped = json!({"type": "wal_compact", "params": {"snapshot_at_offset": 1}});
    expect_error(&mut node, wrapped, 12, r#"inside "params""#);
    assert_eq!(node.scan(0).len(), 3);
}

#[test]
fn other_unknown_fields_are_ignored() {
    let sandbox = Sandbox::new();
    let mut node = node_with_three_entries(&sandbox);
    let extras = json!({
        "id": 7, "trace_id": 7, "created": 1700000000, "sent_at": 1, "retry_count": 2, "msg": "hi",
        "comment": "offset 3", "snapshot_reason": "nightly", "meta": {"msg_id": 1, "count": 2},
    });
    for (mut request, field, value, _) in optional_fields().into_iter().rev() {
        request.as_object_mut().unwrap().extend(extras.as_object().unwrap().clone());
        assert_ne!(node.ask(request.clone())["code"], 12, "{request}");
        // With the field itself given, no default is taken.
        let both = with(with(request, field, value.clone()), &field.to_uppercase(), value);
        assert_ne!(node.ask(both.clone())["code"], 12, "{both}");
    }
}

#[test]
fn a_missing_field_is_told_its_misspelling() {
    let sandbox = Sandbox::new();
    let misspelt = json!({"type": "wal_append", "paylaod": "x"});
    expect_error(&mut sandbox.node(""), misspelt, 12, r#""paylaod""#);
}

#[test]
fn an_unknown_type_is_told_the_nearest_or_all_that_the_docs_have() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    for kind in ["wal_apend", "WAL_APPEND", "walAppend", "wal-append"] {
        expect_error(&mut node, request(kind), 10, "did you mean `wal_append`?");
    }
    let help = node.ask(request("help"));
    let (_, listed) = help["text"].as_str().unwrap().split_once("the types are ").unwrap();
    let mut listed: Vec<_> = listed.split(", ").collect();
    for kind in &listed {
        assert_ne!(node.ask(request(kind))["code"], 10, "{kind}");
    }
    let tables = include_str!("../../docs/protocol.md").split("\n\n");
    let rows = tables.filter(|table| table.starts_with("| Request |")).flat_map(str::lines);
    let mut documented: Vec<_> = rows.filter_map(|row| row.split('`').nth(1)).collect();
    documented.sort();
    documented.dedup();
    listed.sort();
    assert_eq!(listed, documented);
}

#[test]
fn the_wrong_quotes_are_named_as_the_cause() {
    for line in [
        "{'type':'wal_info'}",
        "{“type”:“wal_info”}",
        "{‘type’: ‘wal_info’}",
        r#"{"type":'wal_info'}"#,
        r#"{"type":"wal_info”}"#,
        r#"{"type”:"wal_info"}"#,
        r#"'{"type":"wal_info"}'"#,
        "{\n  “type”: “wal_info”\n}",
        "{\n  \"type\": \"wal_info”\n}",
        "{type:wal_info}",
    ] {
        let sandbox = Sandbox::new();
        let mut node = sandbox.node("");
        node.send_bytes(line.as_bytes());
        let exit = node.finish();
        assert!(exit.stdout.is_empty() && exit.stderr.contains("quotes"), "{line}: {exit:?}");
    }
}

#[test]
fn broken_lines_are_counted_at_exit() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.send_bytes(format!("oops\n{}\n{{\"type\":\n{}\n", append("a"), append("b")).as_bytes());
    let exit = node.finish();
    assert_eq!((exit.code, exit.stdout.len()), (Some(0), 2));
    assert!(exit.stderr.ends_with("2 messages could not be read, and were skipped\n"), "{exit:?}");
}

#[test]
fn strict_stops_at_the_first_bad_message_though_the_input_is_open() {
    let (absent, large) = (json!({"type": "read", "key": 1}), append("x".repeat(101)).to_string());
    for bad in ["oops", r#"{"type":"#, r#"{"type":"wal_apend"}"#, r#"{"type":"read"}"#, &large] {
        let sandbox = Sandbox::new();
        let mut node = sandbox.node("--strict --max-entry-bytes 100");
        node.send_bytes(format!("{absent}\n{}\n{bad}\n{}\n", append("a"), append("b")).as_bytes());
        let exit = node.wait();
        assert!(exit.code == Some(1) && exit.stderr.contains("stopped at line 3"), "{exit:?}");
        assert!(exit.stdout[1].contains("wal_append_ok"), "{exit:?}");
        let mut node = sandbox.node("--strict");
        assert_eq!(node.scan(0), [json!({"offset": 0, "payload": "a"})]);
        node.close();
    }
}
