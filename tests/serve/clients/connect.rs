//! `walnode connect` with a lone server.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::go_betweens::Cutter;
use super::parse;
use crate::common::{Exit, Node, Sandbox, append};
use crate::rig::{Port, Server};

fn connect(sandbox: &Sandbox, address: &str, flags: &str) -> Node {
    sandbox.walnode(&format!("connect --server {address} {flags}"))
}

fn pipe(mut process: Node, input: &[u8]) -> Exit {
    process.send_bytes(input);
    process.finish()
}

#[test]
fn it_prints_what_a_node_on_stdin_prints_for_every_form_of_input() {
    let text = [
        "\u{FEFF}{\"src\":\"c0\",\"dest\":\"n1\",\"body\":{\"type\":\"init\",\"msg_id\":1,",
        r#"  "node_id":"n1","node_ids":["n1"]}}"#,
        "# a comment",
        r#"{"type":"wal_append","payload":"set x=é\u009b","msg_id":-7,"label":{"sequence":1}}"#,
        r#"[{"type":"write","key":[1,"#,
        "// within",
        r#"2],"value":1.50,"producer":null,"sequence":null},"#,
        r#"{"type":"read","key":[1,2]}]"#,
        "set x=1",
        r#"{"type":"wal_append","payload":"broken off"#,
        r#"{"type":"wal_append","payload":7} {"type":"wal_apend"} {"type":"read_ok"}"#,
        r#"{"type":"wal_compact","offset":1}"#,
        r#"{"type":"cas","key":"x","from":0,"to":1} {"type":"cas","key":"y","from":0,"to":1}"#,
        r#"{"type":"send","key":"k","msg":1,"producer":"mine","sequence":1}"#,
        r#"{"type":"send","key":"k","msg":0,"producer":"mine","sequence":0}"#,
        r#"{"type":"send","key":"k","msg":0,"producer":"mine","sequence":0}"#,
        r#"{"src":"c1","dest":"n1","body":{"type":"echo","echo":"\"msg_id\":3}","body":1}}"#,
        r#"{"type":"wal_scan","offset":0,"wait_ms":60000}"#,
    ]
    .join("\r\n");
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for input in [text.as_bytes(), &utf16] {
        let sandbox = Sandbox::new();
        let server = Server::start(&sandbox, "");
        let expected = pipe(sandbox.node(""), input);
        let found = pipe(connect(&sandbox, &server.address, ""), input);
        assert_eq!(expected.stdout.len(), 14);
        assert_eq!(found.stdout, expected.stdout);
        assert_eq!((found.code, found.stderr), (Some(0), expected.stderr));
    }
}

fn random_request(random: &mut fastrand::Rng, own_sequence: &mut u64) -> Value {
    let (key, value) = (random.u8(..3), random.u8(..3));
    match random.u8(..12) {
        0 => json!({"type": "read", "key": key}),
        1 => json!({"type": "cas", "key": key, "from": random.u8(..3), "to": value}),
        2 => json!({"type": "partition_info", "topic": "none", "partition": 0}),
        3 => json!({"type": "write", "key": key}),
        4 | 5 => {
            *own_sequence += 1;
            let sequence = *own_sequence - 1;
            json!({"type": "send", "key": "k", "msg": value, "producer": "p", "sequence": sequence})
        }
        6 | 7 => json!({"type": "write", "key": key, "value": value}),
        _ => append(random.u32(..).to_string()),
    }
}

#[test]
fn cut_connections_change_no_reply() {
    for seed in 0..3 {
        let (mut random, mut own_sequence) = (fastrand::Rng::with_seed(seed), 0);
        let line = |_| format!("{}\n", random_request(&mut random, &mut own_sequence));
        let input: String = (0..500).map(line).collect();
        let sandbox = Sandbox::new();
        let server = Server::start(&sandbox, "--sync none");
        let cutter = Cutter::start(&server.address, seed, 2000);

        let found = pipe(connect(&sandbox, &cutter.address, ""), input.as_bytes());
        assert_eq!(found.code, Some(0), "seed {seed}: {}", found.stderr);
        assert_eq!(found.stdout, pipe(sandbox.node(""), input.as_bytes()).stdout, "seed {seed}");
        assert!(cutter.connections() > 30);
    }
}

#[test]
fn writes_that_are_too_large_are_refused_and_the_others_land_in_order() {
    // Some pass only the limit of an entry, and some that of a message.
    let padding = |number: usize| [0, 0, 0, 300, 0, 0, 0, 0, 300, 300, 0, 5000][number % 12];
    let payload = |number| format!("{number}{}", " ".repeat(padding(number)));
    let input: String = (0..120).map(|number| format!("{}\n", append(payload(number)))).collect();
    let small: Vec<_> = (0..120).filter(|&number| padding(number) == 0).map(payload).collect();
    for cut_bytes in [u64::MAX, 12_000] {
        let sandbox = Sandbox::new();
        let server = Server::start(&sandbox, "--max-entry-bytes 200 --sync none");
        let cutter = Cutter::start(&server.address, 1, cut_bytes);

        let exit = pipe(connect(&sandbox, &cutter.address, ""), input.as_bytes());
        assert_eq!((exit.code, exit.stdout.len()), (Some(0), 120), "{}", exit.stderr);
        for (number, reply) in exit.stdout.iter().enumerate() {
            assert_eq!(parse(reply)["code"].as_u64(), (padding(number) > 0).then_some(12));
        }
        assert_eq!(server.connect().payloads(0), small);
    }
}

