//! The offline tools, through the real binary.

#![cfg(feature = "node")]

mod beside_a_node;
mod data;
mod dump;
mod restore;
mod usage;

use serde_json::json;

use data::Data;

#[test]
fn inspect_shows_the_files_and_what_recovery_would_do() {
    let data = Data::sample();
    let report = data.run(&["inspect", "--json"]).expect(0).json();
    assert_eq!((&report["first_offset"], &report["next_offset"]), (&json!(5), &json!(40)));
    assert_eq!(report["node"], "n1");
    assert_eq!(report["snapshots"][0]["base"], true);
    assert_eq!(report["recovery"]["snapshot"], "00000020.snap");
    assert_eq!(report["recovery"]["replays"], json!({"first": 20, "last": 39}));
    let text = data.run(&["inspect"]).expect(0).stdout;
    assert!(text.contains("would load 00000020.snap, then replay offsets 20 to 39"), "{text}");
}

#[test]
fn inspect_still_shows_a_damaged_directory() {
    let data = Data::sample();
    let missing = data.segment_with(25);
    for name in [&missing, "metadata1", "metadata2"] {
        std::fs::remove_file(data.file(name)).unwrap();
    }
    let report = data.run(&["inspect", "--json"]).expect(1).json();
    assert_eq!(report["recovery"]["outcome"], "refuses");
    assert_eq!(report["next_offset"], 40);
    let mut segments = report["segments"].as_array().unwrap().iter();
    assert!(segments.any(|it| it["file"] == missing && it["status"] == "missing"), "{report}");
    assert!(data.run(&["inspect"]).stdout.contains("`walnode repair "));
}

#[test]
fn verify_lists_all_damage_with_its_place() {
    let data = Data::sample();
    data.flip("metadata2", 30);
    data.flip("00000020.snap", 70);
    let [first, second] = [7, 31].map(|offset| data.damage_entry(offset));
    let report = data.run(&["verify", "--json"]).expect(1).json();
    assert_eq!((&report["sound"], &report["last_intact_offset"]), (&json!(false), &json!(6)));
    let damage = report["damage"].as_array().unwrap();
    let files: Vec<_> = damage.iter().map(|it| it["file"].as_str().unwrap()).collect();
    assert_eq!(files, ["metadata2", "00000020.snap", &first.0, &second.0]);
    assert_eq!(damage[3]["byte"], second.1);
    assert_eq!(damage[3]["offsets"], json!({"first": 31, "last": 31}));
    assert_eq!(damage[3]["last_intact_offset"], 30);
    assert!(data.run(&["verify"]).stdout.contains("`walnode repair "));
}

#[test]
fn a_torn_tail_and_a_bad_index_are_only_notes() {
    let data = Data::sample();
    let newest = data.file(&data.segment_with(39));
    std::fs::write(&newest, [std::fs::read(&newest).unwrap(), b"half a batch".into()].concat())
        .unwrap();
    data.flip(&data.segment_with(15).replace(".log", ".index"), 3);
    let report = data.run(&["verify", "--json"]).expect(0).json();
    let kinds: Vec<_> = report["notes"].as_array().unwrap().iter().map(|it| &it["kind"]).collect();
    assert_eq!(kinds, ["bad_index", "torn_tail"]);
    assert_eq!(data.run(&["inspect", "--json"]).expect(0).json()["recovery"]["torn_bytes"], 12);
}

#[test]
fn repair_acts_only_with_apply_and_then_the_node_starts() {
    let data = Data::sample();
    data.damage_entry(31);
    let before = data.files();
    assert!(data.node(&[json!({"type": "wal_info"})]).expect(1).stderr.contains("walnode repair"));

    let plan = data.run(&["repair", "--json"]).expect(1).json();
    let lost =
        json!([{"offsets": {"first": 31, "last": 31}, "fate": "placeholder", "snapshot": null}]);
    assert_eq!((&plan["lost"], &plan["applied"]), (&lost, &json!(false)));
    assert!(plan["warnings"][0].as_str().unwrap().contains("`cas`"));
    assert_eq!(data.files(), before);

    let done = data.run(&["repair", "--apply", "--json"]).expect(0).json();
    assert_eq!(
        (&done["lost"], &done["applied"], &done["sound"]),
        (&lost, &json!(true), &json!(true))
    );
    assert!(String::from_utf8_lossy(&data.files()["repair-1.txt"]).contains("offset 31 (1 entry)"));
    data.run(&["verify"]).expect(0);
    assert!(data.run(&["repair", "--apply"]).expect(0).stdout.contains("nothing to repair"));
    let appended = data.node(&[json!({"type": "wal_append", "payload": "x"})]).expect(0).json();
    assert_eq!(appended["offset"], 40);
}
