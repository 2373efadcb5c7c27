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

/// Only a member that is sent a snapshot runs these syncs, so they have a test of their own.
const SET_ASIDE: &str = "src/store/set_aside.rs";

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
    let in_source = sites_in_the_source().into_iter().filter(|(file, _)| file != SET_ASIDE);
    assert_eq!(sites, in_source.collect());
}

#[cfg(feature = "node")]
#[test]
fn leaving_out_any_sync_of_setting_entries_aside_is_caught() {
    use std::ops::ControlFlow;

    use crate::testing::disk::{SimDisk, Site};
    use crate::testing::lone;
    use crate::units::Offset;

    // Whether what was set aside outlasts a power loss, and the syncs that it took.
    let set_aside = |seed, skipped: Option<Site>| {
        let disk = SimDisk::new(seed);
        let store = lone::open(&disk, 600);
        (0..40).for_each(|number| _ = store.append(format!("entry {number}")).unwrap());
        disk.take_sync_sites();
        disk.skip_syncs(skipped);
        store.engine().set_aside_for_install(Offset(0), store.engine().applied()).unwrap();
        let (sites, mut readable) = (disk.take_sync_sites(), 0);
        disk.kill();
        disk.lose_power();
        let count = |_: crate::Entry<'_>| {
            readable += 1;
            ControlFlow::Continue(())
        };
        let read = crate::audit::set_aside::read(&disk.dir(), Offset(0)..Offset(40), count);
        (read.is_ok() && readable == 40, sites)
    };
    assert!((0..20).all(|seed| set_aside(seed, None).0));
    let sites = set_aside(0, None).1;
    for &site in &sites {
        assert!((0..20).any(|seed| !set_aside(seed, Some(site)).0), "{site}");
    }
    let in_source = sites_in_the_source().into_iter().filter(|(file, _)| file == SET_ASIDE);
    assert!(in_source.map(|(_, line)| line).eq(sites.iter().map(|site| site.line())));
}
