//! The fixtures that a program wrote through the library.

use walnode::{Entry, Offset, SnapshotReader, SnapshotWriter, StateMachine};
use walnode::{Log, Options, Replica, ReplicaOptions, Store, StoreOptions};

use crate::common::{PATIENCE, request};
use crate::fixture::Fixture;

/// What was appended to each of these fixtures.
pub const PAYLOADS: [&[u8]; 5] = [b"first", b"", b"\x00\xff\x05", b"fourth", b"last"];

/// A state that is every payload so far.
#[derive(Clone, Default)]
pub struct History(Vec<Vec<u8>>);

impl StateMachine for History {
    type Output = ();

    fn apply(&mut self, entry: Entry<'_>) {
        self.0.push(entry.payload().to_vec());
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> walnode::Result<()> {
        self.0.iter().try_for_each(|payload| writer.put(payload))
    }

    fn restore(reader: &mut SnapshotReader) -> walnode::Result<Self> {
        let mut payloads = Vec::new();
        while let Some(item) = reader.next_item()? {
            payloads.push(item.to_vec());
        }
        Ok(Self(payloads))
    }
}

#[test]
fn a_log_in_reused_files_opens_whole_and_without_its_stale_bytes() {
    let sandbox = Fixture::named("v2/reused").verified_copy();
    let log = Log::open(sandbox.path("data/n1"), Options::default()).unwrap();
    assert!(log.entries(log.first_offset()).map(|it| it.unwrap().1).eq(PAYLOADS));
    for (offset, payload) in (log.first_offset().0..).map(Offset).zip(PAYLOADS) {
        assert_eq!(log.read(offset).unwrap(), payload);
    }
    assert!(!sandbox.files("data/n1", "").iter().any(|name| name.contains(".torn")));
}

#[test]
fn a_stores_directory_opens_whole() {
    for fixture in ["v1/store", "v2/store"].map(Fixture::named) {
        let sandbox = fixture.verified_copy();
        let store = Store::<History>::open(sandbox.path("data/n1"), StoreOptions::default());
        let store = store.unwrap();
        assert_eq!(store.state().0, PAYLOADS);
        assert_eq!((store.first_offset(), store.snapshot_offset()), (Offset(2), Some(Offset(4))));
        assert!(store.entries(Offset(2)).map(|it| it.unwrap().1).eq(PAYLOADS[2..].to_vec()));
        store.close().unwrap();
        assert_eq!(sandbox.node("").ask(request("wal_info"))["code"], 12);
    }
}

#[test]
fn a_node_knows_a_stores_directory_of_version_2_from_its_own() {
    let refusal = Fixture::named("v2/store").copy().node("").ask(request("wal_info"));
    assert!(refusal["text"].to_string().contains("`Store`"), "{refusal}");
}

#[test]
fn a_replicas_directory_opens_whole() {
    let sandbox = Fixture::named("v2/replica").verified_copy();
    let options = ReplicaOptions::new("joiner", "127.0.0.1:0");
    let replica = Replica::<History>::open(sandbox.path("data/n1"), options).unwrap();
    replica.wait_until_ready(PATIENCE).unwrap();
    assert_eq!(replica.with_state(|state| state.0.clone()).unwrap(), PAYLOADS);
    assert!(replica.members().unwrap().iter().map(|it| &it.name).eq(["joiner"]));
    replica.append("it goes on").and_then(|_| replica.close()).unwrap();
}
