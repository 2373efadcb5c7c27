//! Measures walnode beside its peers, and prints the results as Markdown. It needs Linux.
//!
//! Contenders take short [turns](turns), and each ratio has an interval. Each run checks, outside
//! its timing, that the work was really done.

mod bench;
mod libraries;
mod payloads;
mod process;
mod report;
mod scenarios;
mod servers;
mod turns;
mod worker;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use clap::builder::PossibleValuesParser;

use bench::Bench;
use report::Row;
use scenarios::{SCENARIOS, Scenario};

/// Measures walnode beside its peers. Results go to stdout as Markdown, progress to stderr.
#[derive(Parser)]
struct Flags {
    /// The scenarios to run [default: all]
    #[arg(value_parser = PossibleValuesParser::new(SCENARIOS.iter().map(|it| it.name)))]
    scenarios: Vec<String>,

    /// The release build of the node
    #[arg(long, value_name = "FILE", default_value = "target/release/walnode")]
    walnode: PathBuf,

    /// Work in a temporary directory under this one, on the disk to be measured
    #[arg(long, value_name = "DIR", default_value = "bench/target/data")]
    dir: PathBuf,

    /// Do this many times the usual rounds, for narrower intervals
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = clap::value_parser!(u8).range(1..))]
    stretch: u8,

    /// Do a twentieth of the work, only to show that the benchmark runs
    #[arg(long)]
    quick: bool,

    /// Write the results without targets to this Markdown file, as the manual shows them
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,

    /// Draw the ratios to the best peer in this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,

    /// Makes this process a worker.
    #[arg(long, hide = true)]
    job: Option<String>,
}

fn main() -> Result<()> {
    let flags = Flags::parse();
    if let Some(job) = &flags.job {
        return scenarios::work(&serde_json::from_str(job)?);
    }
    let bench = Bench::new(&flags.walnode, &flags.dir, flags.quick, flags.stretch.into())?;
    let hardware = report::hardware(&flags.dir)?;
    process::allow_many_files()?;
    payloads::prepare();

    let chosen = |name| flags.scenarios.is_empty() || flags.scenarios.iter().any(|it| it == name);
    let (mut rows, mut failed, start) = (Vec::new(), Vec::new(), Instant::now());
    for scenario in SCENARIOS.iter().filter(|scenario| chosen(scenario.name)) {
        if let Err(error) = run(scenario, &bench, &mut rows) {
            eprintln!("  failed: {error:#}");
            failed.push(scenario.name);
        }
    }
    eprintln!("all took {:.0} s", start.elapsed().as_secs_f64());

    let warning = if flags.quick { "A quick run: these figures mean nothing.\n\n" } else { "" };
    println!("{warning}{}\n{hardware}", report::table_with_targets(&rows));
    if let Some(path) = &flags.table {
        write(path, &format!("{warning}{}\n{hardware}\n", report::table(&rows)))?;
    }
    if let Some(path) = &flags.chart {
        write(path, &report::chart(&rows))?;
    }
    ensure!(failed.is_empty(), "these scenarios failed: {}", failed.join(", "));
    Ok(())
}

/// Adds the scenario's rows, also those that it measured before it failed, and shows them at once.
fn run(scenario: &Scenario, bench: &Bench, rows: &mut Vec<Row>) -> Result<()> {
    eprintln!("{}", scenario.name);
    let (earlier, start) = (rows.len(), Instant::now());
    let outcome = catch_unwind(AssertUnwindSafe(|| (scenario.run)(bench, rows)));
    rows[earlier..].iter().for_each(|row| eprint!("  {}", report::line_with_target(row)));
    eprintln!("  took {:.0} s", start.elapsed().as_secs_f64());
    outcome.unwrap_or_else(|_| Err(anyhow!("it panicked")))
}

fn write(path: &Path, text: &str) -> Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
