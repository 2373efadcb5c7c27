//! The fixtures as servers open them.
//!
//! A membership records addresses, and its members dial them. So each address here is a Unix socket
//! by a relative path, which lies in the sandbox wherever that is.

use serde_json::json;

use crate::common::{Node, Sandbox, append, eventually, request};
use crate::fixture::Fixture;

pub const FOUNDERS: &str = "--cluster n1=unix:n1.sock,n2=unix:n2.sock,n3=unix:n3.sock";

pub fn serve(sandbox: &Sandbox, name: &str, flags: &str) -> Node {
    let place = format!("--data-dir data --name {name} --listen unix:{name}.sock");
    sandbox.walnode(&format!("serve {place} {flags}"))
}

/// A client that waits for the server, and for its leader.
pub fn connect(sandbox: &Sandbox, name: &str) -> Node {
    sandbox.walnode(&format!("connect --server unix:{name}.sock --timeout 100s"))
}

/// Waits until the members are exactly `names`, and all are healthy and vote.
pub fn await_voters(client: &mut Node, names: &[&str]) {
    eventually("the members vote", || {
        let status = client.ok(request("cluster_status"));
        let members = status["members"].as_array().unwrap();
        members.iter().all(|it| it["role"] != "learner" && it["health"] == "healthy")
            && members.iter().map(|it| &it["name"]).eq(names)
    });
}

fn check_members(fixture: &Fixture, sandbox: &Sandbox, names: &[&str]) {
    for name in names {
        let mut client = connect(sandbox, name);
        fixture.check_replies(|request| client.ask(request.clone()));
        client.ok(append("it goes on"));
        await_voters(&mut client, names);
    }
}

#[test]
fn a_cluster_of_version_1_on_stdin_becomes_servers_whose_members_can_change() {
    let fixture = Fixture::named("v1/cluster");
    let sandbox = fixture.copy();
    let refusal = serve(&sandbox, "n1", "").wait();
    assert!(refusal.code == Some(1) && refusal.stderr.contains("--cluster"), "{refusal:?}");

    let _founders = ["n1", "n2", "n3"].map(|name| serve(&sandbox, name, FOUNDERS));
    check_members(&fixture, &sandbox, &["n1", "n2", "n3"]);
    let _joiner = serve(&sandbox, "n4", "--join unix:n2.sock");
    let mut client = connect(&sandbox, "n4");
    await_voters(&mut client, &["n1", "n2", "n3", "n4"]);
    client.ok(json!({"type": "member_remove", "name": "n1"}));
    check_members(&fixture, &sandbox, &["n2", "n3", "n4"]);
}

#[test]
fn servers_know_who_has_joined_and_who_was_removed_without_any_flag() {
    let fixture = Fixture::named("v2/servers");
    let sandbox = fixture.verified_copy();
    // Nobody is there to tell it, so its own files must.
    assert_eq!(serve(&sandbox, "n1", "").wait().code, Some(3));
    let _members = ["n2", "n3", "n4"].map(|name| serve(&sandbox, name, ""));
    check_members(&fixture, &sandbox, &["n2", "n3", "n4"]);
}

#[test]
fn a_restored_cluster_of_one_opens_whole_and_takes_a_joiner() {
    let fixture = Fixture::named("v2/restored");
    let sandbox = fixture.verified_copy();
    let _members = [serve(&sandbox, "n1", ""), serve(&sandbox, "n2", "--join unix:n1.sock")];
    check_members(&fixture, &sandbox, &["n1", "n2"]);
}
