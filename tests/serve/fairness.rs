//! Requests that are within the limits, and costly. They must take no more than their share of a
//! server's memory, of its async thread, or of a page.

#![cfg(target_os = "linux")]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use serde_json::{Value, json};

use crate::common::{Sandbox, WALNODE, append, eventually, request};
use crate::rig::{Client, Cluster, STEADY, Server};

const MIB: usize = 1 << 20;
const BUDGET_BYTES: usize = 256 * MIB;

fn peak_bytes(server: &Server) -> usize {
    server.process_figure("VmHWM").unwrap() << 10
}

/// The CPU ticks that a server has used, which other processes do not add to as they do to time.
struct Ticks {
    all: u64,
    /// Of the thread that sends heartbeats and answers small requests.
    async_thread: u64,
}

fn ticks_during(server: &Server, work: impl FnOnce()) -> Ticks {
    let read = |path: String| -> u64 {
        let stat = fs::read_to_string(path).unwrap();
        let user_and_system = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
        user_and_system.map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    };
    let pid = server.pid();
    let now = || [format!("/proc/{pid}/stat"), format!("/proc/{pid}/task/{pid}/stat")].map(read);
    let before = now();
    work();
    let after = now();
    Ticks { all: after[0] - before[0], async_thread: after[1] - before[1] }
}

fn send(topic: &str, message: impl Into<Value>) -> Value {
    json!({"type": "send", "key": topic, "msg": message.into()})
}

/// A poll of topics whose names are numbers, which waits for a day.
fn waiting_poll(topics: usize) -> String {
    let offsets: BTreeMap<_, _> = (0..topics).map(|topic| (topic.to_string(), 0)).collect();
    format!("{}\n", json!({"type": "poll", "offsets": offsets, "wait_ms": 86_400_000}))
}

fn crowd(server: &Server, count: usize, input: &str) -> Vec<Client> {
    let mut clients: Vec<_> = (0..count).map(|_| server.connect()).collect();
    clients.iter_mut().for_each(|client| client.send_bytes(input.as_bytes()));
    clients
}

/// Takes all replies without parsing them.
fn bytes_until_closed(client: &Client) -> usize {
    client.close_input();
    std::io::copy(&mut client.stream(), &mut std::io::sink()).unwrap() as usize
}

/// Waits until the server has done all that it was asked, and uses no more CPU.
fn await_idle(server: &Server) {
    let pause = || std::thread::sleep(std::time::Duration::from_millis(200));
    eventually("the server is idle", || ticks_during(server, pause).all == 0);
}

#[test]
fn a_list_of_countless_empty_keys_is_refused_for_little_more_memory_than_its_text() {
    let cluster = Cluster::start(1, STEADY);
    let server = &cluster.servers[0];
    let keys = r#""","#.repeat(2_000_000);
    let line = format!("{{\"type\":\"list_committed_offsets\",\"keys\":[{keys}\"\"]}}\n");
    let (mut direct, before_bytes) = (server.connect(), peak_bytes(server));
    let mut relayed = cluster.sandbox.walnode(&format!("connect --server {}", server.address));
    direct.send_bytes(line.as_bytes());
    relayed.send_bytes(line.as_bytes());
    for reply in [direct.reply(), relayed.reply()] {
        assert!(
            reply["code"] == 12 && reply["text"].to_string().contains("100000 items"),
            "{reply}"
        );
    }
    assert!(peak_bytes(server) - before_bytes < 4 * line.len());
    relayed.ok(append("afterwards"));
}

#[test]
fn a_deep_key_costs_what_a_flat_one_does_and_leaves_the_async_thread_free() {
    let cluster = Cluster::start(1, STEADY);
    let (server, items) = (&cluster.servers[0], "0,".repeat(MIB));
    let [flat, deep] = [1, 60].map(|depth| {
        let (open, close) = (r#"{"a":["#.repeat(depth), "]}".repeat(depth));
        let line = format!("{{\"type\":\"read\",\"key\":{open}{items}0{close}}}\n");
        ticks_during(server, || assert_eq!(crowd(server, 1, &line)[0].reply()["code"], 20))
    });
    assert!(deep.all <= 3 * flat.all + 10, "{} ticks against {}", deep.all, flat.all);
    assert!(deep.async_thread <= deep.all / 3 + 5, "{} of {}", deep.async_thread, deep.all);
}

#[test]
fn polls_that_wait_for_other_topics_make_a_write_no_dearer() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--sync none --scrub-rate 0");
    let mut writer = server.connect();
    let mut write = || (0..100).for_each(|_| drop(writer.ok(send("other", 0))));
    let alone = ticks_during(&server, &mut write).all;
    let waiting = crowd(&server, 100, &waiting_poll(1000));
    await_idle(&server);
    let beside = ticks_during(&server, write).all;
    assert!(beside <= 3 * alone + 20, "{beside} ticks against {alone}");
    writer.ok(send("999", "news"));
    for mut client in waiting {
        assert_eq!(client.reply()["msgs"], json!({"999": [[0, "news"]]}));
    }
}

