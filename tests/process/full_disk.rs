//! A file system that is really full: a small tmpfs, mounted where only the test sees it.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use serde_json::{Value, json};

use crate::common::{Node, Sandbox, append, number, request};
use crate::isolation::on_small_disk;

/// Gives all free space to a file that is not the node's.
fn fill(sandbox: &Sandbox) {
    let mut file = File::options().append(true).create(true).open(sandbox.path("data/ballast"));
    let full = std::iter::repeat_with(|| file.as_mut().unwrap().write_all(&[1; 4096]));
    assert_eq!(full.filter_map(Result::err).next().unwrap().kind(), ErrorKind::StorageFull);
}

fn make_room(sandbox: &Sandbox) {
    fs::remove_file(sandbox.path("data/ballast")).unwrap();
}

/// What a client knows of its appends.
#[derive(Default)]
struct Client {
    sent: u64,
    acknowledged: Vec<(u64, String)>,
    /// Those that got error 13.
    uncertain: Vec<String>,
}

impl Client {
    /// Pipelines `count` appends, and returns the last reply.
    fn append(&mut self, node: &mut Node, count: u64) -> Value {
        let payloads: Vec<_> =
            (self.sent..self.sent + count).map(|index| format!("set k={index:1000}")).collect();
        self.sent += count;
        node.send(payloads.iter().map(append));
        let note = |payload| {
            let reply = node.reply();
            match reply["code"].as_u64() {
                None => self.acknowledged.push((number(&reply, "offset"), payload)),
                Some(13) => self.uncertain.push(payload),
                Some(code) => assert_eq!(code, 11, "{reply}"),
            }
            reply
        };
        payloads.into_iter().map(note).collect::<Vec<_>>().pop().unwrap()
    }

    fn append_until_refused(&mut self, node: &mut Node) {
        let refusal = (0..500).map(|_| self.append(node, 5)).find(|reply| reply["code"] == 11);
        let refusal = refusal.expect("the disk fills");
        assert!(refusal["text"].to_string().contains("No space left"), "{refusal}");
    }

    /// The log holds all that was acknowledged and nothing that was refused, and the state agrees.
    fn check(&self, node: &mut Node) {
        let entries = node.scan(0);
        for (offset, payload) in &self.acknowledged {
            assert!(entries[*offset as usize]["payload"] == *payload, "offset {offset}");
        }
        let is_uncertain = |entry: &&Value| self.uncertain.iter().any(|it| entry["payload"] == *it);
        assert_eq!(
            entries.len(),
            self.acknowledged.len() + entries.iter().filter(is_uncertain).count()
        );
        let value = node.ok(json!({"type": "read", "key": "k"}))["value"].take();
        assert!(entries.last().unwrap()["payload"] == format!("set k={}", value.as_str().unwrap()));
    }
}

#[test]
fn a_full_disk_loses_nothing_serves_reads_and_takes_writes_once_there_is_room() {
    on_small_disk("size=1m", |sandbox| {
        let (mut node, mut client) = (sandbox.node("--max-segment-bytes 32KiB"), Client::default());
        client.append(&mut node, 50);
        fill(sandbox);
        client.append_until_refused(&mut node);
        client.check(&mut node);
        // The node gives back its preallocated space when it runs out.
        fill(sandbox);
        let reply = node.ask(request("wal_snapshot"));
        assert!(reply["text"].to_string().contains("No space left"), "{reply}");
        client.check(&mut node);

        make_room(sandbox);
        assert_eq!(client.append(&mut node, 50)["type"], "wal_append_ok");
        client.check(&mut node);
        assert_eq!(node.finish().code, Some(0));
        client.check(&mut sandbox.node(""));
    });
}

#[test]
fn a_node_restarts_on_a_full_disk_however_it_ended() {
    on_small_disk("size=1m", |sandbox| {
        let mut client = Client::default();
        for flags in ["", "--max-segment-bytes 8KiB", "--max-segment-bytes 1", "--sync none"] {
            for end in [Node::kill, Node::finish] {
                let mut node = sandbox.node(flags);
                assert_eq!(client.append(&mut node, 3)["type"], "wal_append_ok", "{flags}");
                fill(sandbox);
                client.append_until_refused(&mut node);
                end(&mut node);
                fill(sandbox);

                let mut node = sandbox.node(flags);
                client.check(&mut node);
                client.append_until_refused(&mut node);
                make_room(sandbox);
                assert_eq!(client.append(&mut node, 3)["type"], "wal_append_ok", "{flags}");
                client.check(&mut node);
                assert_eq!(node.finish().code, Some(0));
            }
        }
    });
}

#[test]
fn a_log_that_has_filled_the_disk_by_itself_can_be_compacted_at_a_snapshot() {
    on_small_disk("size=1m", |sandbox| {
        let (mut node, mut client) = (sandbox.node("--max-segment-bytes 32KiB"), Client::default());
        client.append(&mut node, 500);
        node.ok(request("wal_snapshot"));
        client.append_until_refused(&mut node);
        node.ok(json!({"type": "wal_compact", "snapshot_at_offset": 500}));
        assert_eq!(client.append(&mut node, 100)["type"], "wal_append_ok");
    });
}
