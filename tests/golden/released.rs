//! A program that was written against a release keeps working: each reply that succeeded then has
//! all of its fields now. The transcripts in `fixtures/released` are never regenerated.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::script::{Delivery, Script, unescape};

/// Each line of the script, with the replies that the transcript shows below it.
fn exchanges(transcript: &str) -> Vec<(&str, Vec<Value>)> {
    let mut exchanges = Vec::new();
    for line in transcript.lines() {
        let Some(output) = line.strip_prefix("  ") else {
            exchanges.push((line, Vec::new()));
            continue;
        };
        // `_` masks a measurement, of which only the presence can be compared.
        if let Ok(reply) = serde_json::from_str(&output.replace("\":_", "\":0")) {
            exchanges.last_mut().expect("a transcript starts with a command").1.push(reply);
        }
    }
    exchanges
}

fn is_success(reply: &Value) -> bool {
    let body = reply.get("body").unwrap_or(reply);
    body["type"].as_str().is_some_and(|kind| kind.ends_with("_ok"))
}

/// Whether `found` is `expected`, but for fields that it adds.
fn includes(found: &Value, expected: &Value) -> bool {
    match (found, expected) {
        (Value::Object(found), Value::Object(expected)) => expected
            .iter()
            .all(|(name, field)| found.get(name).is_some_and(|found| includes(found, field))),
        (Value::Array(found), Value::Array(expected)) => {
            found.len() == expected.len()
                && found.iter().zip(expected).all(|(found, item)| includes(found, item))
        }
        _ => found == expected,
    }
}

#[test]
fn every_successful_reply_of_0_1_keeps_all_its_fields() {
    replay("0.1");
}

#[test]
fn every_successful_reply_of_0_2_keeps_all_its_fields() {
    replay("0.2");
}

/// Plays the scenarios of `release` to today's binary, and compares the replies.
fn replay(release: &str) {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/released").join(release);
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut checked = 0;
    for path in paths.filter(|path| path.extension() == Some("in".as_ref())) {
        let script = fs::read_to_string(&path).unwrap();
        let released = fs::read_to_string(path.with_extension("out")).unwrap();
        let (today, _) = Script::parse(&script).play(Delivery::Pipelined(unescape));
        let (released, today) = (exchanges(&released), exchanges(&today));
        assert_eq!(released.len(), today.len(), "{}", path.display());
        for ((request, expected), (_, found)) in released.iter().zip(&today) {
            for (index, expected) in expected.iter().enumerate().filter(|(_, it)| is_success(it)) {
                let found = found.get(index).unwrap_or(&Value::Null);
                let place = path.display();
                assert!(
                    includes(found, expected),
                    "{place}: {request}\n{expected}\nis now\n{found}"
                );
                checked += 1;
            }
        }
    }
    assert!(checked > 200, "only {checked} replies were compared");
}

#[test]
fn a_reply_may_gain_a_field_but_not_lose_or_change_one() {
    let released = json!({"entries": [{"offset": 1}]});
    assert!(includes(&json!({"entries": [{"offset": 1, "new": 2}], "new": 3}), &released));
    for changed in [json!({}), json!({"entries": []}), json!({"entries": [{"offset": 2}]})] {
        assert!(!includes(&changed, &released));
    }
}
