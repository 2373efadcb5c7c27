//! What the tools share in talking to people and programs.

use std::io::{self, Write};
use std::ops::Range;
use std::time::Duration;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::disk::Dir;
use crate::error::Quoted;
use crate::protocol::output::write_escaped;
use crate::units::Offset;

/// Prints a report, as text or as one line of JSON. A reader who has left is no error, so that the
/// exit status still tells the verdict.
pub(crate) fn print(
    report: &(impl Serialize + std::fmt::Display),
    json: bool,
) -> anyhow::Result<()> {
    let mut bytes = Vec::new();
    if json {
        write_escaped(&mut bytes, &serde_json::to_vec(report)?)?;
        bytes.push(b'\n');
    } else {
        write!(bytes, "{report}")?;
    }
    match io::stdout().write_all(&bytes) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to stdout"),
    }
}

/// A bar of bytes on stderr, if that is a terminal. It is wiped when dropped.
pub(crate) fn bar(doing: &'static str) -> ProgressBar {
    styled("{msg} [{wide_bar}] {binary_bytes} of {binary_total_bytes}, {eta} left", doing)
}

/// As [`bar`], for work of unknown size.
pub(crate) fn spinner(doing: &'static str) -> ProgressBar {
    let spinner = styled("{spinner} {msg}, {elapsed}", doing);
    if !spinner.is_hidden() {
        spinner.enable_steady_tick(Duration::from_millis(100));
    }
    spinner
}

fn styled(template: &str, doing: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is a constant");
    ProgressBar::no_length()
        .with_style(style.progress_chars("=> "))
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear)
}

/// A command to paste, such as `walnode verify data/n1` in backticks.
pub(crate) fn command(tool: &str, dir: &Dir) -> String {
    format!("`walnode {tool} {}`", Quoted(dir.path()))
}

pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

pub(crate) fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// Some offsets, as they are shown: both ends count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Span {
    pub first: u64,
    pub last: u64,
}

impl Span {
    pub fn of(offsets: &Range<Offset>) -> Option<Self> {
        (!offsets.is_empty()).then(|| Self { first: offsets.start.0, last: offsets.end.0 - 1 })
    }

    pub fn count(self) -> u64 {
        self.last - self.first + 1
    }
}

impl std::fmt::Display for Span {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.count() {
            1 => write!(formatter, "offset {}", self.first),
            _ => write!(formatter, "offsets {} to {}", self.first, self.last),
        }
    }
}

/// Such as "3 entries, offsets 5 to 7".
pub(crate) fn extent(offsets: &Range<Offset>) -> String {
    match Span::of(offsets) {
        Some(span) => format!("{}, {span}", counted(span.count(), "entry", "entries")),
        None => format!("no entries, and {} as the next offset", offsets.end),
    }
}
