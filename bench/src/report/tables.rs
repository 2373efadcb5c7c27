//! The rows as Markdown.

use super::{Row, Series, Target, Unit};

/// A table of the targets, then one of every peer where there were several.
pub fn tables(rows: &[Row]) -> String {
    let mut text = header(&["Work", "walnode", "Compared with", "Ratio", "Target", "Result"]);
    text.extend(rows.iter().map(result));
    let mut races = rows.iter().filter(|row| row.peers.len() > 1).peekable();
    if races.peek().is_some() {
        text += "\n";
        text += &header(&["Work", "Every peer"]);
        for row in races {
            let peers: Vec<_> = row.peers.iter().map(|peer| named(peer, row.unit)).collect();
            text += &line(&[&row.work, &peers.join("<br>")]);
        }
    }
    text
}

fn result(row: &Row) -> String {
    let against = row.against.as_ref().map(|series| named(series, row.unit));
    let ratio = row.ratio().map(|ratio| ratio.show(Unit::Ratio));
    let target = row.target.map(|target| match target {
        Target::RatioAtLeast(bound) => format!("≥ {bound}×"),
        Target::RatioAtMost(bound) => format!("≤ {bound}×"),
        Target::AtMost(bound) => format!("≤ {}", row.unit.show(bound)),
    });
    let verdict = match row.is_met() {
        Some(true) => "met",
        Some(false) => "**missed**",
        None if row.target.is_some() => "no peer",
        None => "",
    };
    let [against, ratio, target] = [against, ratio, target].map(Option::unwrap_or_default);
    line(&[&row.work, &row.ours.show(row.unit), &against, &ratio, &target, verdict])
}

fn named(series: &Series, unit: Unit) -> String {
    format!("{}: {}", series.name, series.show(unit))
}

fn header(names: &[&str]) -> String {
    line(names) + &"|---".repeat(names.len()) + "|\n"
}

fn line(cells: &[&str]) -> String {
    format!("| {} |\n", cells.join(" | "))
}
