//! Fields that a request does not take: those that ask for something are refused, and others ignored.

use serde_json::{Value, json};

use crate::common::Sandbox;

/// A sound request of this type, with the fields of `extras`, which is JSON without its braces.
fn request(kind: &str, extras: &str) -> Value {
    let mut request = match kind {
        "wal_append" => json!({"payload": "p"}),
        "wal_read" | "wal_scan" => json!({"offset": 0}),
        "read" => json!({"key": "k"}),
        "write" => json!({"key": "k", "value": 1}),
        "cas" => json!({"key": "k", "from": 1, "to": 1}),
        "send" => json!({"key": "t", "msg": 1}),
        "poll" | "commit_offsets" => json!({"offsets": {"t": 0}}),
        "list_committed_offsets" => json!({"keys": ["t"]}),
        "partition_append" => json!({"topic": "t", "partition": 0, "message": 1}),
        "partition_read" => json!({"topic": "t", "partition": 0, "offset": 0}),
        "partition_info" => json!({"topic": "t", "partition": 0}),
        "commit_offset" => json!({"group": "g", "topic": "t", "partition": 0, "offset": 0}),
        "fetch_offset" => json!({"group": "g", "topic": "t", "partition": 0}),
        _ => json!({}),
    };
    let extras: serde_json::Map<_, _> = serde_json::from_str(&format!("{{{extras}}}")).unwrap();
    request.as_object_mut().unwrap().extend(extras);
    request["type"] = kind.into();
    request
}

