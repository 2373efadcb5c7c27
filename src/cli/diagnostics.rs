//! Turns events and panics into lines on stderr.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fmt::{self, Write};
use std::io::{self, IsTerminal};
use std::time::SystemTime;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};

use super::stderr;

/// A tool waits for its reader, as any command does.
pub(super) fn start_for_tool() {
    start(Stderr { print: |line| stderr::print_and_wait(&line) });
}

pub(super) fn start_for_node() {
    start_without_waiting(stderr::print);
}

/// As for a node, but each line starts with the time, in UTC.
pub(super) fn start_for_server() {
    start_without_waiting(|line| {
        // A time before 1970 has no such spelling.
        let now = SystemTime::now().max(SystemTime::UNIX_EPOCH);
        stderr::print(format!("{} {line}", humantime::format_rfc3339_millis(now)));
    });
}

/// A node must go on whether or not its stderr is read, so even a panic takes the way that cannot hang.
fn start_without_waiting(print: fn(String)) {
    start(Stderr { print });
    std::panic::set_hook(Box::new(move |panic| {
        let thread = std::thread::current();
        // Not an event, since the panic may have come from within one.
        let text = format!("thread {} {panic}", thread.name().unwrap_or("without a name"));
        print(line(Level::ERROR, &text));
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            stderr::print(backtrace.to_string());
        }
        stderr::flush();
    }));
}

/// Tells a person at a terminal why nothing happens.
pub(super) fn prompt_for_messages() {
    if io::stdin().is_terminal() {
        tracing::info!(
            r#"waiting for JSON messages, one a line, such as {{"type":"wal_append","payload":"set x=1"}}. Ctrl-D ends; see --help"#
        );
    }
}

/// Prints this crate's own events. openraft's are for its developers.
fn start(stderr: Stderr) {
    let ours = Targets::new().with_target("walnode", Level::INFO);
    let _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(ours).with(stderr),
    );
}

struct Stderr {
    print: fn(String),
}

impl<S: Subscriber> Layer<S> for Stderr {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut text = String::new();
        event.record(&mut |_: &tracing::field::Field, value: &dyn fmt::Debug| {
            _ = write!(text, "{value:?}")
        });
        (self.print)(line(*event.metadata().level(), &text));
    }
}

fn line(level: Level, text: &str) -> String {
    let mut line = String::from(match level {
        Level::ERROR => "walnode: error: ",
        Level::WARN => "walnode: warning: ",
        _ => "walnode: ",
    });
    line += &printable(text);
    line.push('\n');
    line
}

/// Whatever `text` quotes, the result stays one line and cannot steer a terminal.
pub(super) fn printable(text: &str) -> String {
    let mut printable = String::new();
    for character in text.chars() {
        if character.is_control() {
            printable.extend(character.escape_default());
        } else {
            printable.push(character);
        }
    }
    printable
}
