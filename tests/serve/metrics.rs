//! `serve --metrics`: what the pages say, also when things go wrong.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::UNIX_EPOCH;

use serde_json::json;

use crate::common::{PATIENCE, Sandbox, append, eventually, number, request, skip};
use crate::rig::{Cluster, Port, Server};
use crate::secured::{run, tls_flags};

pub const FLAG: &str = "--metrics 127.0.0.1:0";

/// The pages of one server.
pub struct Pages(String);

impl Pages {
    pub fn of(server: &Server) -> Self {
        let log = server.log();
        let (_, rest) = log.split_once("/health are at ").unwrap();
        Self(rest.split_whitespace().next().unwrap().to_owned())
    }

    fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.0).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    /// The status and the body.
    fn exchange(&self, request: &str) -> (u16, String) {
        let (mut stream, mut response) = (self.connect(), String::new());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
    }

    fn get(&self, path: &str) -> (u16, String) {
        self.exchange(&format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"))
    }

    /// `name` is without its prefix, and with its labels.
    pub fn value(&self, name: &str) -> Option<f64> {
        let (text, prefix) = (self.get("/metrics").1, format!("walnode_{name} "));
        text.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
    }

    #[track_caller]
    pub fn await_value(&self, name: &str, value: u64) {
        eventually(&format!("{name} is {value}"), || self.value(name) == Some(value as f64));
    }

    #[track_caller]
    pub fn await_health(&self, status: u16, words: &str) {
        eventually(&format!("/health is {status}, with {words:?}"), || {
            let (found, body) = self.get("/health");
            found == status && body.contains(words)
        });
    }
}

/// A lone node with TLS.
fn secured_server(sandbox: &Sandbox) -> Server {
    run(sandbox, "walnode certs tls --member lone=127.0.0.1");
    Server::start(sandbox, &format!("--name lone {FLAG} {}", tls_flags("tls", "lone")))
}

#[test]
fn promtool_accepts_the_metrics_of_a_lone_node_a_leader_and_a_follower() {
    let cluster = Cluster::start(2, FLAG);
    if cluster.sandbox.shell("promtool --version").finish().code != Some(0) {
        return skip("promtool is absent; Debian has it in the package prometheus");
    }
    let lone = secured_server(&cluster.sandbox);
    cluster.servers[0].connect().ask(append("x"));
    for server in cluster.servers.iter().chain([&lone]) {
        let pages = Pages::of(server);
        pages.await_value("responsive", 1);
        let mut promtool = cluster.sandbox.shell("promtool check metrics");
        promtool.send_bytes(pages.get("/metrics").1.as_bytes());
        let exit = promtool.finish();
        assert!(exit.code == Some(0) && exit.stderr.is_empty(), "{exit:?}");
    }
}

#[test]
fn the_docs_list_every_metric_and_no_other() {
    let cluster = Cluster::start(2, FLAG);
    let secured = secured_server(&cluster.sandbox);
    let mut served = BTreeSet::new();
    // The free space may come late, and only a leader knows the others' lag.
    eventually("all are served", || {
        for server in cluster.servers.iter().chain([&secured]) {
            let (_, text) = Pages::of(server).get("/metrics");
            let names = text.lines().filter_map(|it| it.strip_prefix("# TYPE ")?.split(' ').next());
            served.extend(names.map(str::to_owned));
        }
        ["walnode_disk_free_bytes", "walnode_replication_lag_entries"]
            .iter()
            .all(|it| served.contains(*it))
    });
    let rows = include_str!("../../docs/monitoring.md").lines();
    let has_type = |row: &&str| {
        ["gauge", "counter", "histogram"].iter().any(|it| row.contains(&format!("` | {it} |")))
    };
    let names =
        rows.filter(has_type).filter_map(|row| row.strip_prefix("| `")?.split(['`', '{']).next());
    assert_eq!(served, names.map(str::to_owned).collect());
}

