//! Very many connections, and too few descriptors for them.

use std::net::TcpStream;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use crate::common::{Sandbox, append, eventually, request, skip};
use crate::rig::{Client, Port, Server};

/// A server that was started after `ulimit` with these options.
fn start_limited(sandbox: &Sandbox, ulimit: &str, flags: &str) -> Server {
    let mut command = sandbox.command("sh");
    command.args(["-c", &format!("ulimit {ulimit} && exec walnode serve {flags}")]);
    Server::spawn(command)
}

#[test]
fn ten_thousand_idle_connections_take_no_thread_and_little_memory() {
    const COUNT: usize = 10_000;
    const DESCRIPTORS: u64 = COUNT as u64 + 2000;
    let limit = getrlimit(Resource::Nofile);
    if limit.current.is_some_and(|current| current < DESCRIPTORS)
        && setrlimit(Resource::Nofile, Rlimit { current: Some(DESCRIPTORS), ..limit }).is_err()
    {
        return skip("`ulimit -Hn` is too low");
    }
    let sandbox = Sandbox::new();
    // The usual soft limit, which the server raises itself.
    let server = start_limited(&sandbox, "-Sn 1024", "--listen 127.0.0.1:0 --scrub-rate 0");
    let echo = |bytes| json!({"type": "echo", "echo": "x".repeat(bytes)});
    server.connect().ok(echo(32 << 10));
    let Some(before_kib) = server.process_figure("VmRSS") else { return skip("it needs /proc") };
    // Some have never spoken, and some have needed large buffers.
    let open = |index: usize| -> TcpStream {
        let mut idle = server.connect();
        match index % 10 {
            0 => drop(idle.ok(echo(32 << 10))),
            1..5 => idle.send([echo(1)]),
            _ => {}
        }
        idle.stream().try_clone().unwrap()
    };
    let _idle: Vec<_> = (0..COUNT).map(open).collect();
    assert_eq!(server.connect().ok(append("x"))["offset"], 0);
    let each_kib = server.process_figure("VmRSS").unwrap().saturating_sub(before_kib) / COUNT;
    assert!(each_kib < 12, "each takes {each_kib} KiB");
    assert!(server.process_figure("Threads") < Some(20));
}

#[test]
fn with_few_descriptors_clients_are_refused_and_the_log_and_the_members_keep_theirs() {
    let (sandbox, port) = (Sandbox::new(), Port::free());
    let flags = format!("--listen {0} --cluster n1={0} --max-segment-bytes 4KiB", port.address);
    let server = start_limited(&sandbox, "-n 128", &flags);
    server.await_log("for up to 64 connections");
    let mut client = server.connect();
    let read = json!({"type": "list_committed_offsets", "keys": []});
    client.insist(&read);

    let mut crowd: Vec<Client> = (0..200).map(|_| server.connect()).collect();
    let refusal = crowd.last_mut().unwrap().reply();
    assert!(refusal["code"] == 11 && refusal["text"].to_string().contains("limit of 64"));

    // More segments than there are descriptors, all of which are read again.
    let payloads: Vec<_> = (0..150).map(|index| format!("{index:03000}")).collect();
    payloads.iter().for_each(|payload| drop(client.ok(append(payload))));
    assert!(client.payloads(0) == payloads);
    client.ok(request("wal_snapshot"));
    let joiner = Server::start(&sandbox, &format!("--name n2 --join {}", server.address));
    joiner.await_serving();

    drop(crowd);
    eventually("a client gets in", || server.connect().ask(read.clone())["type"] != "error");
    assert!(!server.log().contains("open files"));
}
