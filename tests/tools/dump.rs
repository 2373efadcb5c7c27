//! `walnode dump`.

use serde_json::json;
use walnode::{
    Entry, Log, Options, Replica, ReplicaOptions, SnapshotReader, SnapshotWriter, StateMachine,
    Store, StoreOptions,
};

use crate::data::{Data, payload};

#[test]
fn both_ends_of_the_range_are_included() {
    let data = Data::sample();
    let ran = data.run(&["dump", "--from", "9", "--to", "21"]).expect(0);
    assert_eq!(ran.offsets(), Vec::from_iter(9..=21));
    assert_eq!(ran.lines()[0], json!({"offset": 9, "payload": payload(9)}));
    assert_eq!(data.run(&["dump"]).expect(0).offsets(), Vec::from_iter(5..40));
    assert_eq!(data.run(&["dump", "--from", "40"]).expect(0).stdout, "");
    assert!(data.run(&["dump", "--from", "4"]).expect(1).stderr.contains("the log starts at 5"));
    data.run(&["dump", "--from", "9", "--to", "8"]).expect(2);
}

#[test]
fn damage_is_named_and_the_entries_around_it_are_printed() {
    let data = Data::sample();
    data.damage_entry(31);
    let ran = data.run(&["dump", "--from", "30"]).expect(1);
    assert_eq!(ran.offsets(), [30, 32, 33, 34, 35, 36, 37, 38, 39]);
    assert!(ran.stderr.contains("offset 31") && ran.stderr.contains("walnode verify"), "{ran:?}");
    data.run(&["dump", "--to", "30"]).expect(0);

    data.run(&["repair", "--apply"]).expect(0);
    let lost = data.run(&["dump", "--from", "31", "--to", "31"]).expect(0).json();
    assert_eq!(lost, json!({"offset": 31, "kind": "lost", "payload": ""}));
}

#[test]
fn no_control_character_reaches_the_terminal() {
    let data = Data::empty();
    let text = "set \x1b[2J\x7f=\u{9b}31m\r";
    let log = Log::open(data.path(), Options::default()).unwrap();
    log.append_batch(&[text.as_bytes(), b"\x1b\xff"]).unwrap();
    log.close().unwrap();
    let of_a_node = Data::empty();
    of_a_node.node(&[json!({"type": "wal_append", "payload": text})]).expect(0);
    let (entries, state) =
        (data.run(&["dump"]).expect(0), of_a_node.run(&["dump", "--state"]).expect(0));
    for printed in [&entries.stdout, &state.stdout] {
        assert!(!printed.chars().any(|it| it.is_control() && it != '\n'), "{printed:?}");
    }
    let expected =
        [json!({"offset": 0, "payload": text}), json!({"offset": 1, "payload_base64": "G/8="})];
    assert_eq!(entries.lines(), expected);
}

#[test]
fn the_state_is_keys_then_partitions_then_committed_offsets_each_in_order() {
    let data = Data::empty();
    data.node(&[
        json!({"type": "send", "key": "t", "msg": 1}),
        json!({"type": "write", "key": "b", "value": [1]}),
        json!({"type": "wal_compact"}),
        json!({"type": "send", "key": "t", "msg": 2}),
        json!({"type": "commit_offsets", "offsets": {"t": 1}}),
        json!({"type": "wal_append", "payload": "set a=x"}),
    ])
    .expect(0);
    let expected = [
        json!({"type": "key", "key": "a", "value": "x"}),
        json!({"type": "key", "key": "b", "value": [1]}),
        json!({"type": "partition", "topic": "t", "partition": 0, "start_offset": 1, "end_offset": 2}),
        json!({"type": "committed", "group": "default", "topic": "t", "partition": 0, "offset": 1}),
    ];
    assert_eq!(data.run(&["dump", "--state"]).expect(0).lines(), expected);
}

#[test]
fn the_state_of_a_program_that_embeds_the_library_is_not_made_up() {
    #[derive(Clone, Default)]
    struct Nothing;
    impl StateMachine for Nothing {
        type Output = ();
        fn apply(&mut self, _: Entry<'_>) {}
        fn snapshot(&self, _: &mut SnapshotWriter) -> walnode::Result<()> {
            Ok(())
        }
        fn restore(_: &mut SnapshotReader) -> walnode::Result<Self> {
            Ok(Self)
        }
    }
    let [log, store, replica] = [(); 3].map(|()| Data::empty());
    Log::open(log.path(), Options::default()).unwrap().append("set a=1").unwrap();
    Store::<Nothing>::open(store.path(), StoreOptions::default())
        .unwrap()
        .append("set a=1")
        .unwrap();
    let options = ReplicaOptions::new("a", "127.0.0.1:0").found_alone();
    Replica::<Nothing>::open(replica.path(), options).unwrap().close().unwrap();
    for data in [log, store, replica] {
        let ran = data.run(&["dump", "--state"]).expect(1);
        assert!(ran.stdout.is_empty() && ran.stderr.contains("through the library"), "{ran:?}");
        data.run(&["dump"]).expect(0);
    }
}

#[test]
fn a_node_that_has_lost_its_name_in_a_repair_still_has_a_state() {
    let data = Data::empty();
    data.node(&[json!({"type": "write", "key": "b", "value": 1})]).expect(0);
    ["metadata1", "metadata2"].iter().for_each(|it| std::fs::remove_file(data.file(it)).unwrap());
    data.run(&["repair", "--apply"]).expect(0);
    assert_eq!(data.run(&["dump", "--state"]).expect(0).json()["key"], "b");
}