#[test]
fn the_expiry_of_the_certificate_is_shown_and_follows_a_renewal() {
    let sandbox = Sandbox::new();
    let server = secured_server(&sandbox);
    let days_left = || {
        let expiry = Pages::of(&server).value("certificate_expiry_timestamp_seconds").unwrap();
        ((expiry - UNIX_EPOCH.elapsed().unwrap().as_secs_f64()) / 86_400.0).round()
    };
    assert_eq!(days_left(), 1825.0);
    run(&sandbox, "rm tls/lone.*; walnode certs tls --member lone=127.0.0.1 --days 7");
    server.signal("HUP");
    server.await_log("reloaded");
    assert_eq!(days_left(), 7.0);
}

#[test]
fn a_lone_nodes_metrics_follow_what_it_does_and_show_no_user_data() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, FLAG);
    let (pages, mut client) = (Pages::of(&server), server.connect());
    for _ in 0..5 {
        client.ok(json!({"type": "send", "key": "secret-topic", "msg": "secret-message"}));
    }
    client.ok(json!({"type": "wal_compact", "snapshot_at_offset": 2}));
    client.ok(request("wal_snapshot"));
    pages.await_health(200, "ok");
    let syncs = number(&client.ok(request("wal_stats")), "syncs");
    for (name, value) in [
        ("first_offset", 2),
        ("next_offset", 5),
        ("applied_offset", 5),
        ("snapshot_offset", 5),
        ("snapshots_taken_total", 2),
        ("commit_duration_seconds_count", 5),
        ("sync_duration_seconds_count", syncs),
        ("is_leader", 1),
        ("connections", 1),
        ("damage_found_total", 0),
    ] {
        pages.await_value(name, value);
    }
    eventually("there is free space", || pages.value("disk_free_bytes") > Some(0.0));
    assert!(syncs >= 5 && !pages.get("/metrics").1.contains("secret"));

    sandbox.damage("walnode-data/n1/00000005.snap", "secret-topic");
    pages.await_value("damage_found_total", 1);
}

#[test]
fn a_member_shows_lag_and_leaders_and_is_healthy_only_with_a_majority() {
    let mut cluster = Cluster::start(3, FLAG);
    let leader = cluster.leader(0);
    let (survivor, third) = ((leader + 1) % 3, (leader + 2) % 3);
    let pages = Pages::of(&cluster.servers[survivor]);
    pages.await_health(200, "ok");
    pages.await_value("has_leader", 1);

    let mut changes = None;
    eventually("the metrics are fresh", || {
        changes = pages.value("leader_changes_total");
        changes.is_some()
    });
    cluster.servers[leader].kill();
    eventually("another leads", || {
        let (name, mut client) =
            (format!("n{}", survivor + 1), cluster.servers[survivor].connect());
        client.ask(json!({"type": "member_lead", "name": name}));
        client.ask(append("x"));
        let lag = pages.value(&format!("replication_lag_entries{{member=\"n{}\"}}", leader + 1));
        lag > Some(0.0) && pages.value("leader_changes_total") > changes
    });

    cluster.servers[third].kill();
    pages.await_health(503, "");
    pages.await_value("has_leader", 0);
    cluster.servers[leader].restart();
    pages.await_health(200, "ok");
}

#[test]
fn a_founder_is_live_while_it_waits_for_the_others() {
    let (sandbox, own, absent) = (Sandbox::new(), Port::free(), Port::free());
    let flags = format!("--listen {0} --cluster n1={0},n2={1}", own.address, absent.address);
    let server = Server::start(&sandbox, &format!("{flags} {FLAG}"));
    let pages = Pages::of(&server);
    assert_eq!(pages.get("/live"), (200, "ok\n".to_owned()));
    assert_eq!(pages.get("/health").0, 503);
}

#[test]
fn damage_that_a_member_heals_is_counted() {
    let mut cluster = Cluster::start(3, FLAG);
    let mut client = cluster.servers[0].connect();
    for payload in ["set precious=1", "set later=1"] {
        eventually("it is stored", || client.ask(append(payload))["type"] == "wal_append_ok");
    }
    cluster.await_serving(0);
    cluster.servers[0].stop();
    cluster.sandbox.damage("walnode-data/n1/00000000.log", "precious");
    cluster.servers[0].restart();
    let pages = Pages::of(&cluster.servers[0]);
    pages.await_value("damage_healed_total", 1);
    pages.await_health(200, "ok");
}

