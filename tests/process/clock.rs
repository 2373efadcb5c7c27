//! Retention by age, when the system's clock is wrong and is then corrected.

#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::fs;

use serde_json::json;

use crate::common::{Node, Sandbox, append, request};

/// Shows a process the time of 30 days ago, for as long as there is a file `behind`.
const SLOW_CLOCK: &str = r#"
#define _GNU_SOURCE
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_REALTIME && access("behind", F_OK) == 0) time->tv_sec -= 30 * 86400;
    return result;
}
"#;

/// A node that keeps entries for a week, and has taken one while its clock is behind.
fn node_with_slow_clock(sandbox: &Sandbox) -> Node {
    fs::write(sandbox.path("clock.c"), SLOW_CLOCK).unwrap();
    let built = sandbox.shell("cc -shared -fPIC -o clock.so clock.c && touch behind").finish();
    assert_eq!(built.code, Some(0), "{built:?}");
    let mut node =
        sandbox.shell("LD_PRELOAD=./clock.so exec walnode --data-dir data --retain-age 7d");
    node.ok(append("a"));
    node
}

#[test]
fn correcting_the_clock_of_a_running_node_expires_nothing_then_or_at_the_next_start() {
    let sandbox = Sandbox::new();
    let mut node = node_with_slow_clock(&sandbox);
    // A new segment has the metadata note the time.
    node.ok(json!({"type": "wal_segment_config", "max_segment_bytes": 1}));
    node.ok(append("b"));

    fs::remove_file(sandbox.path("behind")).unwrap();
    node.ok(append("c"));
    assert_eq!(node.finish().stderr, "");
    let mut node = sandbox.node("--retain-age 7d");
    node.ok(request("wal_info"));
    assert_eq!(node.finish().stderr, "");
    assert_eq!(sandbox.node("").ok(request("wal_info"))["entries"], 3);
}

#[test]
fn a_start_that_expires_everything_at_once_warns_first() {
    let sandbox = Sandbox::new();
    node_with_slow_clock(&sandbox).close();
    let mut node = sandbox.node("--retain-age 7d");
    node.ok(request("wal_info"));
    let said = node.finish().stderr;
    let lines: Vec<_> = said.lines().collect();
    assert!(lines.len() == 2 && lines[0].contains("warning: by the clock"), "{said}");
    assert!(lines[0].contains("all entries below offset 1 have expired at once"), "{said}");
    assert!(
        lines[1].ends_with("offset 0 (9 bytes) for retention (--retain-age 604800s)"),
        "{said}"
    );
}
