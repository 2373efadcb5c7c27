//! How each fixture of the present format is made. `make fixtures` runs these.
//!
//! A transcript is taken from the process that wrote the entries, so it owes nothing to recovery.

use serde_json::{Value, json};
use walnode::{Log, Offset, Options, Replica, ReplicaOptions, Store, StoreOptions};

use crate::common::{PATIENCE, Sandbox, append, eventually, request};
use crate::fixture::{Fixture, Transcript, files};
use crate::library::{History, PAYLOADS};
use crate::router::{insist, nodes_in};
use crate::servers::{FOUNDERS, await_voters, connect, serve};

/// A killed member's newest segment is preallocated up to this size.
const SMALL: &str = "--max-segment-bytes 8KiB";

fn keep(name: &str, sandbox: &Sandbox, directory: &str, transcript: &Transcript) {
    Fixture::named(&format!("v2/{name}")).keep(&sandbox.path(directory), transcript);
}

/// Every kind of write with every outcome, numbered. `name` is the producer, its key and its topic.
fn numbered_writes(name: &str) -> Vec<Value> {
    let message = |expected_offset: u64| {
        json!({"type": "partition_append", "topic": name, "partition": 7, "message": "placed",
            "expected_offset": expected_offset})
    };
    let mut writes = vec![
        json!({"type": "wal_append", "payload_base64": "AP8F"}),
        json!({"type": "cas", "key": name, "from": 0, "to": 1}),
        json!({"type": "write", "key": name, "value": 1}),
        json!({"type": "cas", "key": name, "from": 0, "to": 1}),
        json!({"type": "cas", "key": name, "from": 1, "to": 2}),
        json!({"type": "send", "key": name, "msg": "sent"}),
        message(0),
        message(5),
        json!({"type": "commit_offsets", "offsets": {name: 1}}),
        json!({"type": "commit_offset", "group": "g", "topic": name, "partition": 7, "offset": 1}),
    ];
    for (sequence, write) in writes.iter_mut().enumerate() {
        (write["producer"], write["sequence"]) = (name.into(), sequence.into());
    }
    writes
}

/// Leaves a base, a newer snapshot, and a tail. Each kind of write is in both of the latter.
fn fill(mut ask: impl FnMut(&Value) -> Value) {
    let mut requests = vec![append("set compacted=1"), request("wal_compact")];
    requests.extend(numbered_writes("early"));
    requests.push(request("wal_snapshot"));
    requests.extend(numbered_writes("late"));
    requests.push(json!({"type": "wal_append", "payload_base64": "/w=="}));
    requests.push(json!({"type": "partition_append", "topic": "late", "partition": 7,
        "message": "conditional, and not numbered", "expected_offset": 1}));
    for request in requests {
        let reply = ask(&request);
        assert!(matches!(reply["code"].as_u64(), None | Some(20 | 22)), "{request} got {reply}");
    }
}

/// Requests that change nothing after [`fill`], and whose replies show all that it did.
fn questions() -> Vec<Value> {
    let mut questions = vec![json!({"type": "read", "key": "compacted"})];
    for name in ["early", "late"] {
        questions.extend(numbered_writes(name));
        questions.extend([
            json!({"type": "read", "key": name}),
            json!({"type": "poll", "offsets": {name: 0}}),
            json!({"type": "list_committed_offsets", "keys": [name]}),
            json!({"type": "fetch_offset", "group": "g", "topic": name, "partition": 7}),
            json!({"type": "partition_read", "topic": name, "partition": 7, "offset": 0}),
            json!({"type": "partition_read", "topic": name, "partition": 7, "offset": 1}),
        ]);
    }
    questions
}

#[test]
#[ignore = "it makes fixtures"]
fn producers_and_their_backup() {
    let sandbox = Sandbox::new();
    let mut server = serve(&sandbox, "n1", "--max-segment-bytes 1KiB");
    let mut client = connect(&sandbox, "n1");
    fill(|request| client.ask(request.clone()));
    let answers = Transcript::record(questions(), |request| client.ask(request.clone()));
    let about_the_log = [json!({"type": "wal_scan", "offset": 1}), request("wal_info")];
    let all = questions().into_iter().chain(about_the_log);
    let all_answers = Transcript::record(all, |request| client.ask(request.clone()));

    let restore = "restore backup --data-dir restored --cluster n1=unix:n1.sock";
    for command in ["backup backup --server unix:n1.sock", restore] {
        assert_eq!(sandbox.walnode(command).finish().code, Some(0), "{command}");
    }
    server.signal("TERM");
    assert_eq!(server.wait().code, Some(0));
    keep("producers", &sandbox, "data/n1", &all_answers);
    keep("backup", &sandbox, "backup", &all_answers);
    keep("restored", &sandbox, "restored/n1", &answers);
}

