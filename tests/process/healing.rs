//! Damage to the files of real processes: a cluster heals it, and a lone node reports it.

use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use serde_json::{Value, json};

use crate::common::{Sandbox, append, request};
use crate::router::{NAMES, insist, nodes_in};

/// Flips a bit of `text` in the first segment of `directory`, in place.
fn flip(directory: &Path, text: &str) {
    use std::os::unix::fs::FileExt;
    let path = directory.join("00000000.log");
    let byte = memchr::memmem::find(&fs::read(&path).unwrap(), text.as_bytes()).unwrap();
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(&[text.as_bytes()[0] ^ 1], byte as u64).unwrap();
}

/// Asks for the statistics until `name` has reached `count`.
fn wait_for(name: &str, count: u64, mut stats: impl FnMut() -> Value) -> Value {
    for _ in 0..1200 {
        let stats = stats();
        if stats[name].as_u64().unwrap() >= count {
            return stats;
        }
        thread::sleep(Duration::from_millis(50));
    }
    panic!("{name} never reaches {count}");
}

#[test]
fn with_another_entry_damaged_on_each_member_all_100_keys_stay() {
    let sandbox = Sandbox::new();
    let directory = |name: &str| sandbox.path("data").join(name);
    let mut nodes = nodes_in(&sandbox, "");
    for key in 0..100 {
        insist(&mut nodes, "n1", &append(format!("set key{key}={key}")));
    }
    let read = |key: u64| json!({"type": "read", "key": format!("key{key}")});
    NAMES.iter().for_each(|name| assert_eq!(insist(&mut nodes, name, &read(99))["value"], "99"));
    NAMES.iter().for_each(|name| nodes.kill(name));
    for (name, text) in NAMES.into_iter().zip(["key30=", "key50=", "key70="]) {
        flip(&directory(name), text);
    }

    NAMES.iter().for_each(|name| assert_eq!(nodes.start(name).unwrap()["type"], "init_ok"));
    wait_for("damage_healed", 1, || nodes.ask("n2", request("wal_stats")).unwrap());
    // This one is left for the scrub to find.
    flip(&directory("n2"), "key10=");
    for (name, count) in NAMES.into_iter().zip([1, 2, 1]) {
        wait_for("damage_healed", count, || nodes.ask(name, request("wal_stats")).unwrap());
        for key in 0..100 {
            assert_eq!(insist(&mut nodes, name, &read(key))["value"], key.to_string());
        }
        assert_eq!(walnode::verify(directory(name)).unwrap(), []);
    }
}

#[test]
fn a_lone_nodes_scrub_reports_cold_damage_unless_it_is_turned_off() {
    let (scrubbed, unscrubbed) = (Sandbox::new(), Sandbox::new());
    let start = |sandbox: &Sandbox, flags| {
        let mut node = sandbox.node(flags);
        node.ask(append("set cold=1"));
        node.ask(append("set later=1"));
        flip(&sandbox.path("data").join("n1"), "cold");
        node
    };
    let mut unscrubbed_node = start(&unscrubbed, "--scrub-rate 0");
    let mut node = start(&scrubbed, "--scrub-rate 1GiB");
    let stats = wait_for("damage_found", 1, || node.ask(request("wal_stats")));
    assert_eq!((&stats["damage_found"], &stats["damage_healed"]), (&json!(1), &json!(0)));
    assert_eq!(unscrubbed_node.ask(request("wal_stats"))["damage_found"], 0);
    let stderr = node.finish().stderr;
    assert!(
        stderr.contains("found damage in 00000000.log") && stderr.contains("offset 0"),
        "{stderr}"
    );
}
