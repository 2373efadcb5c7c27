use proptest::prelude::*;

use super::*;
use crate::protocol::request::{Request, Session};

const ECHO_1: &str = r#"{"src":"c1","dest":"n1","body":{"type":"echo","echo":1}}"#;
const ECHO_2: &str = r#"{"type":"echo","echo":[{"é":2}]}"#;
const PRETTY_2: &str =
    "{\n  \"type\": \"echo\",\n  \"echo\": [\n    {\n      \"é\": 2\n    }\n  ]\n}";
const BOTH: [&str; 2] = ["1", r#"[{"é":2}]"#];

/// What `input` gives when it arrives `piece_bytes` at a time: echoed values, codes, or bad lines.
fn framed_in_pieces(input: &[u8], piece_bytes: usize) -> Vec<String> {
    let (mut framer, mut out) = (Framer::new(Arc::new(1000.into())), Vec::new());
    input
        .chunks(piece_bytes)
        .chain([&[][..]])
        .for_each(|piece| framer.feed(piece, &mut |message| out.push(message)));
    let describe = |incoming| match incoming {
        Incoming::Request { request: Ok(Request::Session(Session::Echo(value))), .. } => {
            value.text().to_owned()
        }
        Incoming::Request { request: Err(failure), .. } => format!("error {}", failure.code as u8),
        Incoming::Unanswerable { line_number, .. } => format!("line {line_number}"),
        _ => "other".to_owned(),
    };
    out.into_iter().map(describe).collect()
}

fn framed(input: impl AsRef<[u8]>) -> Vec<String> {
    let whole = framed_in_pieces(input.as_ref(), usize::MAX);
    assert_eq!(whole, framed_in_pieces(input.as_ref(), 1), "how the input is cut must not matter");
    whole
}

#[test]
fn line_ends_blank_lines_indentation_and_byte_order_marks_change_nothing() {
    for between in ["\n", "\r\n", "\r", "\n\n \t\n  ", "\n\u{FEFF}", "", "\u{FEFF}"] {
        assert_eq!(framed(format!("\u{FEFF}{ECHO_1}{between}{ECHO_2}")), BOTH, "{between:?}");
    }
}

#[test]
fn utf16_is_read_in_either_order_with_or_without_its_mark() {
    for mark in ["", "\u{FEFF}"] {
        let text = format!("{mark}{ECHO_1}\r\n{mark}{ECHO_2}\r\n");
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(framed(text.encode_utf16().flat_map(order).collect::<Vec<_>>()), BOTH);
        }
    }
}

#[test]
fn a_message_may_span_lines_indented_or_not() {
    assert_eq!(framed(format!("{ECHO_1}\n{PRETTY_2}\n")), BOTH);
    assert_eq!(framed(format!("{ECHO_1}\n{}\n", PRETTY_2.replace("  ", ""))), BOTH);
    assert_eq!(
        framed("{\"src\":\"c\",\"dest\":\"n\",\"body\":\n  {\"type\":\"echo\",\"echo\":1}\n}"),
        ["1"]
    );
}

#[test]
fn a_line_cut_anywhere_never_swallows_the_next_message() {
    for broken in [ECHO_1, ECHO_2] {
        for (cut, _) in broken.char_indices().skip(1) {
            for (good, echoed) in [(ECHO_1, BOTH[0]), (ECHO_2, BOTH[1]), (PRETTY_2, BOTH[1])] {
                let input = format!("{}\n{good}\n", &broken[..cut]);
                assert_eq!(framed(&input), ["line 1", echoed], "{input}");
                // Nor may it wait for the end of input.
                let mut out = Vec::new();
                Framer::new(Arc::new(1000.into()))
                    .feed(input.as_bytes(), &mut |message| out.push(message));
                assert_eq!(out.len(), 2, "{input}");
            }
        }
    }
}