#[test]
#[ignore = "it makes fixtures"]
fn cluster() {
    let sandbox = Sandbox::new();
    let mut nodes = nodes_in(&sandbox, SMALL);
    fill(|request| insist(&mut nodes, "n1", request));
    let answers = Transcript::record(questions(), |request| insist(&mut nodes, "n1", request));
    drop(nodes);
    keep("cluster", &sandbox, "data", &answers);
}

#[test]
#[ignore = "it makes fixtures"]
fn servers() {
    let sandbox = Sandbox::new();
    let [mut removed, n2, n3] =
        ["n1", "n2", "n3"].map(|name| serve(&sandbox, name, &format!("{FOUNDERS} {SMALL}")));
    let mut client = connect(&sandbox, "n2");
    fill(|request| client.ask(request.clone()));
    let n4 = serve(&sandbox, "n4", &format!("--join unix:n3.sock {SMALL}"));
    await_voters(&mut client, &["n1", "n2", "n3", "n4"]);
    client.ok(json!({"type": "member_remove", "name": "n1"}));
    assert_eq!(removed.wait().code, Some(3));
    await_voters(&mut client, &["n2", "n3", "n4"]);

    // This member then has the last membership in a snapshot, and the others in an entry alone.
    client.all_ok([append("after the removal"), request("wal_snapshot")]);
    let answers = Transcript::record(questions(), |request| client.ask(request.clone()));
    drop([n2, n3, n4]);
    keep("servers", &sandbox, "data", &answers);
}

#[test]
#[ignore = "it makes fixtures"]
fn reused() {
    let sandbox = Sandbox::new();
    let directory = sandbox.path("data/n1");
    let log = Log::open(&directory, Options::default().max_segment_bytes(1)).unwrap();
    // No smaller file is reused.
    let large = vec!["stale".repeat(100); 520];
    let end = (0..2).map(|_| log.append_batch(&large).unwrap().end).last().unwrap();
    log.append(PAYLOADS[0]).and_then(|_| log.recycle_before(end)).unwrap();
    PAYLOADS[1..].chunks(2).for_each(|batch| _ = log.append_batch(batch).unwrap());

    // The last field of a segment's header says so.
    let is_reused = |bytes: &[u8]| bytes[72..76] == 1_u32.to_le_bytes();
    let segments = files(&directory).into_iter().filter(|(name, _)| name.ends_with(".log"));
    assert_eq!(segments.filter(|(_, bytes)| is_reused(bytes)).count(), 2);
    // A copy of an open log is what a kill leaves.
    keep("reused", &sandbox, "data/n1", &Transcript::default());
}

#[test]
#[ignore = "it makes fixtures"]
fn store() {
    let sandbox = Sandbox::new();
    let store = Store::<History>::open(sandbox.path("data"), StoreOptions::default()).unwrap();
    store.append_batch(&PAYLOADS[..4]).and_then(|_| store.snapshot()).unwrap();
    store.append(PAYLOADS[4]).and_then(|_| store.compact(Offset(2))).unwrap();
    store.close().unwrap();
    keep("store", &sandbox, "data", &Transcript::default());
}

#[test]
#[ignore = "it makes fixtures"]
fn replica() {
    let sandbox = Sandbox::new();
    let open = |name: &str, start: &dyn Fn(ReplicaOptions) -> ReplicaOptions| {
        let options = start(ReplicaOptions::new(name, "127.0.0.1:0"));
        let replica = Replica::<History>::open(sandbox.path(name), options).unwrap();
        replica.wait_until_ready(PATIENCE).unwrap();
        replica
    };
    let founder = open("founder", &ReplicaOptions::found_alone);
    let joiner = open("joiner", &|options| options.join([founder.address()]));
    let offsets = PAYLOADS.map(|payload| joiner.append(payload).unwrap().0);
    eventually("the joiner votes", || joiner.members().unwrap().iter().all(|it| it.is_voter));
    // With nobody else left, no test dials an address that the fixture holds.
    joiner.move_leadership("joiner").and_then(|()| joiner.remove_member("founder")).unwrap();
    joiner.compact(offsets[2]).and_then(|_| joiner.close()).unwrap();
    keep("replica", &sandbox, "joiner", &Transcript::default());
}