#[test]
fn strict_runs_nothing_after_a_fault() {
    let too_large = append("x".repeat(300)).to_string();
    for fault in ["set x=1", r#"{"type":"wal_apend"}"#, &too_large] {
        let sandbox = Sandbox::new();
        let server = Server::start(&sandbox, "--max-entry-bytes 200");
        let input = format!("{}\n{fault}\n{}\n", append("before"), append("after"));
        let exit = pipe(connect(&sandbox, &server.address, "--strict"), input.as_bytes());
        assert_eq!(exit.code, Some(1));
        assert!(exit.stderr.contains("--strict stopped at line 2"), "{exit:?}");
        assert_eq!(server.connect().payloads(0), ["before"]);
    }
}

#[test]
fn an_idle_input_and_a_wait_may_outlast_the_timeout() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut idle = connect(&sandbox, &server.address, "--timeout 5s");
    idle.ok(append("first"));

    let started = Instant::now();
    let wait = br#"{"type":"wal_scan","offset":1,"wait_ms":7000}"#;
    let exit = pipe(connect(&sandbox, &server.address, "--timeout 5s"), wait);
    assert!(started.elapsed() >= Duration::from_secs(7));
    assert_eq!(exit.stdout, [r#"{"type":"wal_scan_ok","entries":[],"next_offset":1,"msg_id":0}"#]);
    assert_eq!(idle.ok(append("second"))["offset"], 1);
    idle.close();
}

#[test]
fn a_wait_ends_with_an_entry_or_with_the_next_request() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut client = connect(&sandbox, &server.address, "");
    let wait = |offset| json!({"type": "wal_scan", "offset": offset, "wait_ms": 86_400_000});

    client.send([wait(0)]);
    server.connect().ok(append("another's"));
    assert_eq!(client.reply()["entries"][0]["payload"], "another's");

    client.send([json!({"type": "echo", "echo": 1}), wait(1)]);
    assert_eq!(client.reply()["echo"], 1);
    client.send([append("its own")]);
    assert_eq!(client.reply()["entries"], json!([]));
    assert_eq!(client.reply()["offset"], 1);
    client.close();
}

#[test]
fn it_waits_for_a_server_and_gives_up_on_one_that_hangs_naming_the_last_line_stored() {
    let (sandbox, port) = (Sandbox::new(), Port::free());
    let mut client = connect(&sandbox, &port.address, "--timeout 5s");
    let server = Server::start(&sandbox, &format!("--listen {}", port.address));
    client.all_ok([append("1"), append("2"), json!({"type": "wal_info"})]);

    server.signal("STOP");
    client.send([append("4"), append("5")]);
    let exit = client.wait();
    assert_eq!((exit.code, exit.stdout.len()), (Some(1), 0));
    assert!(exit.stderr.contains("no progress in 5s: 127.0.0.1"), "{exit:?}");
    let stored = "The last line known to be stored is 2; those up to line 5 may be";
    assert!(exit.stderr.contains(stored), "{exit:?}");
}

#[test]
fn it_stops_at_a_server_that_has_lost_what_it_acknowledged() {
    let (sandbox, port) = (Sandbox::new(), Port::free());
    let mut server = Server::start(&sandbox, &format!("--listen {}", port.address));
    let mut client = connect(&sandbox, &port.address, "");
    client.ok(append("lost"));
    server.kill();
    std::fs::remove_dir_all(sandbox.path("walnode-data")).unwrap();
    server.restart();

    client.send([append("next")]);
    let exit = client.wait();
    assert_eq!(exit.code, Some(1));
    assert!(exit.stderr.contains("does not know of writes that it acknowledged"), "{exit:?}");
    assert!(server.connect().payloads(0).is_empty());
}

#[test]
fn a_signal_leaves_no_write_in_doubt() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let input: String = (0..200_000).map(|_| format!("{}\n", append("x"))).collect();
    std::fs::write(sandbox.path("input"), input).unwrap();
    // The input stays open after its last line.
    let script = "mkfifo pipe; cat input >pipe & exec walnode connect <>pipe --server";
    let mut client = sandbox.shell(&format!("{script} {}", server.address));
    client.reply();
    client.signal("TERM");

    let exit = client.wait();
    let stored = server.connect().payloads(0).len();
    assert_eq!((exit.code, exit.stdout.len() + 1), (Some(1), stored));
    let report = format!("stored is {stored}, and no other write is in doubt");
    assert!(exit.stderr.contains(&report), "{}", exit.stderr);
}

#[test]
fn a_closed_output_is_no_success() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let connect = format!("walnode connect --server {}; echo status $? >&2", server.address);
    let script = format!("yes '{}' | ({connect}) | head -n 1", append("x"));
    let exit = sandbox.shell(&script).finish();
    assert!(exit.stderr.contains("cannot write to stdout"), "{exit:?}");
    assert!(exit.stderr.contains("known to be stored is") && exit.stderr.contains("status 1"));
}

#[test]
fn an_input_without_any_request_is_no_success_unless_it_is_empty() {
    let (sandbox, port) = (Sandbox::new(), Port::free());
    let exit = pipe(connect(&sandbox, &port.address, ""), b"set x=1\nset y=2\n");
    assert!(exit.code == Some(1) && exit.stderr.contains("holds no request"), "{exit:?}");
    connect(&sandbox, &port.address, "").close();
}
