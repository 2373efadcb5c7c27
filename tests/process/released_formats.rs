//! Directories that a release wrote must open, whole, in every later one.
//!
//! Each under `fixtures/format/` comes with the requests that read it and the replies that they got
//! from that release. Neither is ever regenerated.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::cluster::{insist, nodes_in};
use crate::common::{Sandbox, append, request};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format/v1").join(name)
}

fn files(directory: &Path) -> BTreeMap<String, Vec<u8>> {
    let read = |entry: fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
    };
    fs::read_dir(directory)
        .unwrap()
        .map(Result::unwrap)
        .map(read)
        .filter(|(name, _)| name != "LOCK")
        .collect()
}

/// A sandbox with the fixture as `data/n1`.
fn copy(name: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    fs::create_dir_all(sandbox.path("data/n1")).unwrap();
    for (file, bytes) in files(&fixture(name)) {
        fs::write(sandbox.path("data/n1").join(file), bytes).unwrap();
    }
    sandbox
}

fn verified_copy(name: &str) -> Sandbox {
    let sandbox = copy(name);
    let exit = sandbox.walnode("verify data").finish();
    assert_eq!(exit.code, Some(0), "{exit:?}");
    sandbox
}

/// A later release may add fields to a reply.
fn check_replies(name: &str, mut ask: impl FnMut(&Value) -> Value) {
    let transcript = fs::read_to_string(fixture(name).with_extension("jsonl")).unwrap();
    let lines: Vec<Value> =
        transcript.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.len() > 4);
    for [request, expected] in lines.as_chunks().0 {
        let reply = ask(request);
        for (field, value) in expected.as_object().unwrap() {
            assert_eq!(reply[field], *value, "{request} got {reply}");
        }
    }
}

#[test]
fn a_lone_nodes_directories_open_whole() {
    for name in ["compacted", "topics"] {
        let sandbox = verified_copy(name);
        let mut node = sandbox.node("");
        check_replies(name, |request| node.ask(request.clone()));
        let exit = node.finish();
        assert!(exit.code == Some(0) && exit.stderr.contains("to format version 2"), "{exit:?}");
    }
}

#[test]
fn a_members_directory_opens_whole_and_brings_two_empty_members_back() {
    let sandbox = verified_copy("member");
    let mut nodes = nodes_in(&sandbox, "");
    for name in ["n1", "n3"] {
        check_replies("member", |request| insist(&mut nodes, name, request));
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
    let versioned =
        files(&fixture("compacted")).into_iter().filter(|(name, _)| !name.ends_with(".index"));
    for (name, mut bytes) in versioned {
        let sandbox = copy("compacted");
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
