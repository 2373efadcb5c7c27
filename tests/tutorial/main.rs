//! Types the commands of `docs/tutorial.md`, and compares what they print with what it shows.
//!
//! They run in a temporary directory, on free ports. To try an installed binary instead of the one
//! that cargo builds: `WALNODE_BINARY=~/.cargo/bin/walnode cargo test --test tutorial`.

#![cfg(unix)]

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/page.rs"]
mod page;
#[path = "../serve/rig.rs"]
mod rig;
mod terminal;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use common::{PATIENCE, WALNODE};
use page::Example;
use rig::Port;
use terminal::Terminal;

/// The first is the default, which the page's commands leave out.
const ADDRESSES: [&str; 4] =
    ["127.0.0.1:7470", "127.0.0.1:7471", "127.0.0.1:7472", "127.0.0.1:7473"];

/// These only look at what servers do in the background, so a reader would repeat them.
const REPEATED: [&str; 2] = ["walnode status", "grep "];

/// Output without what varies: its numbers, the width of its columns, and which member leads.
fn gist(output: &str) -> (Vec<String>, usize) {
    let without_numbers = |line: &str| {
        let marked = line.replace(|c: char| c.is_ascii_digit(), "#").replace("leader", "follower");
        let mut letters: Vec<_> = marked.chars().collect();
        letters.dedup_by(|next, previous| next == previous && matches!(next, '#' | ' '));
        letters.into_iter().collect()
    };
    (output.lines().map(without_numbers).collect(), output.matches("leader").count())
}

fn is_as_shown(example: &Example<'_>, printed: &str) -> bool {
    if example.varies {
        gist(printed) == gist(&example.output.join("\n"))
    } else {
        printed.lines().eq(example.output.iter().copied())
    }
}

#[test]
fn each_command_of_the_tutorial_prints_what_the_page_shows() {
    let ports = ADDRESSES.map(|_| Port::free());
    let mut page = include_str!("../../docs/tutorial.md").to_owned();
    for (shown, free) in ADDRESSES.iter().zip(&ports) {
        page = page.replace(shown, &free.address);
    }
    let binary = std::env::var_os("WALNODE_BINARY").map_or(WALNODE.into(), PathBuf::from);
    let mut terminal = Terminal::open(&binary, &ports[0].address);

    let examples = page::examples(&page);
    assert!(examples.iter().any(|example| example.command.starts_with("kill -9")));
    for example in examples {
        let Example { line_number, command, output, .. } = &example;
        let may_repeat = REPEATED.iter().any(|start| command.starts_with(start));
        let started = Instant::now();
        loop {
            let printed = terminal.run(command);
            if is_as_shown(&example, &printed) {
                break;
            }
            assert!(
                may_repeat && started.elapsed() < PATIENCE,
                "docs/tutorial.md:{line_number}: $ {command}\nshown:\n{}\nprinted:\n{printed}",
                output.join("\n"),
            );
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}

#[test]
fn only_numbers_widths_and_the_choice_of_leader_may_vary() {
    let shown = gist("n1  leader    9  healthy\nn2  follower  9  healthy");
    assert_eq!(shown, gist("n1  follower  10  healthy\nn2  leader    10  healthy"));
    assert_ne!(shown, gist("n1  follower  9  healthy\nn2  follower  9  healthy"));
    assert_ne!(shown, gist("n1  leader    9  healthy\nn2  learner   9  healthy"));
    assert_ne!(shown, gist("n1  leader    9  healthy\nn2  follower  -  healthy"));
}
