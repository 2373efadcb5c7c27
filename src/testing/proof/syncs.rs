//! The tests can fail: leaving out any one sync breaks a promise that they check.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::explore::Explorer;
use super::rig::SyncUse;
use super::scenarios::{self, Scenario};
use super::subject::Digests;
use crate::log::SyncMode;
use crate::testing::disk::Fault;

const MODES: [SyncMode; 2] = [SyncMode::Always, SyncMode::None];

/// The file and line of each sync in the library, apart from those that are there for speed alone.
fn sites_in_the_source() -> BTreeSet<(String, u32)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut sites = BTreeSet::new();
    for folder in [
        "src/log/format",
        "src/log/open",
        "src/log/read",
        "src/log/write",
        "src/snapshot",
        "src/store",
    ] {
        for file in fs::read_dir(root.join(folder)).unwrap() {
            let path = format!("{folder}/{}", file.unwrap().file_name().display());
            let source = fs::read_to_string(root.join(&path)).unwrap();
            let (mut previous, mut passes_on) = ("", false);
            for (number, line) in (1..).zip(source.lines().take_while(|it| *it != "mod tests {")) {
                if line.contains("fn ") {
                    // The callers of such a function are the sites.
                    passes_on = previous.contains("#[track_caller]");
                }
                // A log's sync is a request to its writer, whose own sync is the site.
                let syncs = line.contains(".sync()") && !line.contains("log.sync()");
                if (syncs || line.contains(".sync_parents()"))
                    && !passes_on
                    && !previous.contains("For speed alone")
                {
                    sites.insert((path.clone(), number));
                }
                previous = line;
            }
        }
    }
    sites
}

fn syncs_of(scenario: &Scenario) -> BTreeSet<SyncUse> {
    let mut explorer = Explorer::<Digests>::default();
    MODES.iter().for_each(|&sync| explorer.strike(scenario, sync, Fault::PowerLoss, 0).unwrap());
    explorer.syncs
}

fn is_missed(skipped: &SyncUse, scenarios: &[&Scenario]) -> bool {
    let mut explorer = Explorer::<Digests>::default();
    explorer.skipped_sync = Some(skipped.clone());
    (0..100).any(|seed| {
        let fault = [Fault::Halfway, Fault::Kill][seed as usize % 2];
        let mut runs = scenarios.iter().flat_map(|scenario| MODES.map(|sync| (scenario, sync)));
        runs.any(|(scenario, sync)| explorer.strike(scenario, sync, fault, seed).is_err())
    })
}

#[test]
fn soak_leaving_out_any_sync_is_caught() {
    let scenarios = scenarios::all();
    let syncs: Vec<_> = scenarios.iter().map(syncs_of).collect();
    let uses: BTreeSet<_> = syncs.iter().flatten().collect();
    let (caught, uncaught): (Vec<&SyncUse>, Vec<_>) = uses.into_iter().partition(|&skipped| {
        let reaching = scenarios.iter().zip(&syncs).filter(|(_, syncs)| syncs.contains(skipped));
        is_missed(skipped, &reaching.map(|(scenario, _)| scenario).collect::<Vec<_>>())
    });
    assert!(uncaught.is_empty(), "a test is missing, or these are needless: {uncaught:#?}");
    let place = |(site, _): &&SyncUse| (site.file().replace('\\', "/"), site.line());
    let sites: BTreeSet<_> = caught.iter().map(place).collect();
    println!("{} sync sites caught, in {} uses", sites.len(), caught.len());
    assert_eq!(sites, sites_in_the_source());
}
