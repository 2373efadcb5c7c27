//! `walnode connect` and `tail` while the members of a cluster fail and change.

use serde_json::json;

use super::{parse, run};
use crate::common::{Node, append, eventually, number, request};
use crate::rig::{Cluster, STEADY, Server};

/// Numbered appends through one `connect`, and a `tail` that follows them.
struct Load {
    connect: Node,
    tail: Node,
    sent: usize,
    offsets: Vec<u64>,
}

impl Load {
    fn start(cluster: &Cluster, writes_to: usize, reads_from: usize) -> Self {
        let start = |command, index: usize| {
            let server = &cluster.servers[index].address;
            cluster.sandbox.walnode(&format!("{command} --timeout 2m --server {server}"))
        };
        let (connect, tail) = (start("connect", writes_to), start("tail", reads_from));
        let mut load = Self { connect, tail, sent: 0, offsets: Vec::new() };
        // Each is given one address, and has learnt the others once it has been served.
        load.send(1);
        load.await_replies(1);
        assert_eq!(load.tail.reply()["payload"], "0");
        load
    }

    fn send(&mut self, count: usize) {
        self.connect.send((self.sent..self.sent + count).map(|line| append(line.to_string())));
        self.sent += count;
    }

    fn await_replies(&mut self, count: usize) {
        while self.offsets.len() < count {
            self.offsets.push(number(&self.connect.reply(), "offset"));
        }
    }

    /// Returns while writes are under way.
    fn surge(&mut self, count: usize) {
        let earlier = self.sent;
        self.send(count);
        self.await_replies(earlier + 1);
    }

    fn check(mut self, members: &[Server]) {
        self.await_replies(self.sent);
        let exit = self.connect.finish();
        assert_eq!((exit.code, exit.stdout.len()), (Some(0), 0), "{exit:?}");
        for (line, offset) in self.offsets.iter().enumerate().skip(1) {
            assert_eq!(self.tail.reply(), json!({"offset": offset, "payload": line.to_string()}));
        }
        assert_eq!(self.tail.kill().stdout, [""; 0]);
        let lines: Vec<_> = (0..self.sent).map(|line| line.to_string()).collect();
        for member in members {
            assert!(member.connect().payloads(0) == lines, "{} differs", member.address);
        }
    }
}

#[test]
fn piped_lines_land_once_and_in_order_while_the_leader_is_killed_three_times() {
    let mut cluster = Cluster::start(3, "");
    let leader = cluster.leader(0);
    let mut load = Load::start(&cluster, leader, (leader + 1) % 3);
    for _ in 0..3 {
        let leader = cluster.leader(0);
        load.surge(4000);
        cluster.servers[leader].kill();
        load.await_replies(load.sent);
        cluster.servers[leader].restart();
        cluster.await_serving(leader);
    }
    load.check(&cluster.servers);
}

#[test]
fn a_member_that_hangs_is_left_and_stores_nothing_twice_when_it_wakes() {
    let cluster = Cluster::start(3, "");
    let leader = cluster.leader(0);
    let mut load = Load::start(&cluster, leader, leader);
    cluster.servers[leader].signal("STOP");
    load.surge(3000);
    cluster.servers[leader].signal("CONT");
    cluster.await_serving(leader);
    load.surge(1000);
    load.check(&cluster.servers);
}

#[test]
fn all_founders_are_replaced_and_all_members_restarted_with_no_failed_request() {
    let mut cluster = Cluster::start(3, STEADY);
    let mut load = Load::start(&cluster, 0, 1);
    for founder in 0..3 {
        load.surge(1000);
        let joiner = cluster.join(&format!("n{}", founder + 4), founder, STEADY);
        let server = format!("--server {}", cluster.servers[joiner].address);
        eventually("the joiner votes", || {
            load.surge(50);
            let printed = run(&cluster.sandbox, &format!("status --json {server}")).stdout;
            let status = printed.first().map(|line| parse(line)).unwrap_or_default();
            status["members"][3]["role"].as_str().is_some_and(|role| role != "learner")
        });
        load.surge(1000);
        let exit = run(&cluster.sandbox, &format!("member remove n{} {server}", founder + 1));
        assert_eq!(exit.code, Some(0), "{exit:?}");
        load.surge(1000);
        cluster.servers[founder].kill();
    }
    for member in 3..6 {
        load.surge(1000);
        cluster.servers[member].stop();
        cluster.servers[member].restart();
        cluster.await_serving(member);
    }
    load.check(&cluster.servers[3..]);
}

#[test]
fn a_server_of_another_cluster_in_the_list_gets_no_request() {
    let (mut ours, other) = (Cluster::start(1, ""), Cluster::start(1, ""));
    let lone = Server::start(&other.sandbox, "--name lone");
    let servers = [&ours.servers[0], &other.servers[0], &lone].map(|it| &*it.address).join(",");
    // The first server to answer decides the cluster, so the others must not outrun ours.
    let signal_others = |name| [&other.servers[0], &lone].map(|it| it.signal(name));
    signal_others("STOP");
    let mut client = ours.sandbox.walnode(&format!("connect --timeout 5s --server {servers}"));
    client.ok(request("wal_info"));
    signal_others("CONT");
    ours.servers[0].kill();

    client.send([append("astray")]);
    let exit = client.wait();
    assert_eq!(exit.code, Some(1));
    assert!(exit.stderr.contains("it belongs to the cluster"), "{exit:?}");
    assert!(exit.stderr.contains("it belongs to the lone node"), "{exit:?}");
    assert!([&other.servers[0], &lone].iter().all(|it| it.connect().payloads(0).is_empty()));
}

#[test]
fn a_lone_node_at_the_head_of_a_clusters_addresses_is_left_out() {
    let cluster = Cluster::start(1, "");
    let lone = Server::start(&cluster.sandbox, "--name wiped");
    let servers = format!("--server {},{}", lone.address, cluster.addresses());
    // On a crowded machine the member may answer first, and the lone node is then never heard.
    let mut appends = 0;
    eventually("the lone node answers first", || {
        let mut client = cluster.sandbox.walnode(&format!("connect {servers}"));
        client.ok(append("for the cluster"));
        appends += 1;
        client.finish().stderr.contains(&format!("leaving out {}", lone.address))
    });
    assert_eq!(cluster.servers[0].connect().payloads(0), vec!["for the cluster"; appends]);
    let status = run(&cluster.sandbox, &format!("status --json {servers}"));
    assert_eq!(parse(&status.stdout[0])["members"][0]["name"], "n1");
}