/// Types of request, fields that each must refuse, and what the error names.
const REFUSED: &[(&str, &str, &str)] = &[
    (
        "send",
        r#""partition":3 "partiton":3 "partitionId":"3" "PartitionKey":"a""#,
        "`partition_append`",
    ),
    ("poll list_committed_offsets", r#""partition":3 "partitions":[0,1]"#, "`partition_read`"),
    (
        "send wal_append write",
        r#""topic":"u" "QueueUrl":"u" "subject":"u" "stream":"u""#,
        "`partition_append`",
    ),
    ("wal_scan wal_info poll", r#""topic":"u" "topic_name":"u""#, "`partition_read`"),
    (
        "commit_offsets",
        r#""group":"g" "group.id":"g" "consumerGroup":"g" "durable_name":"g""#,
        "`commit_offset`",
    ),
    ("list_committed_offsets poll", r#""group":"g" "groupid":"g""#, "`fetch_offset`"),
    (
        "partition_append send",
        r#""offset":7 "expectedVersion":7 "if_offset":7"#,
        "`expected_offset`",
    ),
    (
        "send",
        r#""headers":{"Nats-Expected-Last-Sequence":7} "expected_offset":0"#,
        "`partition_append`",
    ),
    ("partition_append wal_append", r#""key":"k""#, "`send`"),
    ("write", r#""ttl_ms":5 "EX":5 "lease":5 "expires_at":5 "options":{"ttl":5}"#, "`wal_compact`"),
    ("send", r#""retention.ms":5 "MAXLEN":5 "x-message-ttl":5"#, "`--retain-`"),
    ("write", r#""nx":true "from":0 "prevValue":0 "version":3 "if_not_exists":true"#, "`cas`"),
    ("write", r#""overwrite":false "prevExist":false "If-Match":"a" "mod_revision":3"#, "`cas`"),
    ("send wal_append", r#""idempotency_key":"a" "MessageDeduplicationId":"a""#, "`producer`"),
    ("send", r#""DelaySeconds":5"#, "at once"),
    ("write send", r#""dry_run":true"#, "`wal_recover`"),
    ("partition_read wal_read read", r#""wait_ms":5 "block":0 "WaitTimeSeconds":5"#, "`poll`"),
    ("poll wal_scan", r#""timeout_ms":5 "fetch.max.wait.ms":5 "timeout":5"#, "`wait_ms`"),
    ("wal_append", r#""encoding":"base64" "base64":true "compression":"gzip""#, "`payload_base64`"),
    ("send wal_read", r#""payload_base64":"AA==" "encoding":"hex""#, "`wal_append`"),
    ("poll partition_read", r#""max_messages":5 "max.poll.records":5 "COUNT":5"#, "`wal_scan`"),
    ("poll", r#""enable.auto.commit":true "VisibilityTimeout":5"#, "`commit_offset`"),
    ("wal_scan", r#""end_offset":0 "reverse":true "since":"1h""#, "in order"),
    ("read", r#""revision":3 "prefix":true"#, "`wal_scan`"),
    ("wal_scan", r#""limt":5 "max_records":5"#, "`max_entries`"),
    ("write cas", r#""tombstone":true "merge":true"#, "`del KEY`"),
    (
        "wal_compact",
        r#""days":7 "confirm":false "what_if":true "preserve":3 "size":"1MB" "node":"n3""#,
        "`snapshot_at_offset`",
    ),
    ("write", r#""must_not_exist":true "create_only":true"#, "`cas`"),
    ("send", r#""dest_topic":"u" "dest_partition":3 "ttl_s":5"#, "is not a field of `send`"),
    ("wal_snapshot", r#""snapshot_at_offset":1"#, "`wal_compact`"),
    ("partition_append", r#""messages":[1,2]"#, "one request for each"),
];

#[test]
fn a_field_that_asks_for_something_else_is_refused_and_nothing_is_stored() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(request("wal_info", ""));
    for (kinds, fields, named) in REFUSED {
        for kind in kinds.split(' ') {
            for field in fields.split(' ') {
                let reply = node.ask(request(kind, field));
                let is_named = reply["text"].as_str().is_some_and(|text| text.contains(named));
                assert!(reply["code"] == 12 && is_named, "{kind} with {field}: {reply}");
            }
        }
    }
    let beside = json!({"src": "c1", "dest": "n1", "partition": 3, "body": request("send", "")});
    assert_eq!(node.ask(beside)["code"], 12);
    let in_place_of_key = node.ask(json!({"type": "send", "topic": "t", "msg": 1}));
    assert!(in_place_of_key["text"].as_str().unwrap().contains("`partition_append`"));
    assert_eq!(node.ok(request("wal_info", ""))["entries"], 0);
}

#[test]
fn a_field_that_asks_for_what_happens_anyway_passes() {
    let sandbox = Sandbox::new();
    sandbox.node("").all_ok([
        request("send", r#""partition":0,"topic":"t","ttl":null,"acks":"all","DelaySeconds":0"#),
        request("poll", r#""partition":0.0,"topic":"t","timeout_ms":0,"auto_commit":false"#),
        request("poll", r#""wait_ms":5,"timeout_ms":5"#),
        request("commit_offsets", r#""group":"default","partition":0"#),
        request("write", r#""ttl_ms":0,"nx":false,"overwrite":true,"db":0"#),
        request("wal_append", r#""encoding":"UTF-8","compression":"none","offset":null"#),
        request("partition_append", r#""expected_offset":1,"offset":1"#),
        request("write", r#""timeout_ms":500,"deadline":9,"priority":"normal","sex":"f""#),
        request("partition_read", r#""wait_ms":0,"count":1"#),
    ]);
}

#[test]
fn every_request_ignores_its_senders_own_labels() {
    let labels = r#""id":7,"trace_id":"a","request_id":1,"correlationId":"a","comment":"ttl 5",
        "client_id":"c","client_version":2,"timestamp":1,"created_at":1,"user":"u","tags":["a"],
        "source":"s","retry_count":1,"duration_ms":3,"api_key":"k","message_id":"m","seq":1,
        "meta":{"topic":"u","ttl":5},"headers":{"traceparent":"00"}"#;
    let kinds = "wal_append wal_read wal_scan write read cas send poll commit_offsets \
        list_committed_offsets partition_append partition_read partition_info commit_offset \
        fetch_offset wal_info wal_stats wal_recover wal_segment_info wal_snapshot wal_compact";
    let sandbox = Sandbox::new();
    sandbox.node("").all_ok(kinds.split(' ').map(|kind| request(kind, labels)));
}
