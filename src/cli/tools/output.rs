//! What the tools share in talking to people and programs.

use std::io::{self, Write};
use std::ops::Range;
use std::time::Duration;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::audit::damage::Span;
use crate::disk::Dir;
use crate::error::Quoted;
use crate::protocol::escapes::write_escaped;
use crate::units::Offset;

/// Prints a report, as text or as one line of JSON. A reader who has left is no error, so that the
/// exit status still tells the verdict.
pub(in crate::cli) fn print(
    report: &(impl Serialize + std::fmt::Display),
    json: bool,
) -> anyhow::Result<()> {
    if !json {
        return print_text(report);
    }
    let mut bytes = Vec::new();
    write_escaped(&mut bytes, &serde_json::to_vec(report)?)?;
    bytes.push(b'\n');
    print_bytes(&bytes)
}

/// As [`print()`], for a report that is only for people.
pub(super) fn print_text(report: &impl std::fmt::Display) -> anyhow::Result<()> {
    print_bytes(report.to_string().as_bytes())
}

fn print_bytes(bytes: &[u8]) -> anyhow::Result<()> {
    match io::stdout().write_all(bytes) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to stdout"),
    }
}

/// A bar of bytes on stderr, if that is a terminal. It is wiped when dropped.
pub(super) fn bar(doing: &'static str) -> ProgressBar {
    styled("{msg} [{wide_bar}] {binary_bytes} of {binary_total_bytes}, {eta} left", doing)
}

/// Moves `bar` as the audit reports its progress.
pub(super) fn progress(bar: &ProgressBar) -> impl Fn(u64, u64) {
    move |done_bytes, total_bytes| {
        if bar.length() != Some(total_bytes) {
            bar.set_length(total_bytes);
        }
        bar.set_position(done_bytes);
    }
}

/// As [`bar`], for work of unknown size.
pub(super) fn spinner(doing: &'static str) -> ProgressBar {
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
pub(super) fn command(tool: &str, dir: &Dir) -> String {
    format!("`walnode {tool} {}`", Quoted(dir.path()))
}

pub(super) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

pub(super) fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// Such as "3 entries, offsets 5 to 7".
pub(super) fn extent(offsets: &Range<Offset>) -> String {
    match Span::of(offsets) {
        Some(span) => format!("{}, {span}", counted(span.count(), "entry", "entries")),
        None => format!("no entries, and {} as the next offset", offsets.end),
    }
}

/// What comes before any word of repairing a member.
pub(super) const MEMBERS_HEAL: &str = "This is a member of a cluster: start it, and it heals itself. \
    A repair can lose writes that healing would save, so it is only for when the members say that no \
    copy is left.";