#[test]
fn bytes_that_are_not_text_are_refused_and_never_replaced() {
    assert_eq!(
        framed(b"{\"type\":\"echo\",\"echo\":\"caf\xE9\"}\n\xFF\xFF\n"),
        ["error 12", "line 2"]
    );
    assert_eq!(framed(r#"{"type":"echo","echo":"\ud800"}"#), ["error 12"]);
    let unpaired = r#"{"type":"echo","echo":"?"}"#
        .encode_utf16()
        .map(|unit| if unit == 63 { 0xD800 } else { unit });
    assert_eq!(framed(unpaired.flat_map(u16::to_le_bytes).collect::<Vec<_>>()), ["error 12"]);
}

#[test]
fn an_oversized_line_is_reported_before_it_ends_and_is_not_held() {
    let (mut framer, mut out) = (Framer::new(Arc::new(1000.into())), Vec::new());
    for _ in 0..100 {
        framer.feed(&[b'x'; 300], &mut |message| out.push(message));
    }
    assert!(framer.undecided.is_empty() && framer.open.unwrap().into_text().is_none());
    assert_eq!(out.len(), 1);
    assert_eq!(framed(format!("{}\n{ECHO_1}", "x".repeat(1001))), ["line 1", "1"]);
    assert_eq!(framed(format!("{{\"a\":[\n{}{ECHO_1}", "1234567,\n".repeat(111))), ["line 1", "1"]);
}

#[test]
fn an_object_inside_a_skipped_message_is_never_taken_for_a_request() {
    let inside = PRETTY_2.replace('\n', "\n    ");
    for trouble in [
        format!("\"one long line\": \"{}\",", "x".repeat(1000)),
        "\"many\": \"short lines\",\n  ".repeat(100),
        "\"unclosed\": \"string,".to_owned(),
        format!("\"no comma\": [\n    1\n    {inside}\n  ],"),
    ] {
        let input = format!("{{\n  {trouble}\n  \"list\": [\n    {inside}\n  ]\n}}\n{ECHO_1}");
        assert_eq!(framed(input), ["line 1", "1"], "{trouble}");
    }
}

#[test]
fn a_value_with_a_body_on_a_line_of_its_own_is_not_a_new_message() {
    let input = "{\"type\":\"echo\",\"echo\":[\n  {\"body\":{}}\n]}";
    assert_eq!(framed(input), [r#"[{"body":{}}]"#]);
}

#[test]
fn arrays_commas_comments_and_record_separators_change_nothing() {
    let indented = PRETTY_2.replace('\n', "\n  ");
    for input in [
        format!("[{ECHO_1},{ECHO_2}]"),
        format!("[\n  {ECHO_1},\n  {indented}\n]\n"),
        format!("[{ECHO_1}, {PRETTY_2}]"),
        format!("[ {ECHO_1}\n, {ECHO_2},\n]"),
        format!("[][{ECHO_1}]\n\u{FEFF}[[{ECHO_2}]]"),
        format!("{ECHO_1},\n{PRETTY_2},\n"),
        format!("# {ECHO_2}\n{ECHO_1} // it's \"one\n  // {{\n{ECHO_2} # two"),
        format!("[ # all\n{ECHO_1},\n{}]", PRETTY_2.replace('\n', "\n  // \"}\n")),
        format!("\x1E{ECHO_1}\n\x1E{PRETTY_2}\n"),
        format!("```json\n{ECHO_1}\n{ECHO_2}\n```\n"),
        format!("\x1E{ECHO_1}\x1E{ECHO_2}"),
    ] {
        assert_eq!(framed(&input), BOTH, "{input}");
    }
}

#[test]
fn the_limit_is_for_each_message_of_an_array_and_not_for_its_line() {
    assert_eq!(framed(format!("[{}]", [ECHO_1; 100].join(","))), ["1"; 100]);
    let large = format!(r#"{{"a":"{}","b":[{ECHO_2}]}}"#, "x".repeat(1000));
    assert_eq!(framed(format!("[{ECHO_1},{large},{ECHO_1}]")), ["1", "line 1", "1"]);
}

#[test]
fn a_bad_item_of_an_array_costs_only_itself() {
    for bad in ["7", r#""a,b""#, "null", "{'type':'echo'}", r#"{"type":}"#] {
        assert_eq!(framed(format!("[{ECHO_1},{bad},{ECHO_1}]")), ["1", "line 1", "1"], "{bad}");
    }
    for (cut, _) in ECHO_2.char_indices().skip(1) {
        let input = format!("[\n  {}\n  {ECHO_2},\n  {ECHO_1}\n]", &ECHO_2[..cut]);
        assert_eq!(framed(&input), ["line 2", BOTH[1], "1"], "{input}");
    }
}

#[test]
fn an_array_that_is_cut_short_is_reported() {
    assert_eq!(framed(format!("\n[\n{ECHO_1},\n")), ["1", "line 2"]);
    assert_eq!(framed(format!("[\n{ECHO_1},\n{{\"type\"")), ["1", "line 3"]);
}

#[test]
fn a_line_that_merely_starts_with_a_bracket_runs_nothing() {
    assert_eq!(
        framed(format!("[INFO] {ECHO_2}\n[1,{ECHO_2}]\n{ECHO_1}")),
        ["line 1", "line 2", "1"]
    );
}

#[test]
fn nesting_is_limited_to_128() {
    let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
    assert_eq!(framed(format!(r#"{{"type":"echo","echo":{}}}"#, nested(127))), [nested(127)]);
    assert_eq!(framed(format!(r#"{{"type":"echo","echo":{}}}"#, nested(128))), ["error 12"]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_message_after_any_garbage_is_answered(garbage in r#"[{}\[\]":,\\ \n\ra1#/\x1E]{0,40}"#) {
        let framed = framed(format!("{garbage}\n{ECHO_1}\n"));
        prop_assert!(framed.iter().any(|found| found == "1"));
    }
}
