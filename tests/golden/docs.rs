//! Runs the [examples](crate::page) in the docs.
//!
//! Each runs in its own `sh`, and must print exactly what is shown and exit with 0. Those of one page
//! share a fresh directory.

use std::fs;
use std::path::Path;

use crate::common::Sandbox;
use crate::page::{Example, examples};

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap()
}

fn check(name: &str) {
    let (page, sandbox) = (read(name), Sandbox::new());
    let examples = examples(&page);
    assert!(!examples.is_empty(), "{name} has no example");
    for Example { line_number, command, output: stdout, .. } in examples {
        let exit = sandbox.shell(&command).finish();
        assert!(
            exit.code == Some(0) && exit.stdout == stdout,
            "{name}:{line_number}: $ {command}\nexpected:\n{}\nfound, with exit {:?}:\n{}\n{}",
            stdout.join("\n"),
            exit.code,
            exit.stdout.join("\n"),
            exit.stderr,
        );
    }
}

#[test]
fn the_examples_in_the_readme_print_what_it_says() {
    check("README.md");
}

#[test]
fn the_examples_on_the_protocol_page_print_what_it_says() {
    check("docs/protocol.md");
}

#[test]
fn the_readmes_demo_reads_back_after_a_compaction_and_a_restart() {
    let (sandbox, script) = (Sandbox::new(), read("examples/demo.sh"));
    let exit = sandbox.shell(&script).finish();
    assert_eq!(exit.code, Some(0), "{exit:?}");
    let has = |text| exit.stdout.iter().any(|line| line.contains(text));
    assert!(has(r#""entries_replayed":1,"#) && has(r#""state":{"x":"3","y":"2"}"#), "{exit:?}");
    assert!(!has(r#""type":"error""#), "{exit:?}");
}
