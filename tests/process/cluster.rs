//! Three real processes, joined by their stdin and stdout.

use serde_json::json;

use crate::common::{Sandbox, append, init, request};
use crate::router::{NAMES, Nodes, insist, nodes_in};

#[test]
fn acknowledged_writes_survive_kill_9_of_the_leader_of_followers_and_of_all() {
    let sandbox = Sandbox::new();
    let flags = "--snapshot-every-entries 10 --retain-entries 0 --max-segment-bytes 2KiB --snapshot-chunk-bytes 256";
    let mut nodes = nodes_in(&sandbox, flags);
    let mut keys = 0;
    let mut write = |nodes: &mut Nodes, name| {
        for _ in 0..30 {
            let reply = insist(nodes, name, &append(format!("set key{keys}={keys}")));
            assert_eq!(reply["type"], "wal_append_ok", "{reply}");
            keys += 1;
        }
        // These are in flight when the kill comes.
        (0..100).for_each(|_| _ = nodes.send(name, append("set unawaited=1")).unwrap());
    };
    // Whoever leads, one of these rounds kills it.
    for (victim, survivor) in NAMES.into_iter().zip(NAMES.into_iter().cycle().skip(1)) {
        write(&mut nodes, victim);
        nodes.kill(victim);
        write(&mut nodes, survivor);
        nodes.start(victim).unwrap();
    }
    drop(nodes);

    let mut nodes = nodes_in(&sandbox, flags);
    for name in NAMES {
        for key in 0..keys {
            let reply =
                insist(&mut nodes, name, &json!({"type": "read", "key": format!("key{key}")}));
            assert_eq!(reply["value"], key.to_string(), "{name}: {reply}");
        }
    }
}

#[test]
fn a_member_without_peers_refuses_in_time_and_ends_cleanly() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("--election-timeout 100ms");
    let mut ask = |request| {
        node.send([request]);
        // Its calls to the other members come on the same output.
        std::iter::repeat_with(|| node.line().unwrap())
            .find(|line| !line.contains(r#""rpc":"#))
            .unwrap()
    };
    assert!(ask(init("n1", &NAMES)).contains("init_ok"));
    assert!(ask(append("set x=1")).contains(r#""code":11,"text":"there is no leader"#));
    assert!(ask(request("wal_stats")).contains(r#""role":"joining""#));
    assert_eq!(node.finish().code, Some(0));
}

#[test]
fn a_cluster_refuses_a_relaxed_sync_mode() {
    let sandbox = Sandbox::new();
    let refusal = sandbox.node("--sync none").ask(init("n1", &NAMES));
    assert!(refusal["code"] == 12 && refusal["text"].as_str().unwrap().contains("--sync always"));
}
