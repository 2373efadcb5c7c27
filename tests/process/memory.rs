//! Far more input than the process has memory for.

#![cfg(target_os = "linux")]

use crate::common::{Node, Sandbox, append};

/// A node with this much address space, reading what `feed` prints and then the test's own input.
fn capped(sandbox: &Sandbox, cap_mebibytes: u64, flags: &str, feed: &str) -> Node {
    // Or glibc would reserve 64 MiB of addresses for each thread.
    let cap = format!("export MALLOC_ARENA_MAX=1; ulimit -v {}", cap_mebibytes << 10);
    sandbox.shell(&format!("({feed}; cat) | ({cap}; walnode --data-dir data {flags})"))
}

/// The node must report one line, go on, and count it at the end.
fn expect_one_report(mut node: Node, report: &str) {
    assert_eq!(node.ok(append("the next line"))["offset"], 0);
    let exit = node.finish();
    assert_eq!((exit.code, exit.stderr.lines().count()), (Some(0), 2), "{exit:?}");
    assert!(exit.stderr.contains("line 1: ") && exit.stderr.contains(report), "{exit:?}");
}

const LONG_LINE: &str = "head -c 400000000 /dev/zero; echo";

#[test]
fn a_line_over_the_limit_is_skipped_without_being_held() {
    let sandbox = Sandbox::new();
    expect_one_report(capped(&sandbox, 256, "", LONG_LINE), "limit of 134217728 bytes");
}

#[test]
fn a_line_that_memory_cannot_hold_is_skipped_even_below_the_limit() {
    let sandbox = Sandbox::new();
    expect_one_report(capped(&sandbox, 100, "", LONG_LINE), "no memory");
}

#[test]
fn a_message_of_endless_lines_is_skipped_without_being_held() {
    let feed = format!(r#"echo '{{"a":['; yes '{},' | head -n 120000"#, "1".repeat(1000));
    let sandbox = Sandbox::new();
    expect_one_report(capped(&sandbox, 100, "--max-entry-bytes 1MiB", &feed), "limit of 8388608");
}

#[test]
fn an_endless_line_is_reported_while_it_goes_on_and_a_signal_still_ends_the_node() {
    let sandbox = Sandbox::new();
    let script = "ulimit -v 262144; exec walnode --max-entry-bytes 1MiB </dev/zero 2>&1";
    let mut node = sandbox.shell(script);
    assert!(node.line().unwrap().contains("line 1: the message is over the limit"));
    node.signal("TERM");
    let exit = node.wait();
    assert_eq!(exit.code, Some(0));
    assert_eq!(exit.stdout, ["walnode: warning: 1 message could not be read, and was skipped"]);
}

#[test]
fn a_flood_of_requests_waits_in_the_pipe_and_not_in_memory() {
    let feed = format!("yes '{}' | head -n 15000", append("x".repeat(10_000)));
    let flags = "--sync none --max-segment-bytes 4MiB --snapshot-every-bytes 4MiB --retain-bytes 0";
    let exit = capped(&Sandbox::new(), 100, flags, &feed).finish();
    assert_eq!((exit.code, exit.stdout.len()), (Some(0), 15_000));
    assert!(exit.is_quiet(), "{}", exit.stderr);
    assert!(exit.stdout[14_999].contains(r#""offset":14999,"#));
}

#[test]
fn an_array_on_one_line_is_streamed() {
    let item = append("x".repeat(10_000));
    let feed = format!("echo [; yes '{item},' | head -n 15000; echo '{item}]'");
    let feed = format!(r"({feed}) | tr -d '\n'");
    let flags = "--sync none --max-segment-bytes 4MiB --snapshot-every-bytes 4MiB --retain-bytes 0";
    let exit = capped(&Sandbox::new(), 100, flags, &feed).finish();
    assert_eq!((exit.code, exit.stdout.len()), (Some(0), 15_001));
    assert!(exit.is_quiet(), "{}", exit.stderr);
}

#[test]
fn a_million_producers_fit_in_a_fixed_amount_of_memory_and_the_first_is_still_known() {
    let write = r#"{"type":"wal_append","payload":"","producer":"producer-%.0f","sequence":0}"#;
    let feed = format!("seq -f '{write}' 1000000; seq -f '{write}' 1");
    let flags = "--sync none --max-segment-bytes 4MiB";
    let exit = capped(&Sandbox::new(), 200, flags, &feed).finish();
    assert_eq!((exit.code, exit.stdout.len(), &*exit.stderr), (Some(0), 1_000_001, ""));
    assert!(exit.stdout[999_999].contains(r#""offset":999999,"#));
    assert!(exit.stdout[1_000_000].contains(r#""next_sequence":1,"#));
}
