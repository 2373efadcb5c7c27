//! `walnode status` and `walnode member`.

use serde_json::json;

use super::{parse, run};
use crate::common::{Sandbox, append, eventually};
use crate::rig::{Cluster, Port, Server};

#[test]
fn a_lone_server_is_its_own_leader_and_is_found_behind_an_address_that_is_down() {
    let (sandbox, down) = (Sandbox::new(), Port::free());
    let server = Server::start(&sandbox, "");
    server.connect().ok(append("x"));
    let script = format!("WALNODE_SERVER={},{} walnode status", down.address, server.address);
    let exit = sandbox.shell(&script).finish();
    let rows: Vec<Vec<_>> = exit.stdout.iter().map(|it| it.split_whitespace().collect()).collect();
    assert_eq!(exit.code, Some(0), "{exit:?}");
    assert_eq!(rows[0].join(" "), "NAME ADDRESS ROLE TERM FIRST NEXT APPLIED LAG HEALTH");
    assert_eq!(rows[1..], [["n1", &server.address, "leader", "0", "0", "1", "1", "0", "healthy"]]);

    let exit = run(&sandbox, &format!("status --server {}", down.address));
    assert!(exit.code == Some(1) && exit.stderr.contains(&down.address), "{exit:?}");
}

#[test]
fn a_list_of_addresses_that_spans_two_clusters_is_warned_of() {
    let [one, other] = [(); 2].map(|()| Cluster::start(1, ""));
    assert_eq!((one.leader(0), other.leader(0)), (0, 0));
    let both = format!("status --server {},{}", one.addresses(), other.addresses());
    let warning = format!("{} belongs to the cluster", other.addresses());
    eventually("it warns", || run(&one.sandbox, &both).stderr.contains(&warning));

    let same = format!("status --server {0},{0}", one.addresses());
    assert_eq!(run(&one.sandbox, &same).stderr, "");
    let misplaced = run(&one.sandbox, "--data-dir data status");
    assert!(misplaced.stderr.contains("flags go after the command"), "{misplaced:?}");
}

#[test]
fn a_dead_member_holds_up_no_command_however_long_the_election_timeout() {
    // The others wait 5 s to hear how it is, which is longer than a command bears silence.
    let mut cluster = Cluster::start(3, "--election-timeout 20s");
    let leader = cluster.leader(0);
    let dead = (leader + 1) % 3;
    cluster.servers[dead].kill();
    let asked = &cluster.servers[leader];
    let exit = run(&cluster.sandbox, &format!("status --json --server {}", asked.address));
    assert_eq!(exit.code, Some(0), "{exit:?}");
    assert_eq!(parse(&exit.stdout[0])["members"][dead]["health"], "unreachable");

    let brief = asked.connect().ok(json!({"type": "cluster_status", "brief": true}));
    assert_eq!(brief["members"][dead]["address"], *cluster.servers[dead].address);
    assert!(brief["leader"].is_string() && brief["members"][dead]["health"].is_null(), "{brief}");
}

#[test]
fn the_leadership_moves_and_a_dead_member_is_removed_but_not_the_majority() {
    let mut cluster = Cluster::start(3, "");
    let server = format!("--server {}", cluster.addresses());
    let command = |cluster: &Cluster, words| run(&cluster.sandbox, &format!("{words} {server}"));
    let status = |cluster: &Cluster| parse(&command(cluster, "status --json").stdout[0]);

    for (lead, name) in [("member lead n3", "n3"), ("member lead n2", "n2")] {
        eventually("the member leads", || {
            assert_eq!(command(&cluster, lead).code, Some(0));
            status(&cluster)["leader"] == name
        });
    }
    let unknown = command(&cluster, "member remove n9");
    assert!(unknown.code == Some(1) && unknown.stderr.contains("n9"), "{unknown:?}");

    cluster.servers[0].kill();
    eventually("n1 is missed", || status(&cluster)["members"][0]["health"] == "unreachable");
    let refused = command(&cluster, "member remove n3");
    assert!(refused.code == Some(1) && refused.stderr.contains("majority"), "{refused:?}");
    let removed = command(&cluster, "member remove n1");
    assert_eq!(removed.code, Some(0), "{removed:?}");
    eventually("two are left", || status(&cluster)["members"].as_array().unwrap().len() == 2);

    cluster.servers[1].kill();
    let exit = command(&cluster, "status");
    assert_eq!((exit.code, exit.stdout.len()), (Some(1), 3), "{exit:?}");
}