#[test]
fn clients_that_are_silent_or_wrong_keep_no_health_check_out() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, FLAG);
    let pages = Pages::of(&server);
    let silent: Vec<_> = (0..100).map(|_| pages.connect()).collect();
    pages.await_health(200, "ok");
    assert_eq!(pages.get("/").0, 404);
    assert_eq!(pages.exchange("HEAD /metrics HTTP/1.1\r\n\r\n"), (200, String::new()));
    assert_eq!(pages.exchange("POST /health HTTP/1.1\r\n\r\n").0, 405);
    assert_eq!(pages.exchange("{\"type\":\"wal_compact\"}\n").0, 400);
    assert_eq!(pages.get(&"a".repeat(20_000)).0, 431);
    for mut stream in silent {
        assert_eq!(stream.read(&mut [0]).unwrap(), 0, "the server closes it");
    }
}

#[test]
fn a_metrics_port_that_is_taken_stops_the_start() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let flags = format!("--name n2 --listen 127.0.0.1:0 --metrics {}", server.address);
    let exit = sandbox.walnode(&format!("serve {flags}")).finish();
    assert!(exit.code == Some(1) && exit.stderr.contains("for --metrics"), "{exit:?}");
}

/// Kills a tracer when dropped, since the process that it holds could not end otherwise.
struct Tracer(usize);

impl Drop for Tracer {
    fn drop(&mut self) {
        let _ = Command::new("sh").args(["-c", &format!("kill -s KILL {}", self.0)]).status();
    }
}

#[test]
fn the_pages_answer_while_the_disk_hangs() {
    // Each thread's syncs hang from its 30th on. `-D` leaves the server as the test's own child.
    const STRACE: &str = "strace -D -f -o /dev/null -e trace=fdatasync -e inject=fdatasync:delay_enter=600s:when=30+";
    let sandbox = Sandbox::new();
    if sandbox.shell(&format!("{STRACE} true")).finish().code != Some(0) {
        return skip("strace is absent, or cannot trace here");
    }
    let mut command = sandbox.command("sh");
    command.args(["-c", &format!("exec {STRACE} walnode serve --listen 127.0.0.1:0 {FLAG}")]);
    let server = Server::spawn(command);
    let _tracer = Tracer(server.process_figure("TracerPid").filter(|&pid| pid > 0).unwrap());
    let (pages, mut client) = (Pages::of(&server), server.connect());
    pages.await_value("responsive", 1);
    // A request that looks at the files keeps two writes from sharing a sync.
    client.send((0..40).flat_map(|_| [append("x"), request("wal_info")]));
    pages.await_health(503, "has not answered");
    pages.await_value("responsive", 0);
    assert!(pages.value("next_offset").is_some());
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_unhealthy_until_there_is_room_again() {
    crate::isolation::on_small_disk("size=8m", |sandbox| {
        let server = Server::start(sandbox, &format!("--data-dir data {FLAG}"));
        let (pages, mut client) = (Pages::of(&server), server.connect());
        let entry = append("x".repeat(50_000));
        assert!((0..1000).any(|_| client.ask(entry.clone())["code"] == 11));
        pages.await_health(503, "full");
        assert_eq!(client.ok(request("cluster_status"))["members"][0]["health"], "stalled");
        client.ok(request("wal_compact"));
        pages.await_health(200, "ok");
        assert_eq!(client.ok(request("cluster_status"))["members"][0]["health"], "healthy");
    });
}

#[cfg(target_os = "linux")]
#[test]
fn a_member_whose_disk_is_full_says_so_while_the_others_go_on() {
    crate::isolation::on_small_disk("size=4m", |sandbox| {
        let small = format!("--data-dir {} {FLAG}", sandbox.path("data").display());
        let flags = |name: &str| if name == "n3" { small.clone() } else { String::new() };
        let cluster = Cluster::launch(Sandbox::new(), 3, flags);
        let mut client = cluster.servers[0].connect();
        for _ in 0..100 {
            client.insist(&append("x".repeat(50_000)));
        }
        Pages::of(&cluster.servers[2]).await_health(503, "nearly full");
        eventually("the others know", || {
            client.ask(request("cluster_status"))["members"][2]["health"] == "stalled"
        });
    });
}
