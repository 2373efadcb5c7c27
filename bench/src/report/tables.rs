//! The rows as Markdown.

use super::series::Ratio;
use super::{Row, Series, Target, Verdict};

const COLUMNS: [&str; 5] = ["Work", "walnode", "Compared with", "Ratio", "Also measured"];

/// The table for the manual, which has no targets.
pub fn table(rows: &[Row]) -> String {
    header(&COLUMNS) + &rows.iter().map(|row| line(&figures(row))).collect::<String>()
}

pub fn table_with_targets(rows: &[Row]) -> String {
    let columns = [&COLUMNS[..], &["Target", "Result"]].concat();
    header(&columns) + &rows.iter().map(line_with_target).collect::<String>()
}

pub fn line_with_target(row: &Row) -> String {
    let target = row.target.map(|target| match target {
        Target::RatioAtLeast(bound) => format!("≥ {bound}×"),
        Target::RatioAtMost(bound) => format!("≤ {bound}×"),
        Target::AtMost(bound) => format!("≤ {}", row.unit.show(bound)),
    });
    let verdict = match row.verdict() {
        Some(Verdict::Met) => "met",
        Some(Verdict::Missed) => "**missed**",
        Some(Verdict::Unclear) => "unclear",
        None if row.target.is_some() => "no peer",
        None => "",
    };
    line(&[&figures(row)[..], &[target.unwrap_or_default(), verdict.to_owned()]].concat())
}

fn figures(row: &Row) -> [String; COLUMNS.len()] {
    let named = |series: &Series| format!("{}: {}", series.name, row.unit.show(series.mean()));
    [
        row.work.clone(),
        row.unit.show(row.ours.mean()),
        row.against.as_ref().map(named).unwrap_or_default(),
        row.ratio().map(Ratio::show).unwrap_or_default(),
        row.others.iter().map(named).collect::<Vec<_>>().join("; "),
    ]
}

fn header(names: &[&str]) -> String {
    format!("| {} |\n{}|\n", names.join(" | "), "|---".repeat(names.len()))
}

fn line(cells: &[String]) -> String {
    format!("| {} |\n", cells.join(" | "))
}
