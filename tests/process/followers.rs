//! Following a log from another process: `dump --follow`, and the examples that show how.

use std::fs;
use std::path::Path;

use serde_json::json;

use crate::common::{Node, Sandbox, WALNODE, append, eventually, init, request};

/// `cargo test` builds the examples. With `--test process`, run `cargo build --examples` first.
fn example(sandbox: &Sandbox, name: &str, arguments: &[&str]) -> Node {
    let program = Path::new(WALNODE).with_file_name("examples").join(name);
    Node::spawn(sandbox.command(program).args(arguments))
}

#[test]
fn dump_follows_a_node_through_rolls_compactions_and_a_kill() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("--max-segment-bytes 200");
    node.ok(append("entry 0"));
    let mut dump = sandbox.walnode("dump data --follow --to 29");
    for offset in 0..30 {
        if offset % 10 == 9 {
            node.ok(request("wal_compact"));
            node.kill();
            node = sandbox.node("--max-segment-bytes 200");
        }
        if offset > 0 {
            node.ok(append(format!("entry {offset}")));
        }
        assert_eq!(dump.reply(), json!({"offset": offset, "payload": format!("entry {offset}")}));
    }
    dump.close();
}

#[test]
fn dump_stops_following_once_nobody_reads_it() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(append("only"));
    node.close();
    let script = r#""$0" dump data --follow | head -1"#;
    let exit = Node::spawn(sandbox.command("sh").args(["-c", script, WALNODE])).finish();
    assert_eq!((exit.code, exit.stdout.len()), (Some(0), 1));
}

#[test]
fn dump_never_skips_compacted_entries_silently_nor_follows_a_member() {
    let sandbox = Sandbox::new();
    sandbox.node("").all_ok([append("a"), request("wal_compact")]);
    let exit = sandbox.walnode("dump data --follow --from 0").finish();
    assert!(exit.code == Some(1) && exit.stderr.contains("was compacted"), "{exit:?}");

    let mut member = sandbox.node("");
    member.send([init("n2", &["n2", "n3"])]);
    member.line();
    let exit = sandbox.walnode("dump data/n2 --follow").finish();
    assert!(exit.code == Some(1) && exit.stderr.contains("ask the cluster"), "{exit:?}");
}

#[test]
fn the_service_example_stores_each_order_and_shares_its_syncs() {
    let sandbox = Sandbox::new();
    let exit = example(&sandbox, "service", &["wal"]).finish();
    let words: Vec<_> = exit.stdout[0].split(' ').collect();
    assert!(exit.code == Some(0) && words[0] == "2000", "{exit:?}");
    assert!(words[5].parse::<u32>().unwrap() < 2000, "{exit:?}");
    assert_eq!(sandbox.walnode("dump wal").finish().stdout.len(), 2000);
}

#[test]
fn the_consumer_example_resumes_where_it_stopped() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    for offset in [0, 2] {
        node.ok(append("while it was away"));
        let mut consumer = example(&sandbox, "consumer", &["data/n1", "bookmark"]);
        assert_eq!(consumer.line().unwrap(), format!("{offset}: \"while it was away\""));
        node.ok(append("while it waits"));
        assert_eq!(consumer.line().unwrap(), format!("{}: \"while it waits\"", offset + 1));
        let saved =
            || fs::read_to_string(sandbox.path("bookmark")).unwrap() == (offset + 2).to_string();
        eventually("the bookmark is saved", saved);
        consumer.kill();
    }
}
