//! Measures walnode beside its peers, and prints the results as Markdown. It needs Linux.
//!
//! A disk's speed drifts, so contenders take turns within each round, and a ratio compares figures
//! of the same round. Each run checks, outside its timing, that the work was really done.

mod bench;
mod libraries;
mod payloads;
mod process;
mod report;
mod scenarios;
mod servers;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::PossibleValuesParser;

use bench::Bench;
use libraries::Library;
use scenarios::SCENARIOS;

/// Measures walnode beside its peers. Results go to stdout as Markdown, progress to stderr.
#[derive(Parser)]
struct Flags {
    /// The scenarios to run [default: all]
    #[arg(value_parser = PossibleValuesParser::new(SCENARIOS.map(|scenario| scenario.name)))]
    scenarios: Vec<String>,

    /// The release build of the node
    #[arg(long, value_name = "FILE", default_value = "target/release/walnode")]
    walnode: PathBuf,

    /// Work in a temporary directory under this one, on the disk to be measured
    #[arg(long, value_name = "DIR", default_value = "bench/target/data")]
    dir: PathBuf,

    /// Rounds of each scenario [default: 1 to 5, by its length]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,

    /// Do one round of a twentieth of the work, only to show that the benchmark runs
    #[arg(long)]
    quick: bool,

    /// Draw the ratios to the best peer in this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,

    /// How the `replay` scenario runs one library in a process of its own, on the log in `--dir`.
    #[arg(long, hide = true)]
    replay_with: Option<Library>,
}

fn main() -> Result<()> {
    let flags = Flags::parse();
    if let Some(library) = flags.replay_with {
        return scenarios::replay::in_child(library, &flags.dir);
    }
    let mut bench = Bench::new(&flags.walnode, &flags.dir, flags.quick)?;
    payloads::prepare();
    let chosen = |name| flags.scenarios.is_empty() || flags.scenarios.iter().any(|it| it == name);
    let (mut rows, mut failed) = (Vec::new(), Vec::new());
    for scenario in SCENARIOS.iter().filter(|scenario| chosen(scenario.name)) {
        bench.rounds = flags.rounds.unwrap_or(if flags.quick { 1 } else { scenario.rounds }).into();
        eprintln!("{}", scenario.name);
        let start = Instant::now();
        match (scenario.run)(&bench) {
            Ok(measured) => rows.extend(measured),
            Err(error) => {
                eprintln!("  failed: {error:#}");
                failed.push(scenario.name);
            }
        }
        eprintln!("  took {:.0} s", start.elapsed().as_secs_f64());
    }

    if flags.quick {
        println!("A quick run: the work is cut short, so these figures mean nothing.\n");
    }
    println!("{}\n{}", report::tables(&rows), report::hardware(&flags.dir)?);
    if let Some(path) = &flags.chart {
        std::fs::write(path, report::chart(&rows))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    ensure!(failed.is_empty(), "these scenarios failed: {}", failed.join(", "));
    Ok(())
}
