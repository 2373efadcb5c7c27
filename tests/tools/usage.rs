//! What all of the tools have in common.

use std::fs;

use serde_json::json;

use crate::data::{Data, Ran, walnode};

const READERS: [&[&str]; 5] =
    [&["inspect"], &["verify"], &["dump"], &["dump", "--state"], &["repair"]];

#[test]
fn the_readers_create_and_change_nothing_and_show_no_bar_in_a_pipe() {
    let data = Data::sample();
    let index = data.segment_with(15).replace(".log", ".index");
    ["LOCK", &index].into_iter().for_each(|name| fs::remove_file(data.file(name)).unwrap());
    let before = data.files();
    for tool in READERS {
        assert_eq!(data.run(tool).expect(0).stderr, "");
    }
    assert_eq!(data.files(), before);
}

#[test]
fn a_directory_without_a_log_is_refused_and_not_created() {
    let data = Data::empty();
    assert!(data.run(&["verify"]).expect(1).stderr.contains("holds no log"));
    let absent = data.path().join("absent");
    Ran::from(walnode().args(["repair", "--apply"]).arg(&absent).output().unwrap()).expect(1);
    assert_eq!(fs::read_dir(data.path()).unwrap().count(), 0);
}

#[test]
fn several_nodes_need_a_choice() {
    let data = Data::sample();
    data.node(&[json!({"type": "init", "node_id": "n2", "node_ids": ["n2"]})]).expect(0);
    let asked = data.run(&["inspect"]).expect(2).stderr;
    assert!(
        asked.contains("choose one of") && asked.contains("n1") && asked.contains("n2"),
        "{asked}"
    );
    Ran::from(walnode().arg("inspect").arg(data.file("")).output().unwrap()).expect(0);
}

#[test]
fn an_unknown_format_version_is_refused_with_the_files_untouched() {
    for name in ["metadata2", "00000005.log", "00000005.snap"] {
        let data = Data::sample();
        data.damage_entry(31);
        let mut bytes = fs::read(data.file(name)).unwrap();
        bytes[8] = 200;
        let crc = crc32fast::hash(&bytes[..12]);
        bytes[12..16].copy_from_slice(&crc.to_le_bytes());
        fs::write(data.file(name), bytes).unwrap();
        let before = data.files();
        for tool in [&["inspect"][..], &["verify"], &["dump"], &["repair", "--apply"]] {
            assert!(
                data.run(tool).expect(1).stderr.contains("format version 200"),
                "{tool:?} on {name}"
            );
        }
        assert_eq!(data.files(), before);
    }
}

#[test]
fn a_closed_pipe_ends_quietly_and_does_not_hide_the_verdict() {
    let data = Data::sample();
    let run_unread = |tool: &[&str]| {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        Ran::from(walnode().args(tool).arg(data.path()).stdout(writer).output().unwrap())
    };
    for tool in READERS {
        assert_eq!(run_unread(tool).expect(0).stderr, "");
    }
    data.damage_entry(7);
    assert_eq!(run_unread(&["verify"]).expect(1).stderr, "");
}

#[test]
fn each_help_has_an_example() {
    for tool in ["inspect", "verify", "dump", "repair"] {
        let help = Ran::from(walnode().args([tool, "--help"]).output().unwrap()).expect(0).stdout;
        assert!(
            help.contains(&format!("  walnode {tool} data")) && help.contains("--json"),
            "{help}"
        );
    }
}

#[test]
fn the_cause_of_an_error_is_printed_once() {
    let output = std::process::Command::new(env!("CARGO_BIN_EXE_walnode"))
        .arg("verify")
        .arg(tempfile::tempdir().unwrap().path().join("missing"))
        .output()
        .unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(stderr.matches("os error").count(), 1, "{stderr}");
}
