//! A directory has one state machine. No other may replace its snapshots or cut its log.

use serde_json::json;
use walnode::{Entry, Error, Log, Offset, Options, SnapshotReader, SnapshotWriter};
use walnode::{StateMachine, Store, StoreOptions};

use crate::common::{Sandbox, append, request};

#[derive(Clone, Default)]
pub struct Count(pub u64);

impl StateMachine for Count {
    type Output = ();

    fn apply(&mut self, _: Entry<'_>) {
        self.0 += 1;
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> walnode::Result<()> {
        writer.put(self.0.to_string())
    }

    fn restore(reader: &mut SnapshotReader) -> walnode::Result<Self> {
        let text = String::from_utf8_lossy(reader.next_item()?.unwrap_or_default());
        text.parse().map(Self).map_err(Error::state_machine)
    }
}

fn open_store(sandbox: &Sandbox) -> walnode::Result<Store<Count>> {
    Store::open(sandbox.path("data/n1"), StoreOptions::default())
}

fn open_log(sandbox: &Sandbox) -> Log {
    Log::open(sandbox.path("data/n1"), Options::default()).unwrap()
}

#[test]
fn a_node_refuses_the_directory_of_a_store_even_one_that_began_as_a_log() {
    for began_as_a_log in [false, true] {
        let sandbox = Sandbox::new();
        if began_as_a_log {
            open_log(&sandbox);
        }
        open_store(&sandbox).unwrap().append_batch(&["a", "b"]).unwrap();
        let refusal = sandbox.node("").ask(request("wal_compact"));
        assert!(
            refusal["code"] == 12 && refusal["text"].to_string().contains("Store"),
            "{refusal}"
        );
        assert_eq!(open_store(&sandbox).unwrap().state().0, 2);
    }
}

#[test]
fn a_store_refuses_the_directory_of_a_node() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.node("");
    node.ok(append("set a=1"));
    node.close();
    assert!(matches!(open_store(&sandbox), Err(Error::WrongOwner { .. })));
    assert!(matches!(open_log(&sandbox).truncate_before(Offset(1)), Err(Error::Refused { .. })));
    assert_eq!(sandbox.node("").ok(json!({"type": "read", "key": "a"}))["value"], "1");
}

#[test]
fn a_bare_log_may_cut_only_what_no_state_depends_on() {
    let sandbox = Sandbox::new();
    let store = open_store(&sandbox).unwrap();
    store.append_batch(&["a"; 4]).and_then(|_| store.close()).unwrap();
    assert!(matches!(open_log(&sandbox).truncate_before(Offset(1)), Err(Error::Refused { .. })));
    let store = open_store(&sandbox).unwrap();
    store.snapshot().and_then(|_| store.append_batch(&["b"; 4])).unwrap();
    drop(store);

    let log = open_log(&sandbox);
    assert!(matches!(log.truncate_from(Offset(3)), Err(Error::Refused { .. })));
    log.truncate_from(Offset(4)).and_then(|()| log.append("c")).unwrap();
    drop(log);
    assert_eq!(open_store(&sandbox).unwrap().state().0, 5);
}

#[test]
fn a_node_that_only_reads_a_bare_log_leaves_it_one() {
    let sandbox = Sandbox::new();
    open_log(&sandbox).append_batch(&["a", "b"]).unwrap();
    let mut node = sandbox.node("");
    assert_eq!(node.scan(0).len(), 2);
    node.close();
    open_log(&sandbox).truncate_before(Offset(1)).unwrap();
}
