//! Three local nodes to type requests at. `make cluster` runs it.
//!
//! Usage: `cluster WALNODE_BINARY [FLAG…]`. The flags go to each node.

mod nodes;

use std::io::{self, IsTerminal, Write};

use nodes::{NAMES, Nodes};
use serde_json::{Value, json};

const HELP: &str = r#"n1 {"type":"write","key":"x","value":1}   send a request to n1, n2 or n3
n2 {"type":"read","key":"x"}
status                                    show each node's role and log
stop n1, start n1                         kill -9 a node, start it again
cut n1, heal n1                           cut a node off from the others, let it back
help, quit"#;

fn main() -> io::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let binary = arguments
        .next()
        .ok_or_else(|| io::Error::other("usage: cluster WALNODE_BINARY [FLAG…]"))?;
    let mut flags: Vec<_> = arguments.collect();
    let scratch = tempfile::tempdir()?;
    if !flags.iter().any(|flag| flag.starts_with("--data-dir")) {
        flags.push(format!("--data-dir={}", scratch.path().display()));
    }
    let mut nodes = Nodes::new(binary, flags);
    for name in NAMES {
        println!("{name}: {}", nodes.start(name)?);
    }
    println!("\n{HELP}\n");
    loop {
        if io::stdin().is_terminal() {
            print!("> ");
            io::stdout().flush()?;
        }
        let mut line = String::new();
        if io::stdin().read_line(&mut line)? == 0 || line.trim() == "quit" {
            return Ok(());
        }
        if let Err(error) = obey(&mut nodes, line.trim()) {
            println!("{error}");
        }
    }
}

fn obey(nodes: &mut Nodes, line: &str) -> io::Result<()> {
    let (first, rest) =
        line.split_once(' ').map_or((line, ""), |(first, rest)| (first, rest.trim()));
    match first {
        "" => {}
        "status" => NAMES.iter().for_each(|name| match status(nodes, name) {
            Ok(status) => println!("{name}: {status}"),
            Err(error) => println!("{error}"),
        }),
        "stop" if NAMES.contains(&rest) => nodes.kill(rest),
        "start" if NAMES.contains(&rest) => println!("{}", nodes.start(rest)?),
        "cut" | "heal" if NAMES.contains(&rest) => nodes.set_cut_off(rest, first == "cut"),
        name if NAMES.contains(&name) => {
            let body = serde_json::from_str(rest)
                .map_err(|error| io::Error::other(format!("not a JSON object: {error}")))?;
            println!("{}", nodes.ask(name, Value::Object(body))?);
        }
        _ => println!("{HELP}"),
    }
    Ok(())
}

fn status(nodes: &mut Nodes, name: &str) -> io::Result<String> {
    let stats = nodes.ask(name, json!({"type": "wal_stats"}))?;
    let info = nodes.ask(name, json!({"type": "wal_info"}))?;
    let role = stats["role"].as_str().unwrap_or("unknown");
    Ok(format!(
        "{role} in term {}, offsets {}..{}",
        stats["term"], info["first_offset"], info["next_offset"]
    ))
}
