//! Runs the examples in the docs.
//!
//! An example is a `console` block of `$ ` commands, each followed by exactly what it prints on
//! stdout. A command goes on to the next line after `\` or `|`, and through a `<<'EOF'` document.
//! Each runs in its own `sh` and must exit with 0. Those of one page share a fresh directory.

use std::fs;
use std::path::Path;

use crate::common::Sandbox;

struct Example<'a> {
    line_number: usize,
    command: String,
    stdout: Vec<&'a str>,
}

fn examples(page: &str) -> Vec<Example<'_>> {
    let (mut examples, mut lines) = (Vec::<Example<'_>>::new(), page.lines().zip(1..));
    while lines.any(|(line, _)| line == "```console") {
        let mut block = lines.by_ref().take_while(|(line, _)| *line != "```");
        let earlier = examples.len();
        while let Some((line, line_number)) = block.next() {
            let Some(start) = line.strip_prefix("$ ") else {
                let example = examples[earlier..].last_mut();
                example.expect("a console block starts with a command").stdout.push(line);
                continue;
            };
            let mut command = start.to_owned();
            while command.ends_with(['\\', '|'])
                || command.contains("<<'EOF'") && !command.ends_with("\nEOF")
            {
                command.extend(["\n", block.next().expect("the command ends in its block").0]);
            }
            examples.push(Example { line_number, command, stdout: Vec::new() });
        }
    }
    examples
}

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap()
}

fn check(name: &str) {
    let (page, sandbox) = (read(name), Sandbox::new());
    let examples = examples(&page);
    assert!(!examples.is_empty(), "{name} has no example");
    for Example { line_number, command, stdout } in examples {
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
