//! Plays `fixtures/golden/*.in`. With `WALNODE_BLESS=1`, writes each `.out` instead of checking it.

use std::fs;
use std::path::{Path, PathBuf};

use crate::script::{Delivery, Script, unescape};

const CLEAN: Delivery = Delivery::Pipelined(unescape);

fn directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/golden")
}

fn scenarios() -> Vec<PathBuf> {
    let paths = fs::read_dir(directory()).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = paths.filter(|path| path.extension() == Some("in".as_ref())).collect();
    paths.sort();
    assert!(!paths.is_empty());
    paths
}

/// The first line at which two texts differ, if there is one.
fn difference(expected: &str, found: &str) -> Option<String> {
    let (mut expected, mut found) = (expected.lines(), found.lines());
    let pairs = (1..).map(|number| (number, expected.next(), found.next()));
    let mut pairs = pairs.take_while(|(_, expected, found)| expected.or(*found).is_some());
    let (number, expected, found) = pairs.find(|(_, expected, found)| expected != found)?;
    let (expected, found) = (expected.unwrap_or("(the end)"), found.unwrap_or("(the end)"));
    Some(format!("line {number}\nexpected: {expected}\n   found: {found}"))
}

#[test]
fn each_scenario_gives_its_transcript_pipelined_and_one_request_at_a_time() {
    let bless = std::env::var_os("WALNODE_BLESS").is_some_and(|value| value == "1");
    let mut failures = Vec::new();
    for path in scenarios() {
        let (text, expected_path) =
            (fs::read_to_string(&path).unwrap(), path.with_extension("out"));
        let script = Script::parse(&text);
        let (pipelined, stepwise) = (script.play(CLEAN), script.play(Delivery::OneAtATime));
        if bless {
            fs::write(&expected_path, &pipelined.0).unwrap();
        }
        let expected = fs::read_to_string(&expected_path).unwrap_or_default();
        for (how, difference) in [
            ("pipelined", difference(&expected, &pipelined.0)),
            ("one at a time", difference(&expected, &stepwise.0)),
            ("replies left out", difference(&pipelined.1.join("\n"), &stepwise.1.join("\n"))),
        ] {
            failures
                .extend(difference.map(|it| format!("{}, {how}, {it}", expected_path.display())));
        }
    }
    let advice = "if the change is meant, run `WALNODE_BLESS=1 cargo test --test golden`";
    assert!(failures.is_empty(), "{}\n\n{advice}", failures.join("\n\n"));
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

/// Each message over several lines, as `jq` prints it.
fn pretty(text: &str) -> Vec<u8> {
    let parse = |line| serde_json::from_str::<serde_json::Value>(line).unwrap();
    text.lines().flat_map(|line| format!("{:#}\n", parse(line)).into_bytes()).collect()
}

fn array(text: &str) -> serde_json::Value {
    text.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()).collect()
}

#[test]
fn input_in_any_form_that_people_give_has_the_same_transcript() {
    type Encode = fn(&str) -> Vec<u8>;
    let forms: [(&str, Encode); 18] = [
        ("CRLF", |text| text.replace('\n', "\r\n").into()),
        ("lone CR", |text| text.replace('\n', "\r").into()),
        ("blank lines", |text| text.replace('\n', "\n\n \t\n").into()),
        ("indentation", |text| format!("\t{}", text.replace('\n', "  \n    ")).into()),
        ("no final newline", |text| text.trim_end().into()),
        ("byte-order mark", |text| format!("\u{FEFF}{text}").into()),
        ("joined files", |text| text.replace('\n', "\n\u{FEFF}").into()),
        ("joined files without final newlines", |text| text.replace('\n', "\u{FEFF}").into()),
        ("PowerShell's UTF-16", |text| {
            utf16(&format!("\u{FEFF}{}", text.replace('\n', "\r\n")), u16::to_le_bytes)
        }),
        ("big-endian UTF-16", |text| utf16(&format!("\u{FEFF}{text}"), u16::to_be_bytes)),
        ("UTF-16 without its mark", |text| utf16(text, u16::to_le_bytes)),
        ("pretty-printed", pretty),
        ("an array on one line", |text| array(text).to_string().into()),
        ("an indented array", |text| format!("{:#}\n", array(text)).into()),
        ("an array in UTF-16", |text| utf16(&format!("{:#}", array(text)), u16::to_le_bytes)),
        ("commas", |text| text.replace('\n', ",\n").into()),
        ("comments", |text| format!("# one\n{}", text.replace('\n', " # two\n// three\n")).into()),
        ("record separators", |text| format!("\x1E{}", text.replace('\n', "\n\x1E")).into()),
    ];
    let text = fs::read_to_string(directory().join("tour.in")).unwrap();
    let script = Script::parse(&text);
    let clean = script.play(CLEAN).0;
    for (form, encode) in forms {
        if let Some(difference) = difference(&clean, &script.play(Delivery::Pipelined(encode)).0) {
            panic!("{form}, {difference}");
        }
    }
}