#[test]
fn waiting_polls_beyond_their_quota_are_refused_and_a_small_one_still_waits() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--scrub-rate 0");
    let before_bytes = peak_bytes(&server);
    let mut large = crowd(&server, 64, &waiting_poll(10_000));
    await_idle(&server);
    let mut small = crowd(&server, 1, &waiting_poll(1));
    await_idle(&server);
    server.connect().ok(send("0", "news"));
    assert_eq!(small[0].reply()["msgs"], json!({"0": [[0, "news"]]}));
    let replies: Vec<_> = large.iter_mut().map(Client::reply).collect();
    let refused = replies.iter().filter(|reply| reply["code"] == 11).count();
    let woken = replies.iter().filter(|reply| reply["msgs"]["0"][0][1] == "news").count();
    assert!(refused >= 10 && woken >= 40 && refused + woken == 64, "{refused} and {woken}");
    assert!(peak_bytes(&server) - before_bytes < BUDGET_BYTES);
}

/// Follows `topics` for so many polls, and returns those that got a message.
fn served(client: &mut Client, topics: &[String], polls: usize) -> BTreeSet<String> {
    let mut offsets: BTreeMap<_, _> = topics.iter().map(|topic| (topic.clone(), 0)).collect();
    for _ in 0..polls {
        let page = client.ok(json!({"type": "poll", "offsets": offsets}));
        for (topic, messages) in page["msgs"].as_object().unwrap() {
            assert_eq!(messages[0][0], offsets[topic]);
            *offsets.get_mut(topic).unwrap() += messages.as_array().unwrap().len();
        }
    }
    offsets.into_iter().filter(|(_, offset)| *offset > 0).map(|(topic, _)| topic).collect()
}

#[test]
fn topics_take_turns_when_a_page_cannot_hold_a_message_of_each() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--sync none");
    let mut client = server.connect();
    // The first page is full by its bytes, and the second by its entries.
    for (count, message_bytes) in [(20, 100_000), (1500, 1)] {
        let topics: Vec<_> = (0..count).map(|topic| format!("{count}-{topic}")).collect();
        let twice = topics.iter().chain(&topics);
        client.all_ok(twice.map(|topic| send(topic, "x".repeat(message_bytes))));
        assert!(served(&mut client, &topics, 1).len() < count);
        assert_eq!(served(&mut client, &topics, 2).len(), count);
    }
}

#[test]
fn a_lone_server_reads_a_backlog_on_another_thread_than_its_async_one() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--sync none --scrub-rate 0");
    let mut client = server.connect();
    // Reading such a message takes about as much work as the rest of a poll, which shows where it is done.
    client.ok(send("backlog", vec![0; 200_000]));
    let polls = format!("{}\n", json!({"type": "poll", "offsets": {"backlog": 0}})).repeat(40);
    let ticks = ticks_during(&server, || {
        let reader = crowd(&server, 1, &polls).remove(0);
        assert!(bytes_until_closed(&reader) > 40 * 400_000);
    });
    assert!(ticks.async_thread <= ticks.all / 5 + 2, "{} of {}", ticks.async_thread, ticks.all);
}

#[test]
fn readers_of_one_large_entry_stay_within_the_budget_and_all_get_it() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command(WALNODE);
    command.args(["serve", "--listen", "127.0.0.1:0", "--scrub-rate", "0"]);
    // Or glibc keeps freed blocks, and how many depends on which threads happened to do the work.
    command.env("MALLOC_MMAP_THRESHOLD_", MIB.to_string());
    let server = Server::spawn(command);
    let mut client = server.connect();
    client.ok(append("x".repeat(16 * MIB)));
    let before_bytes = server.process_figure("VmRSS").unwrap() << 10;
    let readers = crowd(&server, 20, "{\"type\":\"wal_read\",\"offset\":0}\n");
    let ticks = ticks_during(&server, || {
        std::thread::scope(|scope| {
            for reader in &readers {
                scope.spawn(|| assert!(bytes_until_closed(reader) > 16 * MIB));
            }
            client.ok(json!({"type": "echo", "echo": 1}));
        });
    });
    let grown_bytes = peak_bytes(&server) - before_bytes;
    assert!(grown_bytes < BUDGET_BYTES, "{} MiB", grown_bytes / MIB);
    assert!(ticks.async_thread <= ticks.all / 3, "{} of {}", ticks.async_thread, ticks.all);
}

#[test]
fn the_state_that_wal_recover_shows_is_cut_by_its_size_too() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--sync none");
    let mut client = server.connect();
    for (key, size_bytes) in [("a", 8 * MIB), ("b", 8 * MIB), ("c", 1)] {
        client.ok(json!({"type": "write", "key": key, "value": "x".repeat(size_bytes)}));
    }
    let reply = client.ok(request("wal_recover"));
    assert!(reply["state_truncated"] == true && reply["state"].as_object().unwrap().len() == 2);
}
