//! The fixtures as nodes on stdin open them.

use std::fs;

use serde_json::json;

use crate::common::{append, request};
use crate::fixture::{Fixture, files};
use crate::router::{NAMES, insist, nodes_in};

#[test]
fn a_lone_nodes_directories_open_whole() {
    let version_1 = ["v1/compacted", "v1/topics", "v1/killed", "v1/repaired"];
    for name in version_1.into_iter().chain(["v2/producers"]) {
        let fixture = Fixture::named(name);
        let sandbox = fixture.verified_copy();
        let mut node = sandbox.node("");
        fixture.check_replies(|request| node.ask(request.clone()));
        let exit = node.finish();
        assert!(exit.code == Some(0) && !exit.stderr.contains("torn"), "{name}: {exit:?}");
        assert_eq!(exit.stderr.contains("to format version 2"), version_1.contains(&name));
    }
}

#[test]
fn a_backup_is_restored_whole() {
    let fixture = Fixture::named("v2/backup");
    let sandbox = fixture.verified_copy();
    assert_eq!(sandbox.node("").ask(request("wal_info"))["code"], 12);
    assert_eq!(sandbox.walnode("restore data/n1 --data-dir restored").finish().code, Some(0));
    let mut node = sandbox.walnode("--data-dir restored");
    fixture.check_replies(|request| node.ask(request.clone()));
}

#[test]
fn a_killed_cluster_opens_whole_on_every_member() {
    for fixture in ["v1/cluster", "v2/cluster"].map(Fixture::named) {
        let sandbox = fixture.verified_copy();
        let mut nodes = nodes_in(&sandbox, "");
        for name in NAMES {
            fixture.check_replies(|request| insist(&mut nodes, name, request));
        }
        assert_eq!(insist(&mut nodes, "n3", &append("it goes on"))["type"], "wal_append_ok");
    }
}

#[test]
fn a_members_directory_opens_whole_and_brings_two_empty_members_back() {
    let fixture = Fixture::named("v1/member");
    let sandbox = fixture.verified_copy();
    let mut nodes = nodes_in(&sandbox, "");
    for name in ["n1", "n3"] {
        fixture.check_replies(|request| insist(&mut nodes, name, request));
    }

    // A write waits for the identity that the cluster has gained.
    assert_eq!(insist(&mut nodes, "n1", &append("upgraded"))["type"], "wal_append_ok");
    insist(&mut nodes, "n1", &json!({"type": "read", "key": "x"}));
    let identity = insist(&mut nodes, "n1", &request("wal_stats"))["cluster_id"].take();
    drop(nodes);
    let shown = sandbox.walnode("inspect data/n1").finish();
    let line = format!("Cluster    {}", identity.as_str().unwrap());
    assert!(format!("{shown:?}").contains(&line), "{shown:?}");
}

#[test]
fn an_unknown_version_in_any_file_is_refused_with_the_files_untouched() {
    let fixture = Fixture::named("v1/compacted");
    let versioned = files(fixture.path()).into_iter().filter(|(name, _)| !name.ends_with(".index"));
    for (name, mut bytes) in versioned {
        let sandbox = fixture.copy();
        bytes[8..12].copy_from_slice(&1000_u32.to_le_bytes());
        let crc = crc32fast::hash(&bytes[..12]);
        bytes[12..16].copy_from_slice(&crc.to_le_bytes());
        fs::write(sandbox.path("data/n1").join(&name), bytes).unwrap();
        let before = files(&sandbox.path("data/n1"));

        let mut node = sandbox.node("");
        let refusal = node.ask(request("wal_info"));
        let text = refusal["text"].as_str().unwrap_or_default();
        assert!(text.contains(&name) && text.contains("format version 1000"), "{refusal}");
        assert_eq!(node.finish().code, Some(1));
        assert_eq!(sandbox.walnode("repair data --apply").finish().code, Some(1));
        assert_eq!(files(&sandbox.path("data/n1")), before, "{name}");
    }
}
