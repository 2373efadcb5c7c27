//! What a log costs while nothing happens, and what still happens then.

use std::fs;

use serde_json::json;
use walnode::{Options, Store, StoreOptions};

use crate::common::{Sandbox, append, eventually, number, request, skip};
use crate::isolation::in_own_process;
use crate::other_states::Count;
use crate::router::{insist, nodes_in};

#[test]
fn idle_stores_have_no_thread_no_spare_and_three_descriptors_each() {
    if !fs::exists("/proc/self/task").unwrap() {
        return skip("there is no /proc to count threads in");
    }
    in_own_process(|sandbox| {
        let count = |what: &str| fs::read_dir(format!("/proc/self/{what}")).unwrap().count();
        let (threads, descriptors) = (count("task"), count("fd"));
        let options = StoreOptions::default().log(Options::default().max_segment_bytes(4 << 20));
        let open =
            |number| Store::<Count>::open(sandbox.path(&format!("{number}")), options.clone());
        let stores: Vec<_> = (0..20).map(|number| open(number).unwrap()).collect();
        for store in &stores {
            let (offset, pending) = store.submit("a").unwrap();
            pending.wait().and_then(|()| store.read(offset)).unwrap();
        }
        (0..40).for_each(|_| _ = stores[0].append([7; 50_000]).unwrap());

        eventually("every thread has ended", || count("task") == threads);
        assert_eq!(count("fd"), descriptors + 3 * stores.len());
        assert!(!sandbox.path("0/spare.tmp").exists());
        stores.into_iter().for_each(|store| store.append("b").and_then(|_| store.close()).unwrap());
    });
}

#[test]
fn entries_expire_on_an_idle_node_and_while_it_is_stopped() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("--retain-age 1h");
    node.all_ok(["set a=1", "secret"].map(append));
    node.close();
    let mut node = sandbox.node("--retain-age 1h");
    assert_eq!(node.scan(0).len(), 2);
    node.close();

    let mut node = sandbox.node("--retain-age 50ms");
    for end in [2, 3] {
        eventually("they expire", || number(&node.ok(request("wal_info")), "first_offset") == end);
        node.ok(append("later"));
    }
    assert_eq!(node.ok(json!({"type": "read", "key": "a"}))["value"], "1");
    let exit = node.finish();
    assert!(exit.code == Some(0) && exit.stdout.is_empty(), "{exit:?}");
    // Whether all has expired by the time of the start depends on how soon that comes.
    let is_expected =
        |line: &str| line.contains("expired at once") || line.contains(": compacted ");
    assert!(exit.stderr.lines().all(is_expected), "{exit:?}");
    assert_eq!(sandbox.shell("grep -r secret data").finish().code, Some(1));
}

#[test]
fn expired_entries_leave_the_disks_of_all_members() {
    let sandbox = Sandbox::new();
    let mut nodes = nodes_in(&sandbox, "--retain-age 50ms");
    insist(&mut nodes, "n1", &append("secret"));
    let is_gone = || sandbox.shell("grep -r secret data").finish().code == Some(1);
    eventually("no file holds it", is_gone);
}
