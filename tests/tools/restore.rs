//! `walnode restore`, from the directories of nodes that ran on stdin.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;

use serde_json::{Value, json};

use crate::data::{Data, Ran, walnode};

fn restore(from: &Path, to: &Path, flags: &[&str]) -> Ran {
    let mut command = walnode();
    command.arg("restore").arg(from).arg("--data-dir").arg(to).args(flags);
    command.output().unwrap().into()
}

#[test]
fn a_lone_node_is_restored_at_the_same_offsets_and_the_original_is_untouched() {
    let (from, to) = (Data::sample(), Data::empty());
    let send = json!({"type": "send", "key": "t", "msg": 7, "producer": "p", "sequence": 0});
    let commit = json!({"type": "commit_offsets", "offsets": {"t": 0}});
    let first_reply = from.node(&[send.clone(), commit]).expect(0).lines().remove(0);
    fs::remove_file(from.file("LOCK")).unwrap();
    let before = from.files();

    let report = restore(from.path(), to.path(), &[]).expect(0).stdout;
    assert!(
        report.contains("37 entries, offsets 5 to 41") && !report.contains("Warning"),
        "{report}"
    );
    assert_eq!(from.files(), before);
    to.run(&["verify"]).expect(0);
    for dump in [&["dump"][..], &["dump", "--state"]] {
        assert_eq!(to.run(dump).expect(0).stdout, from.run(dump).expect(0).stdout);
    }
    let replies = to.node(&[send, json!({"type": "wal_append", "payload": "x"})]).expect(0).lines();
    assert_eq!((&replies[0], &replies[1]["offset"]), (&first_reply, &json!(42)));
}

#[test]
fn directories_of_format_version_1_are_restored_whole() {
    for name in ["compacted", "topics", "member"] {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format/v1").join(name);
        let to = Data::empty();
        let report = restore(&fixture, to.path(), &[]).expect(0).stdout.replace('\n', " ");
        assert_eq!(report.contains("may never have been committed"), name == "member", "{report}");

        let transcript = fs::read_to_string(fixture.with_extension("jsonl")).unwrap();
        let lines: Vec<Value> = transcript.lines().map(|it| it.parse().unwrap()).collect();
        // The files are written anew, so what is said of segments may differ.
        let is_about_files = |request: &Value| request["type"] == "wal_segment_info";
        for [request, expected] in lines.as_chunks().0.iter().filter(|it| !is_about_files(&it[0])) {
            let reply = to.node(std::slice::from_ref(request)).expect(0).json();
            for (field, value) in expected.as_object().unwrap() {
                assert!(field == "segments" || reply[field] == *value, "{request} got {reply}");
            }
        }
    }
}

#[test]
fn a_running_nodes_directory_is_refused_and_a_killed_ones_is_taken() {
    let (from, to) = (Data::empty(), Data::empty());
    let mut node = walnode().arg("--data-dir").arg(from.path()).spawn().unwrap();
    writeln!(node.stdin.as_mut().unwrap(), r#"{{"type":"wal_append","payload":"set x=1"}}"#)
        .unwrap();
    BufReader::new(node.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    let refusal = restore(from.path(), to.path(), &[]);
    node.kill().unwrap();
    node.wait().unwrap();
    assert!(refusal.expect(1).stderr.contains("`walnode backup`"));
    assert!(!to.file("").exists());

    restore(from.path(), to.path(), &[]).expect(0);
    assert_eq!(to.node(&[json!({"type": "read", "key": "x"})]).expect(0).json()["value"], "1");
}

#[test]
fn damage_is_refused_with_what_to_do() {
    let (from, to) = (Data::sample(), Data::empty());
    from.damage_entry(7);
    let refusal = restore(from.path(), to.path(), &[]).expect(1).stderr;
    assert!(refusal.contains("offset 7") && refusal.contains("`walnode repair`"), "{refusal}");
    assert!(!to.file("").exists());
}

#[test]
fn nothing_is_overwritten_and_nothing_is_written_inside_the_original() {
    let (from, occupied) = (Data::sample(), Data::sample());
    let before = (from.files(), occupied.files());
    assert!(restore(from.path(), occupied.path(), &[]).expect(1).stderr.contains("not empty"));
    for inside in [from.path(), &from.file("deeper")] {
        assert!(restore(from.path(), inside, &[]).expect(1).stderr.contains("lies within"));
    }
    let among_files = restore(from.path(), &occupied.file(""), &[]).expect(1).stderr;
    assert!(among_files.contains("within the files of a node"), "{among_files}");
    assert_eq!((from.files(), occupied.files()), before);
}

#[test]
fn an_interrupted_restore_passes_for_no_log_until_it_is_run_again() {
    let (from, to) = (Data::sample(), Data::empty());
    restore(from.path(), to.path(), &[]).expect(0);
    fs::write(to.file("INCOMPLETE"), "").unwrap();
    for tool in [&["verify"][..], &["inspect"], &["dump"], &["repair", "--apply"]] {
        assert!(to.run(tool).expect(1).stderr.contains("run it again"), "{tool:?}");
    }
    assert!(to.node(&[json!({"type": "wal_info"})]).expect(1).stderr.contains("run it again"));
    restore(from.path(), to.path(), &[]).expect(0);
    to.run(&["verify"]).expect(0);
}

#[test]
fn names_and_members_that_make_no_sense_are_bad_usage() {
    let (from, to) = (Data::sample(), Data::empty());
    for flags in [
        &["--name", "../up"][..],
        &["--cluster", "n1"],
        &["--cluster", "n1=no-port"],
        &["--cluster", "n1=0.0.0.0:7470"],
        &["--cluster", "n1=127.0.0.1:0"],
        &["--cluster", "n1=a:1,n2=b:1"],
        &["--cluster", "n1=a:1", "--name", "n2"],
    ] {
        restore(from.path(), to.path(), flags).expect(2);
    }
    assert_eq!(fs::read_dir(to.path()).unwrap().count(), 0);
}
